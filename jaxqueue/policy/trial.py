"""`Outcome`, for the figures."""

from jaxqueue.policy.advice.outcome import Outcome as Outcome

"""The status of a model, decided before any pass is made."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue.exact.queue import Queue
from jaxqueue.model.metrics import Status
from jaxqueue.model.model import Model
from jaxqueue.model.value import all_hold, non_negative
from jaxqueue.numerics.blocks import REACH

# Rounding errors of about 4e-16 may be magnified this much and still leave nine digits.
_MAGNIFICATION = 2e6
# Float64 spans about this many factors of e on either side of one.
_E_FOLDS = 700.0


def screen(model: Model) -> Array:
    queue = Queue.of(model)
    status = screen_rules(model, queue.load, queue.speeds[-1])
    doubtful = (status == Status.OK.value) & ~_well_conditioned(queue)
    status = jnp.where(doubtful, Status.OUT_OF_RANGE.value, status)
    return screen_threshold(queue, model.wake_threshold, status)


def screen_rules(model: Model, load: Array, top_speed: Array) -> Array:
    """The status that follows from the model's rules and its top step."""
    slack = top_speed - load
    status = jnp.where(slack * _MAGNIFICATION > load, Status.OK.value, Status.OUT_OF_RANGE.value)
    status = jnp.where(slack > 0, status, Status.UNSTABLE.value)  # (3.3)
    return jnp.where(all_hold(model.rules()), status, Status.INVALID.value)


def screen_threshold(queue: Queue, threshold: Array, status: Array) -> Array:
    """The status at a threshold, from the status of the rest of the model."""
    too_far = (status == Status.OK.value) & ~(threshold < reach(queue))
    status = jnp.where(too_far, Status.OUT_OF_RANGE.value, status)
    valid = non_negative("wake_threshold", threshold).holds
    return jnp.where(valid, status, Status.INVALID.value).astype(np.int8)


def reach(queue: Queue) -> Array:
    """The widest stretch that the doublings can span at a speed above the load."""
    return REACH / queue.series.norm


def _well_conditioned(queue: Queue) -> Array:
    """Whether the last digit of the load, which rounding has touched, leaves the answer alone."""
    jobs, steps = queue.jobs, queue.finite_steps
    excess = queue.load - steps.speed
    # Near a load of one, the answer moves with the load as fast as the step is wide in jobs.
    near = jnp.abs(excess) * _MAGNIFICATION < queue.load * jnp.where(excess > 0, _E_FOLDS, 1.0)
    balanced = jnp.sum(jnp.where(near, steps.width, 0.0))
    residual_job = jobs.initial @ jobs.remaining_square / jobs.mean
    # Growth in overloaded steps may be cancelled by decay in others. These bound each.
    growth = queue.rate * jnp.sum(jnp.where(excess > 0, steps.width / steps.speed, 0.0))
    decay = queue.series.norm * jnp.sum(jnp.where(excess > 0, 0.0, steps.width))
    # All phases share one exponent, so one that is never entered could crowd the others out.
    all_entered = jnp.all(jobs.initial @ jobs.occupation > 0)
    return (
        (balanced < _MAGNIFICATION * residual_job)
        & (jnp.minimum(growth, decay) < jnp.where(all_entered, _MAGNIFICATION, _E_FOLDS))
        & (growth < REACH)
        & (queue.starts[-1] < reach(queue))
    )

"""What a search for a policy returns."""

from dataclasses import dataclass, field

import numpy as np

from jaxqueue.model.metrics import Metrics
from jaxqueue.model.model import Model


@dataclass(frozen=True, eq=False)
class Solution:
    """The policy found, and how far it can be trusted.

    Attributes:
        model: the given model with the policy in place.
        metrics: `evaluate(model)`.
        converged: whether the search's optimality test holds, and every constraint with it.
        feasible: whether `model` meets the constraints.
        message: the outcome in a sentence.
        history: the cost after each iteration, from the start that won.
        evaluations: how many times the model was solved, over all starts.
    """

    model: Model
    metrics: Metrics
    converged: bool
    feasible: bool
    message: str
    history: np.ndarray = field(repr=False)
    evaluations: int

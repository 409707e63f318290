"""The least mean power for each mean workload."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import xarray as xr

from jaxqueue.errors import ModelError
from jaxqueue.model.model import Model, checked
from jaxqueue.model.value import enforce, numbers, positive
from jaxqueue.progress import progress
from jaxqueue.tuning.optimal.choices import allowed_speeds, refuse_traced
from jaxqueue.tuning.optimal.iteration import best_single_speed, improve
from jaxqueue.tuning.optimal.optimal import extended
from jaxqueue.tuning.solution import Solution

# Holding costs, as multiples of the one at which a job's backlog costs as much as full power.
_SPAN = np.geomspace(1e2, 1e-4, 25)


def frontier(
    model: Model,
    speeds: Sequence[float] | None = None,
    speed_range: Sequence[float] | None = None,
    holding: Sequence[float] | None = None,
) -> xr.Dataset:
    """Optimal policies from the least workload to the least power, one for each holding cost.

    Args:
        model: as in `optimal_policy`. Beyond the paper's model, each point is a local optimum.
        speeds: as in `optimal_policy`.
        speed_range: as in `optimal_policy`.
        holding: the holding costs. By default up to 25 are chosen within six decades, so that the
            points lie about evenly along the curve, on logarithmic axes.

    Returns:
        Along `holding`: `mean_power`, `mean_workload`, `converged`, and the policy as
        `wake_threshold`, `edges` and `speeds`. Shorter policies end in NaN.
    """
    refuse_traced("frontier", model, speeds, speed_range, holding)
    allowed, is_range = allowed_speeds(checked(model), speeds, speed_range)
    if holding is None:
        weights = _spread(rough_frontier(model, allowed, is_range))
    else:
        weights = numbers("holding", holding, 1)
        enforce(positive("holding", weights))
        if not len(weights):
            raise ModelError("holding must have at least one value.")
    found = []
    with progress("Tracing the frontier", len(weights)) as advance:
        for paper in _for_each(weights, model, allowed, is_range):
            found.append(extended(paper, model, allowed, is_range))
            advance(1)
    if holding is None:
        found = _without_repeats(found)
    policies = [solution.model for solution in found]

    def padded(name: str) -> np.ndarray:
        rows = [getattr(policy.speed, name) for policy in policies]
        length = max(map(len, rows))
        return np.array([np.append(row, np.full(length - len(row), np.nan)) for row in rows])

    variables = {
        "mean_power": ("holding", [solution.metrics.mean_power for solution in found]),
        "mean_workload": ("holding", [solution.metrics.mean_workload for solution in found]),
        "converged": ("holding", [solution.converged for solution in found]),
        "wake_threshold": ("holding", [policy.wake_threshold for policy in policies]),
        "edges": (("holding", "edge"), padded("edges")),
        "speeds": (("holding", "step"), padded("speeds")),
    }
    coordinates = {"holding": [policy.costs.holding for policy in policies]}
    return xr.Dataset(variables, coordinates, {"kind": "frontier"})


def rough_frontier(model: Model, allowed: np.ndarray, is_range: bool) -> list[Solution]:
    """For the paper's part of the model, at holding costs that are evenly spaced in logarithm."""
    costs, jobs = model.costs, model.jobs
    power = costs.power(allowed).max() + costs.idle + costs.switching * model.arrival_rate
    weights = _SPAN * (power or 1.0) / (jobs.moment(2) / jobs.mean)
    return _without_repeats(_for_each(weights, model, allowed, is_range))


def _for_each(
    weights: np.ndarray, model: Model, allowed: np.ndarray, is_range: bool
) -> Iterator[Solution]:
    """The paper's best policy from the highest holding cost down, each from the one before."""
    policy = best_single_speed(model.replace(holding=weights.max()), allowed, is_range)
    for weight in np.unique(weights)[::-1]:
        found = improve(policy.replace(holding=weight), allowed, is_range)
        policy = found.model
        yield found


def _without_repeats(solutions: Iterable[Solution]) -> list[Solution]:
    kept: list[Solution] = []
    for solution in solutions:
        if not kept or solution.metrics.mean_workload > kept[-1].metrics.mean_workload * (1 + 1e-9):
            kept.append(solution)
    return kept


def _spread(rough: list[Solution]) -> np.ndarray:
    """Holding costs at equal distances along the curve through these points."""
    points = [(s.model.costs.holding, s.metrics.mean_workload, s.metrics.mean_power) for s in rough]
    log_holding, *place = np.log(np.maximum(points, 1e-300)).T
    distance = np.append(0.0, np.cumsum(np.hypot(*np.diff(place))))
    even = np.linspace(0, distance[-1], len(_SPAN))
    return np.exp(np.interp(even, distance, log_holding))

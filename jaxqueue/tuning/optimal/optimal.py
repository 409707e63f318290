"""The best of all speed curves and wake thresholds."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxqueue.errors import ModelError
from jaxqueue.exact.evaluate import evaluate
from jaxqueue.exact.solver import explain
from jaxqueue.model.curves import Steps
from jaxqueue.model.metrics import Status
from jaxqueue.model.model import EXTENSIONS, Model, checked
from jaxqueue.progress import progress
from jaxqueue.tuning.optimal.choices import allowed_speeds, refuse_traced, useful_speeds
from jaxqueue.tuning.optimal.iteration import best_single_speed, improve, levels_of, with_levels
from jaxqueue.tuning.search.bounds import spaced
from jaxqueue.tuning.solution import POLICY, Solution
from jaxqueue.tuning.tune import tune

# Beyond the paper's model, a range is so many steps, which span this factor around the workload.
_STEPS, _SPAN = 128, 30


def optimal_policy(
    model: Model,
    speeds: Sequence[float] | None = None,
    speed_range: Sequence[float] | None = None,
) -> Solution:
    """The speed curve and wake threshold of least cost, among policies that see only the workload.

    The model's own curve and threshold are ignored.

    Args:
        model: gives the arrivals, the jobs, the costs, and any wake time, timer or sleep delay.
        speeds: the speeds allowed. With a `PowerTable` they default to its rows.
        speed_range: or any speed from low to high. The result has up to 2,048 steps, and its
            cost is within about 1e-6 of the smooth optimum's.

    `converged` means that an iteration moved no edge, nor the threshold, by 1e-7 of its size.

    With bursts, a wake time, a timer or a sleep delay, `tune` goes on from the best policy without
    them. The optimum is then local, `converged` is as in `tune`, and a range gives 128 steps.

    Example:
        >>> optimal_policy(model, speeds=[1, 2, 3, 4]).model.speed.edges.round(2)
        array([ 4.8 , 12.25, 33.74])
    """
    refuse_traced("optimal_policy", model, speeds, speed_range)
    allowed, is_range = allowed_speeds(checked(model), speeds, speed_range)
    with progress("Improving the policy"):
        found = improve(best_single_speed(model, allowed, is_range), allowed, is_range)
        return extended(found, model, allowed, is_range)


def extended(paper: Solution, model: Model, allowed: np.ndarray, is_range: bool) -> Solution:
    """The best policy for all that the model has, from the best for the paper's part of it."""
    start = paper.model.replace(**{name: getattr(model, name) for name in EXTENSIONS})
    if start.is_paper:
        return paper
    if is_range:
        rough = _on_grid(start, paper.metrics.mean_workload)
        level = _mean_workload(rough)
        found = tune(_on_grid(start, level), _bounds(start, level) | {"speeds": allowed}, starts=3)
        policy = found.model
    else:
        speeds = useful_speeds(allowed, start.costs.power(allowed))[0]
        bounds, least = _bounds(start, _mean_workload(start)), 1e-9 * start.jobs.mean
        edges = spaced(np.clip(levels_of(start, speeds)[:-1], least, 1e12 * start.jobs.mean))
        if len(edges):
            bounds["edges"] = 0, 10 * edges[-1] + bounds["wake_threshold"][1]
        found = tune(start.replace(speed=Steps(edges, speeds)), bounds)
        # Edges that have met, or have reached zero, leave no room for the speed between them.
        edges = found.model.speed.steps().edges
        is_empty = np.diff(edges, prepend=0.0) < least + 1e-9 * edges
        levels = np.append(np.where(is_empty, 0.0, edges), found.model.wake_threshold)
        policy = with_levels(found.model, speeds, levels)
    notes = ["Beyond the paper's model this is a local optimum, found by tune."]
    if model.arrivals is not None:
        notes.append("The policy sees only the workload. One that saw the bursts could do better.")
    metrics = evaluate(policy)
    described: Any = {"objective": float(metrics.cost), "notes": tuple(notes), "_chosen": POLICY}
    return dataclasses.replace(found, model=policy, metrics=metrics, **described)


def _mean_workload(model: Model) -> float:
    if (metrics := evaluate(model)).status != Status.OK:
        raise ModelError(explain(model, metrics.status))
    return float(metrics.mean_workload)


def _bounds(start: Model, level: float) -> dict[str, Any]:
    return {"wake_threshold": (0, 1e3 * (level + start.wake_threshold))}


def _on_grid(policy: Model, level: float) -> Model:
    """The policy on steps that span the workload, and any crawl that it starts with."""
    steps = policy.speed.steps()
    edges = np.geomspace(steps.edges.min(initial=level / _SPAN), level * _SPAN, _STEPS - 1)
    speeds = steps.speeds[np.searchsorted(steps.edges, np.append(edges, np.inf))]
    return policy.replace(speed=Steps(edges, speeds))

"""What a search's end means for the user: the outcome in a sentence, and notes on what to doubt."""

from typing import NamedTuple

import jax
import numpy as np

from jaxqueue.errors import ModelError
from jaxqueue.exact.evaluate import evaluate
from jaxqueue.exact.workload import workload
from jaxqueue.model.metric_names import MetricName
from jaxqueue.model.metrics import Metrics, Status
from jaxqueue.model.model import Model
from jaxqueue.numerics.control import entry
from jaxqueue.tuning.search.bounds import LEVELS, TIMES
from jaxqueue.tuning.search.box import Box
from jaxqueue.tuning.search.goal import Quantity
from jaxqueue.tuning.search.own_code import trial
from jaxqueue.tuning.search.problem import Problem, is_solved
from jaxqueue.tuning.search.runs import TOLERANCE, Runs

# A change of the scores that is smaller than this is no effect.
_NO_EFFECT = 1e-11
_NEARLY_UNSTABLE = 0.9999
_WAITS = ("wake_time", "wake_timer")
# The search's solver and `evaluate` are each right to nine digits.
_AGREEMENT = 1e-8


class Report(NamedTuple):
    """The numbers to give for each run: those of a plain `evaluate`, which shares no work."""

    metrics: Metrics
    objective: np.ndarray
    agrees: np.ndarray  # whether the search saw the same

    @classmethod
    def of(cls, problem: Problem, best: Runs) -> "Report":
        seen = problem.measure(best.case, best.position)
        rows = problem.box.values(best.position) | problem.fixed(best.case)
        plain = jax.tree.map(np.array, seen.metrics)
        # Where the search found no model that is well formed, there is none to evaluate.
        for i in np.flatnonzero(seen.status != Status.INVALID):
            found = evaluate(trial(problem.model, entry(rows, i)))
            for column, value in zip(plain, found, strict=True):
                column[i] = value
        goal = problem.goal.objective
        objective = seen.asked[:, problem.meter.quantities.index(goal)]
        if isinstance(goal, MetricName) and goal.kind in Metrics._fields:
            objective = getattr(plain, goal.kind)
        agrees = np.isclose(plain.cost, seen.metrics.cost, rtol=_AGREEMENT, atol=0)
        return cls(plain, np.asarray(objective), agrees | ~is_solved(best.scores))

    @property
    def notes(self) -> list[str]:
        if self.agrees.all():
            return []
        return [
            "The search saw another cost than evaluate gives, so the result may not be an optimum. "
            "Does your curve give the same steps under jax.vmap as it does alone?"
        ]


def nothing_stable(problem: Problem, best: Runs) -> ModelError:
    found = problem.measure(best.case, best.position)
    load, top = found.load[0], found.top_speed[0]
    if found.status[0] == Status.OK:
        advice = without_room(problem, best) or ["Change it, or the bounds."]
        return ModelError(
            f"The {problem.goal.name} is not a finite number at any stable model that was tried. "
            f"{advice[0]}"
        )
    if found.status[0] != Status.UNSTABLE:
        return ModelError("No model within the bounds was found to be well formed. Narrow them.")
    return ModelError(
        f"No stable model was found within the bounds. At best, work arrives at {load:.6g} per "
        f"unit of time and the top speed is {top:.6g}. Allow a top speed above {load:.6g}."
    )


def outcome(problem: Problem, best: Runs, model: Model) -> str:
    goal, unmet = problem.goal, []
    for limit, excess in zip(goal.limits, best.scores[0, 1:], strict=False):
        if excess > 0:
            reached = _reached(problem, best, model, limit.quantity)
            way = "down" if limit.side > 0 else "up"
            unmet.append(f"the {limit.name} came {way} to {reached:.6g}, not {limit.level:.6g}")
    if unmet:
        return f"The constraints cannot be met within the bounds: {' and '.join(unmet)}."
    if best.settled[0]:
        return f"No small change of the parameters lowers the {goal.name}."
    return f"The search stopped where small changes may still lower the {goal.name}."


def _reached(problem: Problem, best: Runs, model: Model, quantity: Quantity) -> float:
    # A quantile is limited by way of a tail, and has not been measured.
    if isinstance(quantity, MetricName) and quantity not in problem.meter.quantities:
        return float(workload(model).quantile(quantity.argument))
    found = problem.measure(best.case, best.position)
    return float(found.asked[0, problem.meter.quantities.index(quantity)])


def doubts(problem: Problem, best: Runs, first: Runs, model: Model) -> list[str]:
    """Notes on the best run, given the first descents."""
    if not problem.box.size:
        return ["The bounds pin every parameter, so there was nothing to tune."]
    idle = _without_effect(problem, best)
    return [
        *_on_bounds(problem.box, best.position[0], idle),
        *_unused(problem, model, idle),
        *_nearly_unstable(problem, best),
        *_disagreement(problem, best, first),
        *without_room(problem, best),
    ]


def _without_effect(problem: Problem, best: Runs) -> np.ndarray:
    """For each coordinate, whether moving it a little either way changes nothing."""
    box, every = problem.box, np.arange(problem.box.size)
    # Of a long parameter, only some elements are tried.
    owns = (every[box.names == name] for name in dict.fromkeys(box.names))
    sample = np.unique([np.linspace(own[0], own[-1], 128).round() for own in owns]).astype(int)
    steps = (sample[:, None] == every) * np.minimum(0.05, (box.high - box.low) / 4)
    moved = box.nearest(best.position + np.vstack([steps, -steps]))
    change = np.abs(problem.score(best.case, moved[None])[0] - best.scores)
    change = change[:, : 1 + len(problem.goal.limits)].reshape(2, len(sample), -1).max(axis=(0, 2))
    return np.interp(every, sample, change) < _NO_EFFECT


def _on_bounds(box: Box, position: np.ndarray, idle: np.ndarray) -> list[str]:
    values, notes = box.flat(box.values(position))[box.free], []
    for side, end in enumerate(("low", "high")):
        bounds = (box.least, box.most)[side][box.free]
        # Nothing lies below a level or a time of zero.
        natural = np.isin(box.names, (*LEVELS, *TIMES)) & (bounds < 1e-9 * box.scale) & (side == 0)
        if (on := (values == bounds) & ~natural & ~idle).any():
            verb = "is on its" if on.sum() == 1 else "are on their"
            notes.append(f"{_listed(box, on)} {verb} {end} bound. A wider one may do better.")
    return notes


def _unused(problem: Problem, model: Model, idle: np.ndarray) -> list[str]:
    box, notes = problem.box, []
    if len(box.speeds) or len(box.edges):
        steps = model.speed.steps()
        starts = np.append(0.0, steps.edges)
        empty = np.flatnonzero(np.diff(starts) < 1e-9 * (starts[1:] + model.jobs.mean))
        if len(empty):
            names = _some([f"speeds[{k}]" for k in empty])
            notes.append(f"The curve never runs at {names}: there is no room between the edges.")
        idle = idle & ~np.isin(box.labels, [f"speeds[{k}]" for k in empty])
        level = np.flatnonzero(np.isclose(steps.speeds[1:], steps.speeds[:-1], rtol=1e-5, atol=0))
        parting_nothing = np.isin(box.labels, [f"edges[{k}]" for k in level])
        if parting_nothing.any():
            names = _listed(box, parting_nothing)
            notes.append(f"The speed is the same on both sides of {names}, so fewer steps will do.")
        on_curve = np.isin(box.names, ("edges", "speeds"))
        if (unreached := idle & on_curve & ~parting_nothing).any():
            notes.append(
                f"The workload almost never reaches the steps of {_listed(box, unreached)}, so "
                "any value there does as well."
            )
        idle = idle & ~on_curve
    # Among many weights, some always have no effect.
    if idle.any() and (box.is_small or idle.all()):
        notes.append(
            f"A small change of {_listed(box, idle)} has no effect on the {problem.goal.name}, so "
            "the search had no slope to follow. Pin what does not matter, and keep rounding and "
            "comparisons out of an objective."
        )
    return notes


def _nearly_unstable(problem: Problem, best: Runs) -> list[str]:
    found = problem.measure(best.case, best.position)
    if (load := found.load[0] / found.top_speed[0]) < _NEARLY_UNSTABLE:
        return []
    return [
        f"The result is nearly unstable: work arrives at {load:.7g} of the top speed. If that is "
        "not wanted, put a limit on mean_workload."
    ]


def _disagreement(problem: Problem, best: Runs, first: Runs) -> list[str]:
    ended = first.take(is_solved(first.scores) & first.settled)
    worse = ended.rank > best.rank[0] + 10 * TOLERANCE
    if 2 * worse.sum() <= len(worse) or best.scores[0, 1:].max(initial=0.0) > 0:
        return []
    return [
        f"The starts disagree: {worse.sum()} of {len(worse)} ended at a worse local optimum. More "
        "starts may find a better one than this."
    ]


def without_room(problem: Problem, best: Runs) -> list[str]:
    """A user's function calls the solver itself, and there it cannot see the bounds or the grid."""
    box, varying = problem.box, {*problem.box.bounds, *problem.cases}
    waits = [n for n in _WAITS if n in varying or isinstance(getattr(problem.model, n), float)]
    if not (problem.meter.functions and waits and varying & {"arrival_rate", *_WAITS}):
        return []
    found = problem.measure(best.case, np.where(np.isin(box.names, waits), box.high, best.position))
    if not np.isnan(found.asked[found.status == Status.OK]).any():
        return []
    return [
        f"Your function gives NaN where many jobs arrive during {_some(waits)}, so the search "
        "could not look there. Pass max_wake_arrivals to its calls of evaluate and workload."
    ]


def _listed(box: Box, chosen: np.ndarray) -> str:
    return _some(list(box.labels[chosen]))


def _some(names: list[str]) -> str:
    names = names if len(names) <= 4 else [*names[:3], f"{len(names) - 3} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))

"""Descent from many starts together, by sequential quadratic programming."""

import numpy as np

from jaxqueue.policy.tuning.box import Chart
from jaxqueue.policy.tuning.problem import Problem, is_solved
from jaxqueue.policy.tuning.quadratic import MOST_PRICE, best_step
from jaxqueue.policy.tuning.runs import Runs
from jaxqueue.policy.tuning.slopes import MOST_BY_DIFFERENCES, Differences, Gradients

# Limits are aimed at from this far inside, so that rounding cannot break them.
MARGIN = 1e-9
# A run stops when a step promises less than this share of the objective.
_GOAL = 1e-13
_WIDEST, _NARROWEST = 2.0, 1e-9
_LENGTHS = np.array([1, 2.5, 0.4, 0.1])


def descend(problem: Problem, runs: Runs, iterations: int | None = None) -> Runs:
    """The runs, each at a local optimum unless it runs out of iterations first.

    At a kink there is no slope, but there is one on either side. Iterations take the upper and the
    lower side in turn, and a run on a kink stops only when neither promises anything.
    """
    runs, count = runs.copy(), len(runs.case)
    few = problem.box.size <= MOST_BY_DIFFERENCES or problem.table is not None
    slopes = (Differences if few else Gradients)(problem, runs.case)
    goal = _GOAL if few else 1e-11
    radius, penalty = np.full(count, _WIDEST), np.zeros_like(runs.prices)
    last_promise, active = np.full(count, np.inf), is_solved(runs.scores)
    for turn in range(iterations or slopes.iterations):
        if not len(live := np.flatnonzero(active)):
            break
        scores, chart = runs.scores[live], Chart(problem.box, runs.position[live], turn % 2 == 0)
        first, hessian, known = slopes.at(live, chart, scores, runs.prices[live])
        reach, excess = radius[live, None], scores[:, 1:] + MARGIN
        low, high = (np.clip(end - chart.origin, -reach, reach) for end in (chart.low, chart.high))
        move, prices = best_step(hessian, first, excess, low, high)
        runs.prices[live] = np.where(prices < MOST_PRICE / 2, prices, 0.0)
        penalty[live] = weights = np.maximum(2 * prices + 1e-3, penalty[live] / 10)

        expected = scores + np.matvec(first, move)
        expected[:, 0] += np.vecdot(move, np.matvec(hessian, move)) / 2
        length = np.abs(move).max(axis=1)
        # A step that the radius cuts short hides part of what there is to gain.
        hidden = np.where(length < 0.99 * radius[live], 1.0, _WIDEST / radius[live])
        promise = np.where(
            known, (_merit(scores, weights) - _merit(expected, weights)) * hidden, np.inf
        )
        runs.promise[live] = np.maximum(promise, np.where(chart.on_kink, last_promise[live], 0.0))
        last_promise[live] = promise

        positions, found = _trials(problem, runs.case[live], chart, scores, first, move, prices)
        merits = _merit(found, weights[:, None])
        best, rows = merits.argmin(axis=1), np.arange(len(live))
        gained = merits[rows, best] < _merit(scores, weights)
        runs.move(live[gained], positions[rows, best][gained], found[rows, best][gained])
        taken = _LENGTHS[best % len(_LENGTHS)]
        wider = np.where(
            taken < 1, 2 * taken * length, np.maximum(radius[live], 3 * taken * length)
        )
        narrower = np.where(promise > goal, length / 30, radius[live])
        radius[live] = np.where(
            known, np.minimum(np.where(gained, wider, narrower), _WIDEST), radius[live] / 30
        )
        active[live] = (runs.promise[live] > goal) & (radius[live] > _NARROWEST)
    return runs


def _merit(scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The objective, with a penalty on each limit that is broken or nearly so."""
    return scores[..., 0] + np.vecdot(np.maximum(scores[..., 1:] + MARGIN / 2, 0), weights)


def _trials(
    problem: Problem,
    cases: np.ndarray,
    chart: Chart,
    scores: np.ndarray,
    first: np.ndarray,
    move: np.ndarray,
    prices: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The positions and scores of the move at several lengths.

    A limit curves away from its tangent, so where one binds, each trial is also tried moved back.
    """
    steps = _LENGTHS[:, None] * move[:, None]
    positions = chart.positions(steps)
    found = problem.score(cases, positions)
    binding = prices > 1e-7
    if not binding.any():
        return positions, found
    end = chart.origin + move
    inside = (end > chart.low + 1e-12) & (end < chart.high - 1e-12)
    normals = first[:, 1:] * inside[:, None] * binding[..., None]
    aimed = (
        scores[:, None, 1:]
        + np.minimum(_LENGTHS, 1)[:, None] * np.matvec(first[:, 1:], move)[:, None]
    )
    back = (aimed - found[..., 1:]) @ np.linalg.pinv(normals, 1e-8).mT
    corrected = chart.positions(steps + back)
    return np.hstack([positions, corrected]), np.hstack([found, problem.score(cases, corrected)])

"""Descent from many starts together, by sequential quadratic programming."""

import numpy as np

from jaxqueue.policy.tuning.box import Chart
from jaxqueue.policy.tuning.problem import Problem, is_solved
from jaxqueue.policy.tuning.quadratic import MOST_PRICE, Step, best_step
from jaxqueue.policy.tuning.runs import BINDING, Runs
from jaxqueue.policy.tuning.slopes import Differences, Gradients

# Limits are aimed at from this far inside, so that rounding cannot break them.
MARGIN = 1e-9
# Of the trust region, which bounds each coordinate's step.
_WIDEST, _NARROWEST = 2.0, 1e-9
# Each step is tried at these multiples of its length.
_STRETCHES = np.array([1, 2.5, 0.4, 0.1])


def descend(problem: Problem, runs: Runs, iterations: int | None = None) -> Runs:
    """The runs, each at a local optimum unless it runs out of iterations first.

    At a kink there is no slope, but there is one on either side. Iterations take the upper and the
    lower side in turn, and a run on a kink stops only when neither promises anything.
    """
    runs, count = runs.copy(), len(runs.case)
    slopes = (Differences if problem.box.is_small else Gradients)(problem, count)
    radii, penalties = np.full(count, _WIDEST), np.zeros_like(runs.prices)
    other_side, live = np.full(count, np.inf), np.flatnonzero(is_solved(runs.scores))
    for turn in range(iterations or slopes.iterations):
        if not len(live):
            break
        here, radius = runs.take(live), radii[live]
        chart = Chart(problem.box, here.position, upwards=turn % 2 == 0)
        first, curvature, known = slopes.at(live, here, chart)
        step = best_step(curvature, first, here.scores[:, 1:] + MARGIN, *chart.room(radius))
        # A price at its ceiling says only that the step could not reach the limit.
        runs.prices[live] = np.where(step.prices < MOST_PRICE / 2, step.prices, 0.0)
        penalties[live] = penalty = np.maximum(2 * step.prices + 1e-3, penalties[live] / 10)

        expected = here.scores + np.matvec(first, step.move)
        expected[:, 0] += np.vecdot(step.move, curvature.times(step.move)) / 2
        merit, length = _merit(here.scores, penalty), np.abs(step.move).max(axis=1)
        # A step that the trust region cuts short hides part of what there is to gain.
        hidden = np.where(length < 0.99 * radius, 1.0, _WIDEST / radius)
        promise = np.where(known, (merit - _merit(expected, penalty)) * hidden, np.inf)
        runs.promise[live] = np.maximum(promise, np.where(chart.on_kink, other_side[live], 0.0))
        other_side[live] = promise

        positions, scores = _trials(problem, here, chart, first, step)
        merits = _merit(scores, penalty[:, None])
        best = np.arange(len(live)), merits.argmin(axis=1)
        gained = merits[best] < merit
        runs.move(live[gained], positions[best][gained], scores[best][gained])

        stretch = np.where(gained & known, _STRETCHES[best[1] % len(_STRETCHES)], 0.0)
        wanted = _next_radius(radius, np.where(known, length, radius), stretch)
        radii[live] = np.where(promise > slopes.goal, wanted, radius)
        live = live[(runs.promise[live] > slopes.goal) & (radii[live] > _NARROWEST)]
    return runs


def _merit(scores: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    """The objective, with a penalty on each limit that is broken or nearly so."""
    return scores[..., 0] + np.vecdot(np.maximum(scores[..., 1:] + MARGIN / 2, 0), penalty)


def _next_radius(radius: np.ndarray, length: np.ndarray, stretch: np.ndarray) -> np.ndarray:
    """Wider after a full step, narrower after a shortened one, and far narrower after none."""
    wider = np.clip(3 * stretch * length, radius, _WIDEST)
    return np.where(stretch >= 1, wider, np.maximum(2 * stretch, 1 / 30) * length)


def _trials(
    problem: Problem, runs: Runs, chart: Chart, first: np.ndarray, step: Step
) -> tuple[np.ndarray, np.ndarray]:
    """The positions and scores of the step at each stretch.

    A limit curves away from its tangent, so where one binds, each trial is also tried moved back.
    """
    moves = _STRETCHES[:, None] * step.move[:, None]
    positions = chart.positions(moves)
    scores = problem.score(runs.case, positions)
    if not (binding := step.prices > BINDING).any():
        return positions, scores
    end = chart.origin + step.move
    inside = (end > chart.low + 1e-12) & (end < chart.high - 1e-12)
    normals = first[:, 1:] * inside[:, None] * binding[..., None]
    shares = np.minimum(_STRETCHES, 1)[:, None]
    aimed = runs.scores[:, None, 1:] + shares * np.matvec(first[:, 1:], step.move)[:, None]
    back = chart.positions(moves + (aimed - scores[..., 1:]) @ np.linalg.pinv(normals, 1e-8).mT)
    return np.hstack([positions, back]), np.hstack([scores, problem.score(runs.case, back)])

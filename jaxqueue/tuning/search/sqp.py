"""Descent from many starts together, by sequential quadratic programming.

It serves few parameters, where it lands exactly on bounds, limits and kinks in a few dozen steps.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np

from jaxqueue.tuning.search.bfgs import Curvature
from jaxqueue.tuning.search.box import Chart
from jaxqueue.tuning.search.problem import Problem, is_solved
from jaxqueue.tuning.search.quadratic import MOST_MULTIPLIER, QuadraticStep, best_step
from jaxqueue.tuning.search.runs import BINDING, Runs, Sieve

# Limits are aimed at from this far inside, so that rounding cannot break them.
# A response time is rough in its seventh digit, as its grid moves with the model.
_MARGIN, _DEAR_MARGIN = 1e-9, 2e-6
# A run goes on far past the tolerance, since its curvature is only an estimate. Response times
# have fewer digits, and a tolerance 100 times as wide.
_GOAL, _DEAR_GOAL = 1e-12, 1e-7
# Of the trust region, which bounds each coordinate's step.
_WIDEST = 2.0
# Each step is tried at these multiples of its length.
_STRETCHES = np.array([1, 2.5, 0.4, 0.1])


class _State(NamedTuple):
    runs: Runs
    curvature: Curvature
    radius: np.ndarray
    penalty: np.ndarray  # on each limit, in the merit
    other_side: np.ndarray  # the predicted reduction of the turn before


def descend_by_sqp(problem: Problem, runs: Runs, sieve: Sieve) -> Runs:
    """The runs, each at a local optimum unless the sieve or the count of turns stops it.

    At a kink there is no slope, but there is one on either side. Turns take the upper and the
    lower side in turn, and a run on a kink stops only when neither predicts a reduction.
    """
    live = np.flatnonzero(is_solved(runs.scores))
    here, ones = runs.take(live), np.ones(len(live))
    curvature = Curvature.unknown(len(live), problem.width, problem.box.size)
    state = _State(here, curvature, _WIDEST * ones, 0 * here.multipliers, np.inf * ones)
    for turn in range(80 + 6 * problem.box.size):
        if not len(live):
            break
        state, going = _turn(problem, state, upwards=turn % 2 == 0)
        runs = runs.put(live, state.runs)
        if not (going := going & sieve(turn, runs)[live]).all():
            live, state = jax.tree.map(lambda rows, kept=going: rows[kept], (live, state))
    return runs


def _turn(problem: Problem, state: _State, upwards: bool) -> tuple[_State, np.ndarray]:
    """The state after one step, and which runs have further to go."""
    runs, radius, goal = state.runs, state.radius, _DEAR_GOAL if problem.meter.is_dear else _GOAL
    margin = _DEAR_MARGIN if problem.meter.is_dear else _MARGIN
    merit_of = functools.partial(_merit, margin=margin)
    chart = Chart(problem.box, runs.position, upwards)
    slopes = problem.slopes(runs.case, chart.just_inside(), runs.scores)
    known = np.isfinite(slopes).all(axis=(1, 2))
    slopes = chart.slopes(np.where(known[:, None, None], slopes, 0.0))
    curvature = state.curvature.updated(chart, slopes, runs.multipliers)
    step = best_step(curvature.hessian, slopes, runs.scores[:, 1:] + margin, *chart.room(radius))
    penalty = np.maximum(2 * step.multipliers + 1e-3, state.penalty / 10)

    expected, image = (
        runs.scores + np.matvec(slopes, step.move),
        np.matvec(curvature.hessian, step.move),
    )
    expected[:, 0] += np.vecdot(step.move, image) / 2
    merit, length = merit_of(runs.scores, penalty), np.abs(step.move).max(axis=1)
    # A step that the trust region cuts short hides part of what there is to gain.
    hidden = np.where(length < 0.99 * radius, 1.0, _WIDEST / radius)
    this_side = np.where(known & step.found, (merit - merit_of(expected, penalty)) * hidden, np.inf)
    reduction = np.maximum(this_side, np.where(chart.on_kink, state.other_side, 0.0))

    positions = chart.positions(_STRETCHES[:, None] * step.move[:, None])
    # With response times, the other lengths are tried only if the step itself disappoints.
    scores = problem.score(runs.case, positions[:, : 1 if problem.meter.is_dear else None])
    is_spoilt = merit - merit_of(scores[:, 0], penalty) < reduction / 2
    if problem.meter.is_dear:
        positions = np.where(is_spoilt[:, None, None], positions, positions[:, :1])
        scores = problem.score(runs.case, positions)
    if np.any(is_spoilt & (step.multipliers > BINDING).any(axis=1)):
        back = _corrected(chart, slopes, step, scores - runs.scores[:, None])
        if problem.meter.is_dear:
            back = np.where(is_spoilt[:, None, None], back, positions)
        positions, scores = (
            np.hstack([positions, back]),
            np.hstack([scores, problem.score(runs.case, back)]),
        )
    merits = merit_of(scores, penalty[:, None])
    stretch = _STRETCHES[merits.argmin(axis=1) % len(_STRETCHES)] * (merits.min(axis=1) < merit)
    radius = np.where(this_side > goal, _next_radius(radius, length, stretch), radius)
    going = (reduction > goal) & (radius > 1e3 * goal)

    if problem.meter.is_dear:
        reduction = reduction / 100
    elif problem.may_kink:
        # A kink looks like great curvature, which hides a gain. So the slope itself must vanish.
        reduction = np.maximum(reduction, abs(image).max(axis=1) / 100)
    # A multiplier at its ceiling says only that the step could not reach the limit.
    multipliers = step.multipliers * (step.multipliers < MOST_MULTIPLIER / 2)
    runs = runs.moved(positions, scores, merits, merit)
    runs = runs._replace(multipliers=multipliers, reduction=reduction)
    return _State(runs, curvature, radius, penalty, this_side), going


def _merit(scores: np.ndarray, penalty: np.ndarray, margin: float) -> np.ndarray:
    """The objective, with a penalty on each limit that is broken or nearly so."""
    return scores[..., 0] + np.vecdot(np.maximum(scores[..., 1:] + margin / 2, 0), penalty)


def _next_radius(radius: np.ndarray, length: np.ndarray, stretch: np.ndarray) -> np.ndarray:
    """Wider after a full step, narrower after a shortened one, and far narrower after none."""
    wider = np.clip(3 * stretch * length, radius, _WIDEST)
    return np.where(stretch >= 1, wider, np.maximum(2 * stretch, 1 / 30) * length)


def _corrected(
    chart: Chart, slopes: np.ndarray, step: QuadraticStep, rises: np.ndarray
) -> np.ndarray:
    """The second-order correction: each trial, moved back by as much as the limits curved away."""
    end = chart.origin + step.move
    inside = (end > chart.low + 1e-12) & (end < chart.high - 1e-12)
    normals = slopes[:, 1:] * inside[:, None] * (step.multipliers > BINDING)[..., None]
    aimed = np.minimum(_STRETCHES, 1)[:, None] * np.matvec(slopes[:, 1:], step.move)[:, None]
    back = (aimed - rises[..., 1:]) @ np.linalg.pinv(normals, 1e-8).mT
    return chart.positions(_STRETCHES[:, None] * step.move[:, None] + back)

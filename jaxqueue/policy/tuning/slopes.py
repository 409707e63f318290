"""The slopes and curvature of the scores around a batch of positions.

With few parameters, one batch of nearby models gives both by differences, from the program that
is compiled already. That batch grows with the square of their number, so with many the slopes come
from reverse-mode differentiation, and the curvature from BFGS updates.
"""

from typing import NamedTuple

import numpy as np

from jaxqueue.policy.tuning.box import Chart
from jaxqueue.policy.tuning.problem import Problem, is_solved

MOST_BY_DIFFERENCES = 48
# Spacings are chosen so that second differences are about this large, far above rounding.
_SECOND_DIFFERENCE = 1e-8
_SPACINGS = 1e-8, 1e-4, 3e-3  # the least, the first and the most
_LEAST_CURVATURE = 1e-9


class Slopes(NamedTuple):
    first: np.ndarray  # by run, score and coordinate
    hessian: np.ndarray  # of the Lagrangian, made positive definite
    known: np.ndarray  # false for a run so near to failing models that differences failed too


class Differences:
    """Newton's method needs no memory, but the spacing adapts to the curvature that was found."""

    iterations = 80

    def __init__(self, problem: Problem, cases: np.ndarray) -> None:
        self.problem, self.cases = problem, cases
        self.spacing = np.full((len(cases), problem.box.size), _SPACINGS[1])

    def at(self, live: np.ndarray, chart: Chart, scores: np.ndarray, prices: np.ndarray) -> Slopes:
        n = self.problem.box.size
        i, j = np.triu_indices(n, 1)
        first, second, rises, near, known = self._differences(live, chart, scores, (i, j))
        weights = np.column_stack([np.ones(len(live)), prices])
        hessian = np.matvec(second, weights)[:, None] * np.eye(n)
        mixed = np.matvec(rises[:, 2 * n :] - rises[:, i] - rises[:, j], weights)
        hessian[:, i, j] = hessian[:, j, i] = mixed / (near[:, i] * near[:, j])
        return Slopes(first, _positive(hessian, first, weights, chart), known)

    def _differences(
        self, live: np.ndarray, chart: Chart, scores: np.ndarray, pairs: tuple
    ) -> tuple:
        """A parabola along each coordinate, from both sides or, by a bound, from two steps in."""
        spacing = np.minimum(self.spacing[live], (chart.high - chart.low) / 4)
        down, up = chart.origin - spacing >= chart.low, chart.origin + spacing <= chart.high
        near = np.where(up, spacing, -spacing)
        far = np.where(up & down, -near, 2 * near)
        n, (i, j) = near.shape[1], pairs
        along = near[:, None] * np.eye(n)
        steps = np.hstack([along, far[:, None] * np.eye(n), along[:, i] + along[:, j]])
        found = self.problem.score(self.cases[live], chart.positions(steps))
        known = is_solved(found).all(axis=1)
        rises = np.where(known[:, None, None], found - scores[:, None], 0.0)
        to_near, to_far = rises[:, :n] / near[..., None], rises[:, n : 2 * n] / far[..., None]
        second = 2 * (to_near - to_far) / (near - far)[..., None]
        first = to_near - second * near[..., None] / 2
        wanted = np.sqrt(_SECOND_DIFFERENCE / np.maximum(np.abs(second).max(axis=2), 1e-30))
        self.spacing[live] = np.clip(
            np.where(known[:, None], wanted, spacing / 30), *_SPACINGS[::2]
        )
        return first.mT, second, rises, near, known


class Gradients(Differences):
    """The curvature starts as its diagonal, by differences, and learns the rest on the way."""

    iterations = 600

    def __init__(self, problem: Problem, cases: np.ndarray) -> None:
        super().__init__(problem, cases)
        self.before: dict[int, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}

    def at(self, live: np.ndarray, chart: Chart, scores: np.ndarray, prices: np.ndarray) -> Slopes:
        weights = np.column_stack([np.ones(len(live)), prices])
        first = self._gradient(live, chart)
        known = np.isfinite(first).all(axis=(1, 2))
        first[~known] = 0.0
        if not self.before:
            none = np.zeros(0, int)
            second = self._differences(live, chart, scores, (none, none))[1]
            diagonal = np.abs(np.matvec(second, weights)) + np.abs(first[:, 0]) + _LEAST_CURVATURE
            self.before = {
                run: (chart.origin[k], first[k], np.diag(diagonal[k])) for k, run in enumerate(live)
            }
        for k, run in enumerate(live):
            origin, slopes, hessian = self.before[run]
            change = weights[k] @ (first[k] - slopes)
            self.before[run] = (
                chart.origin[k],
                first[k],
                _updated(hessian, chart.origin[k] - origin, change),
            )
        return Slopes(first, np.stack([self.before[run][2] for run in live]), known)

    def _gradient(self, live: np.ndarray, chart: Chart) -> np.ndarray:
        # A hair inside the chart, a kink has the slope of the chart's side.
        hair = np.where(2 * chart.origin < chart.low + chart.high, 1e-11, -1e-11)
        inside = chart.positions(hair[:, None])
        first = self.problem.gradient(self.cases[live], inside[:, 0])
        # The chart is linear in any one coordinate, so a long difference gives its derivative.
        edges = self.problem.box.edges
        long = np.sign(hair) * (chart.high - chart.low) / 4
        steps = long[:, edges, None] * (edges[:, None] == np.arange(hair.shape[1]))
        moved = (chart.positions(hair[:, None] + steps) - inside) / long[:, edges, None]
        first[..., edges] = first @ moved.mT
        return first


def _updated(hessian: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The BFGS update, with Powell's damping to keep it positive definite."""
    image = hessian @ step
    expected, found = step @ image, step @ change
    if expected < 1e-18:
        return hessian
    if found < 0.2 * expected:
        share = 0.8 * expected / (expected - found)
        change = share * change + (1 - share) * image
    return hessian - np.outer(image, image) / expected + np.outer(change, change) / (step @ change)


def _positive(
    hessian: np.ndarray, first: np.ndarray, weights: np.ndarray, chart: Chart
) -> np.ndarray:
    """The Hessian with its negative eigenvalues turned over.

    Directions that a bound or a limit blocks are set aside first, so that curvature there does not
    disturb the directions in which the step will go.
    """
    n, slope = hessian.shape[1], np.vecmat(weights, first)
    room = np.where(slope > 0, chart.origin - chart.low, chart.high - chart.origin)
    moving = room > 1e-9
    hessian = np.where((moving[:, None] & moving[..., None]) | np.eye(n, dtype=bool), hessian, 0.0)
    normals = first[:, 1:] * moving[:, None]
    hessian = hessian + normals.mT @ (normals * weights[:, 1:, None])
    size = np.sqrt(np.abs(np.diagonal(hessian, 0, 1, 2)) + 1e-3 * np.abs(slope) + _LEAST_CURVATURE)
    sizes = size[:, None] * size[..., None]
    values, vectors = np.linalg.eigh(hessian / sizes)
    return (
        vectors * np.maximum(np.abs(values), 1e-6)[:, None]
    ) @ vectors.mT * sizes + _LEAST_CURVATURE * np.eye(n)

"""Which positions are worth a descent, and which descents are worth going on with."""

import numpy as np

from jaxqueue.tuning.search.box import Box
from jaxqueue.tuning.search.problem import UNSTABLE
from jaxqueue.tuning.search.runs import BINDING, Runs, Sieve

# Starts are at least this far apart, and runs this close have met. See `Box.distance`.
APART, MET = 0.15, 0.03
# A place in the order after every model that is well formed.
LAST = 2 * UNSTABLE
_FIRST_CUT, _SECOND_CUT = 2, 7


def lagrangian(scores: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
    """How good a start is: the objective, with what it may take to get back to each limit."""
    excess = scores[..., 1:]
    charge, broken = multipliers * (excess + excess**2), np.maximum(excess, 0)
    return scores[..., 0] + np.where(multipliers > BINDING, charge, broken).sum(axis=-1)


def spread_out(
    box: Box, positions: np.ndarray, order: np.ndarray, count: int, apart: float
) -> np.ndarray:
    """In each row, the `count` positions lowest in `order` that lie apart: rows, and columns."""
    order, rows, chosen = order.copy(), np.arange(len(order)), []
    for _ in range(count):
        best = order.argmin(axis=1)
        chosen.append(np.stack([rows, best])[:, order[rows, best] < np.inf])
        order[box.distance(positions, positions[rows, best, None]) < apart] = np.inf
    return np.hstack(chosen)


def every(_: int, runs: Runs) -> np.ndarray:
    return np.ones(len(runs.case), bool)


def once_settled(_: int, runs: Runs) -> np.ndarray:
    """For runs that start near their optima, and cannot afford to go on past the test."""
    return ~(runs.settled & runs.feasible)


def leading(box: Box, trials: int, starts: int) -> Sieve:
    """After some turns, only the best runs of each case go on, less those that met a better one."""

    def sieve(turn: int, runs: Runs) -> np.ndarray:
        if (count := {_FIRST_CUT: 2 * trials // 3, _SECOND_CUT: starts}.get(turn)) is None:
            return every(turn, runs)
        order = np.minimum(lagrangian(runs.scores, runs.multipliers), LAST)
        kept = np.zeros(len(order), bool)
        for case in np.unique(runs.case):
            own = np.flatnonzero(runs.case == case)
            kept[
                own[spread_out(box, runs.position[None, own], order[None, own], count, MET)[1]]
            ] = True
        return kept

    return sieve if trials > starts else every


def rivalling(box: Box, rivals: Runs) -> Sieve:
    """Stops a run that is behind a settled rival, once it has met it or has little left to gain."""

    def sieve(turn: int, runs: Runs) -> np.ndarray:
        behind = lagrangian(runs.scores, runs.multipliers) - rivals.rank
        met = box.distance(runs.position, rivals.position) < MET / 3
        is_lost = (turn > _FIRST_CUT) & (behind > 1e3 * runs.reduction)
        return ~(rivals.settled & (behind > 0) & (met | is_lost))

    return sieve

"""A Markovian arrival process that queues as a trace does, grown a state at a time."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy  # It loads `optimize` on first use, which is a third as slow as loading JAX.

from jaxqueue.fitting.queueing import LOADS, replayed
from jaxqueue.fitting.single_speed import NUDGE, POISSON, Jobs, Solved, mean_rate

# Beside the mean rate. Jobs that come this fast are as good as tied, at any load that is fitted.
_FASTEST = 1e4
# A row for each field of `Queueing`. At the highest loads, a few long backlogs decide a replay.
_WEIGHTS = np.outer([1, 1, 1, 0.3, 0.15], np.interp(LOADS, [0.7, 0.9], [1, 0.4]))
# Past this, an error counts in proportion and not as its square: some no process can mend.
_LARGE_ERROR = 0.1
# What one more state must take off the misfit.
_PRICE = 0.007
_FIRST_STEPS, _FINALISTS, _FINAL_STEPS = 5, 2, 20
# A start costs more as the states grow, and gains less.
_STARTS, _FEW_STARTS = 18, 10


class Fit(NamedTuple):
    moves: np.ndarray
    misfit: float  # about the typical relative error

    @property
    def score(self) -> float:
        return self.misfit + _PRICE * self.moves.shape[-1]


def fit_moves(gaps: np.ndarray, sizes: np.ndarray, states: int | None, most: int) -> np.ndarray:
    """A process of mean rate one, as `single_speed` holds it, for gaps and sizes of mean one.

    Args:
        states: exactly how many; None for as few as fit well, and no more than `most`.
    """
    target = _Target(gaps, sizes)
    best = latest = target.improved(POISSON, 1)
    for count in range(1, states or most):
        # Stop when a state cannot be worth its price, or the last was worth under half of it.
        if not states and (best.misfit < 2 * _PRICE or latest.score > best.score + _PRICE / 2):
            break
        starts = list(_grown(latest.moves, len(sizes)))[: _STARTS if count < 4 else _FEW_STARTS]
        trials = [target.improved(start, _FIRST_STEPS) for start in starts]
        finalists = sorted(trials, key=lambda fit: fit.misfit)[:_FINALISTS]
        finals = [target.improved(fit.moves, _FINAL_STEPS) for fit in finalists]
        latest = min(finals, key=lambda fit: fit.misfit)
        if states or latest.score < best.score:
            best = latest
    return best.moves


def _grown(moves: np.ndarray, jobs: int) -> Iterator[np.ndarray]:
    """Starts with one more state, which makes one of the old ones burstier or more regular.

    The newest states come first, since the others have had their turn.
    """
    rates = moves[1].sum(axis=1)
    leavings = np.sum(moves.sum(axis=0) * (1 - np.eye(len(rates))), axis=1)
    for old in np.flatnonzero(leavings)[::-1]:
        yield _in_two_stages(moves, old, each_gap=False)
    for old in np.flatnonzero(rates)[::-1]:
        rate, leaving = rates[old], leavings[old]
        yield _in_two_stages(moves, old, each_gap=True)
        jobs_in_a_stay = min(rate / leaving, jobs) if leaving else jobs
        # Short silences, and long spells with few jobs.
        for switching, few in ((rate, 0.0), (rate / math.sqrt(4 * jobs_in_a_stay), rate / 5)):
            lull = _with_detour(moves, old, switching, switching, few)
            lull[1, old] *= 2
            yield lull
        # A few jobs all at once, and many at four times the rate.
        yield _with_detour(moves, old, rate / 4, _FASTEST / 8, _FASTEST / 2)
        many = jobs_in_a_stay**0.6
        yield _with_detour(moves, old, rate / many / 10, 4 * rate / many, 4 * rate)


def _with_detour(moves: np.ndarray, old: int, there: float, back: float, rate: float) -> np.ndarray:
    """A new state with its own rate of jobs, which the chain visits from an old one."""
    grown = np.pad(moves, [(0, 0), (0, 1), (0, 1)])
    grown[0, old, -1], grown[0, -1, old], grown[1, -1, -1] = there, back, rate
    return grown


def _in_two_stages(moves: np.ndarray, old: int, each_gap: bool) -> np.ndarray:
    """An old state as two in a row, which halve its stay, or else the wait for each of its jobs."""
    grown = np.pad(moves, [(0, 0), (0, 1), (0, 1)])
    grown[:, -1], grown[:, old] = 2 * grown[:, old], 0.0
    if not each_gap:
        grown[1, old, old] = grown[1, -1, -1] = moves[1, old, old]
        grown[1, -1, old] = 0.0
    grown[0, old, -1] = grown[:, -1, :-1].sum()
    return grown


class _Target:
    """How a trace queues."""

    def __init__(self, gaps: np.ndarray, sizes: np.ndarray) -> None:
        self.jobs, logs = Jobs.like(sizes), np.log(replayed(gaps, sizes))
        self.logs, self.weights = np.nan_to_num(logs), _WEIGHTS * np.isfinite(logs)
        # A trace says nothing of what is much rarer than once in its length.
        self.log_rate_bounds = math.log(0.1 / len(sizes)), math.log(_FASTEST)

    def improved(self, start: np.ndarray, steps: int) -> Fit:
        """Some steps of least squares, on the logarithms of the rates that are not zero."""
        start = start / mean_rate(start)
        errors = _Errors(self, start)
        try:
            with np.errstate(all="ignore"):
                found = scipy.optimize.least_squares(
                    errors.values,
                    np.ones(len(errors.origin)),
                    errors.slopes,
                    [bound - errors.origin for bound in self.log_rate_bounds],
                    loss="soft_l1",
                    f_scale=_LARGE_ERROR,
                    max_nfev=steps,
                    ftol=3e-3,
                )
        except ValueError:  # The start itself could not be solved.
            return Fit(start, math.inf)
        return Fit(errors.process(found.x)[0], math.sqrt(2 * found.cost / np.sum(self.weights**2)))


class _Errors:
    """The weighted errors of the processes that have the same moves as a start."""

    def __init__(self, target: _Target, start: np.ndarray) -> None:
        self._target = target
        self._units = np.eye(start.size)[start.ravel() > 0].reshape(-1, *start.shape)
        self._solved: Solved | None = None
        low, high = target.log_rate_bounds
        # SciPy's first step is as long as x, so the start is put at x = 1 for every rate.
        self.origin = np.clip(np.log(start[start > 0]), low + 0.01, high - 0.01) - 1

    def process(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The moves at a mean rate of one, and the logarithm of their rate before that."""
        moves = np.tensordot(np.exp(self.origin + x), self._units, 1)
        rate = mean_rate(moves)
        return moves / rate[..., None, None, None], np.log(rate)

    def values(self, x: np.ndarray) -> np.ndarray:
        """The last error holds the clock still, so that the bounds keep their meaning."""
        target, (moves, log_rate) = self._target, self.process(x)
        try:
            self._solved = Solved(moves, target.jobs, self._solved)
            return np.append(target.weights * (self._solved.logs() - target.logs), log_rate)
        except np.linalg.LinAlgError:
            return np.full(target.logs.size + 1, np.inf)

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """SciPy asks only where it has just asked for `values`."""
        if self._solved is None:
            raise ValueError("There is no solution to differentiate.")
        moves, log_rate = (z.imag / NUDGE.imag for z in self.process(x + NUDGE * np.eye(len(x))))
        slopes = self._target.weights * self._solved.slopes(moves)
        return np.vstack([slopes.reshape(len(x), -1).T, log_rate])

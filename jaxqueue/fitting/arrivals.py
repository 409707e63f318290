"""A Markovian arrival process that queues as a trace does, grown a state at a time."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.optimize

from jaxqueue.fitting.single_speed import Jobs, Queueing, Solved, mean_rate, replayed

MOST_STATES, MOST_BY_DEFAULT = 8, 6
# Beside the mean rate. Jobs that come this fast are as good as tied, at any load that is fitted.
_FASTEST = 1e4
_EMPHASIS = np.array(Queueing(mean_workload=1.0, wake_rate=0.5, idle_left=0.25))[:, None]
# Past this, a misfit counts in proportion and not as its square: no process can mend them all.
_LARGE_MISFIT = 0.1
# What one more state must take off the misfit.
_PRICE = 0.01
_FIRST_STEPS, _FINAL_STEPS, _FINALISTS, _PARENTS = 6, 30, 3, 1


class Fit(NamedTuple):
    moves: np.ndarray
    misfit: float

    @property
    def score(self) -> float:
        return self.misfit + _PRICE * self.moves.shape[-1]


def fit_moves(gaps: np.ndarray, sizes: np.ndarray, states: int | None) -> np.ndarray:
    """A process of mean rate one, for gaps and sizes of mean one."""
    target = _Target(gaps, sizes)
    parents = [target.improved(np.array([[[0.0]], [[1.0]]]), 1)]
    best = parents[0]
    for count in range(2, (states or MOST_BY_DEFAULT) + 1):
        if not states and (best.score < _PRICE * (count + 1) or count > best.moves.shape[-1] + 2):
            break
        starts = [start for parent in parents for start in _grown(parent.moves, len(sizes))]
        trials = _ranked([target.improved(start, _FIRST_STEPS) for start in starts])
        finals = [target.improved(trial.moves, _FINAL_STEPS) for trial in trials[:_FINALISTS]]
        parents = _ranked(finals)[:_PARENTS]
        if states or parents[0].score < best.score:
            best = parents[0]
    return best.moves


def _ranked(fits: list[Fit]) -> list[Fit]:
    return sorted(fits, key=lambda fit: fit.misfit)


def _grown(moves: np.ndarray, jobs: int) -> Iterator[np.ndarray]:
    """Starts with one more state, which make some state burstier or more regular."""
    new = moves.shape[-1]
    for old in range(new):
        rate = moves[1, old].sum()
        leaving = moves[:, old].sum() - moves[1, old, old]
        if rate:
            # Spells with no jobs, and bursts, at two time scales each.
            stay = min(rate / leaving if leaving else jobs, jobs)
            for length in (1.0, math.sqrt(stay) * 2):
                quiet = _with_detour(moves, old, rate / length, rate / length, 0.0)
                quiet[1, old] *= 2
                yield quiet
            yield _with_detour(moves, old, rate / 4, _FASTEST / 8, _FASTEST / 2)
            long = stay**0.6
            yield _with_detour(moves, old, rate / long / 10, rate / long * 4, rate * 4)
            yield _in_two_stages(moves, old, each_gap=True)
        if leaving:
            yield _in_two_stages(moves, old, each_gap=False)


def _with_detour(moves: np.ndarray, old: int, there: float, back: float, rate: float) -> np.ndarray:
    """A new state with its own rate of jobs, which the chain visits from an old one."""
    grown = np.pad(moves, [(0, 0), (0, 1), (0, 1)])
    grown[0, old, -1], grown[0, -1, old], grown[1, -1, -1] = there, back, rate
    return grown


def _in_two_stages(moves: np.ndarray, old: int, each_gap: bool) -> np.ndarray:
    """An old state's stay in two halves, or else the wait for each of its jobs."""
    grown = np.pad(moves, [(0, 0), (0, 1), (0, 1)])
    grown[:, -1], grown[:, old] = 2 * grown[:, old], 0.0
    if not each_gap:
        grown[1, old, old] = grown[1, -1, -1] = moves[1, old, old]
        grown[1, -1, old] = 0.0
    grown[0, old, -1] = grown[:, -1].sum() - grown[1, -1, -1]
    return grown


class _Target:
    """A trace's queueing, and least squares toward it."""

    def __init__(self, gaps: np.ndarray, sizes: np.ndarray) -> None:
        self.jobs, logs = Jobs.like(sizes), np.log(replayed(gaps, sizes))
        self.logs, self.emphasis = np.nan_to_num(logs), _EMPHASIS * np.isfinite(logs)
        # The trace says nothing of what is much rarer than once in its length.
        self.bounds = math.log(0.1 / len(sizes)), math.log(_FASTEST)

    def improved(self, start: np.ndarray, steps: int) -> Fit:
        """Vary the logarithms of the rates that are not zero."""
        units = np.eye(start.size)[start.ravel() > 0].reshape(-1, *start.shape)
        solved: Solved | None = None

        def process(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            moves = np.tensordot(np.exp(logs), units, 1)
            rate = mean_rate(moves)
            return moves / rate[..., None, None, None], np.log(rate)

        def misfits(logs: np.ndarray) -> np.ndarray:
            nonlocal solved
            moves, log_rate = process(logs)
            try:
                solved = Solved(moves, self.jobs, solved)
            except np.linalg.LinAlgError:
                return np.full(self.logs.size + 1, np.inf)
            # The last holds the clock still, so that the bounds keep their meaning.
            return np.append(self.emphasis * (solved.logs() - self.logs), log_rate)

        def slopes(logs: np.ndarray) -> np.ndarray:
            if solved is None:
                raise ValueError
            moves, log_rate = process(logs + 1e-30j * np.eye(len(logs)))
            found = self.emphasis * solved.slopes(moves.imag * 1e30)
            return np.vstack([found.reshape(len(logs), -1).T, log_rate.imag * 1e30])

        low, high = self.bounds
        logs = np.clip(np.log(start[start > 0] / mean_rate(start)), low + 0.01, high - 0.01)
        origin = logs - 1
        try:
            with np.errstate(all="ignore"):
                found = scipy.optimize.least_squares(
                    lambda x: misfits(origin + x),
                    np.ones(len(logs)),
                    lambda x: slopes(origin + x),
                    (low - origin, high - origin),
                    loss="soft_l1",
                    f_scale=_LARGE_MISFIT,
                    max_nfev=steps,
                    ftol=3e-3,
                )
        except ValueError:
            return Fit(start, np.inf)
        return Fit(
            process(origin + found.x)[0], math.sqrt(2 * found.cost / np.sum(self.emphasis**2))
        )

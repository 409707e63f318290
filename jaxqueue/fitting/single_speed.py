"""How a server with one speed queues: on a trace, and exactly under Markovian arrivals.

Gaps and sizes have a mean of one here, so the speed is one over the load. A process is an array
`moves[kind, from, to]` of rates: kind 0 brings no job and has an empty diagonal, and kind 1 brings
a job.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.optimize

from jaxqueue.fitting.sizes import log_bins

LOADS = np.array([0.9, 0.8, 0.65, 0.5, 0.35, 0.2, 0.1, 0.05, 0.02, 0.01])
_MOST_STAGES = 32
_QUICK_STEPS, _SURE_STEPS, _TOLERANCE = 6, 50, 1e-6
# The imaginary step that carries a derivative through the formulas.
NUDGE = 1e-30


class Queueing(NamedTuple):
    """Each has an entry for each load, along its last axis."""

    mean_workload: np.ndarray
    wake_rate: np.ndarray
    idle_left: np.ndarray  # how long an empty server still has to wait for a job, on average


def replayed(gaps: np.ndarray, sizes: np.ndarray) -> Queueing:
    """From the first arrival until the last job is done. A gap follows each job but the last."""
    rows = []
    for speed in 1 / LOADS:
        # Lindley's recursion: the workload is a walk's height above its lowest point so far.
        walk = np.concatenate([[0.0], np.cumsum(sizes[:-1] - speed * gaps)])
        lowest = np.minimum.accumulate(walk)
        found, idle = walk - lowest, -np.diff(lowest) / speed
        span = gaps.sum() + (found[-1] + sizes[-1]) / speed
        area = np.sum(sizes * (found + sizes / 2)) / speed
        idle_left = np.sum(idle**2) / (2 * idle.sum()) if idle.any() else np.nan
        rows.append((area / span, (1 + np.count_nonzero(idle)) / span, idle_left))
    return Queueing(*np.transpose(rows))


class Jobs(NamedTuple):
    """A mixture of Erlang distributions that all have the same number of stages."""

    stages: int
    weights: np.ndarray
    means: np.ndarray

    @classmethod
    def like(cls, sizes: np.ndarray) -> "Jobs":
        """A few branches with nearly the moments and the Laplace transform of these sizes."""
        scv = max(float(np.var(sizes)), 1 / _MOST_STAGES)
        stages = min(2 + math.ceil(1 / scv), _MOST_STAGES)
        bins = log_bins(np.maximum(sizes, 1e-4), 256)
        largest = bins.means[-1]
        means = 2 ** np.arange(-8, math.log2(largest) + 0.5, 0.5)
        rates = np.geomspace(0.3 / largest, 30, 8)[:, None]
        wanted = -np.expm1(-rates * bins.means) @ bins.shares
        transforms = -np.expm1(-stages * np.log1p(rates * means / stages)) / wanted[:, None]
        squares = means**2 * (1 + 1 / stages) / (1 + scv)
        # Each row should sum to one. The moments count most.
        rows = np.vstack([np.ones_like(means), means, squares, transforms])
        emphasis = np.array([100.0, 100.0, 100.0, *np.ones(len(rates))])
        lengths = np.linalg.norm(rows, axis=0)
        system = rows * emphasis[:, None] / lengths
        weights = scipy.optimize.nnls(system, emphasis, maxiter=10_000)[0] / lengths
        weights, means = weights[weights > 0] / weights.sum(), means[weights > 0]
        return cls(stages, weights, means / (weights @ means))

    @property
    def second_moment(self) -> float:
        return float(self.weights @ self.means**2) * (1 + 1 / self.stages)


class Solved:
    """The queue at each load, for a process whose mean rate is one.

    As the workload first falls to each lower level, the arrival state follows a Markov chain in
    the level, whose generator solves Q = load (D₀ + D₁ G) with G = E[exp(Q size)]. The chain's
    stationary distribution is that of the arrival state while the server is empty.

    Q is held as `falling`, whose diagonal is what each row of Q lacks of summing to zero. That
    ends as zero, and no slow rate is lost beside a fast one on the way.

    Args:
        near: the solution for a similar process, to start from.

    Raises:
        LinAlgError: if Newton's method does not settle.
    """

    def __init__(self, moves: np.ndarray, jobs: Jobs, near: "Solved | None" = None) -> None:
        self.moves, self.jobs = moves, jobs
        self._eye = np.eye(moves.shape[-1])
        # From G = 0 the steps rise to the right root. A nearby start is quicker, but not sure.
        sure = LOADS[:, None, None] * (moves[0] + np.diag(moves[1].sum(axis=1)))
        quick = near is not None and self._settles(near.falling, _QUICK_STEPS)
        if not quick and not self._settles(sure, _SURE_STEPS):
            raise np.linalg.LinAlgError("Newton's method did not settle.")

    def logs(self) -> np.ndarray:
        """The logarithms of `Queueing`, as one array."""
        return np.log(self._queueing(self.moves, self.falling))

    def slopes(self, changes: np.ndarray) -> np.ndarray:
        """The derivative of `logs` along each of a batch of changes to the moves."""
        falling = self._step(self._falling_for(changes))
        nudged = self._queueing(
            self.moves + 1j * NUDGE * changes, self.falling + 1j * NUDGE * falling
        )
        return np.stack([each.imag / each.real for each in nudged], axis=1) / NUDGE

    def _settles(self, falling: np.ndarray, steps: int) -> bool:
        for _ in range(steps):
            leaks = self._linearise(falling)
            wanted = self._falling_for(self.moves) + leaks * self._eye
            step = self._step(wanted - falling)
            falling = np.maximum(falling + step, 0.0)
            leaving = np.sum(falling * (1 - self._eye), axis=-1, keepdims=True)
            if len(self._eye) == 1 or np.all(abs(step) <= _TOLERANCE * leaving):
                self.falling = falling * (1 - self._eye)
                return True
        return False

    def _falling_for(self, moves: np.ndarray) -> np.ndarray:
        silent, arriving = moves[..., None, 0, :, :], moves[..., None, 1, :, :]
        return LOADS[:, None, None] * (silent + arriving @ self._passage) * (1 - self._eye)

    def _step(self, shortfall: np.ndarray) -> np.ndarray:
        flat = shortfall.reshape(*shortfall.shape[:-2], -1, 1)
        return (self._newton @ flat).reshape(shortfall.shape)

    def _linearise(self, falling: np.ndarray) -> np.ndarray:
        """Find G and Newton's matrix at this Q. Returns what the next Q's rows would lack."""
        (stages, weights, means), eye, count = self.jobs, self._eye, len(self._eye)
        stage_means, loads = (means / stages)[:, None, None], LOADS[:, None, None]
        leaks = np.diagonal(falling, axis1=1, axis2=2)[:, None, :, None]
        stage = np.linalg.inv(eye - stage_means * (_generator(falling)[:, None] - leaks * eye))
        powers = [stage / (stage @ (1 + stage_means * leaks))]
        for _ in range(stages - 1):
            powers.append(powers[-1] @ powers[0])
        self._passage = np.sum(weights[:, None, None] * powers[-1], axis=1)
        # A change E in Q changes one stage's matrix R by its mean times R E R.
        before = self.moves[1] @ np.stack(powers, axis=1) * (weights[:, None, None] * stage_means)
        after = np.stack(powers[::-1], axis=1)
        pairs = before.reshape(len(LOADS), -1, count**2).mT @ after.reshape(
            len(LOADS), -1, count**2
        )
        effects = pairs.reshape(-1, *(count,) * 4).transpose(0, 1, 4, 2, 3)
        effects = _to_falling(_from_falling(effects).transpose(0, 3, 4, 1, 2))
        effects = effects.reshape(-1, count**2, count**2).mT
        self._newton = np.linalg.inv(np.eye(count**2) - loads * effects)
        return loads * (before.sum(axis=(1, 2)) @ leaks[:, 0])

    def _queueing(self, moves: np.ndarray, falling: np.ndarray) -> Queueing:
        silent, arriving = moves[..., 0, :, :], moves[..., 1, :, :]
        rates, chain = arriving.sum(axis=-1, keepdims=True), _generator(silent + arriving)
        shares, empty = stationary(chain)[..., None, :], stationary(falling)
        # How many more jobs than average each state has in store.
        surplus = np.linalg.solve(shares - chain, rates - 1)
        loads = LOADS[:, None]
        bursts = (loads * (shares @ arriving) + (1 - loads) * empty - shares) @ surplus
        waits = np.linalg.solve(rates * self._eye - _generator(silent), np.ones_like(rates))
        return Queueing(
            (LOADS * self.jobs.second_moment / 2 + bursts[..., 0]) / (1 - LOADS),
            (1 - LOADS) * (empty @ rates)[..., 0],
            (empty @ waits)[..., 0],
        )


def mean_rate(moves: np.ndarray) -> np.ndarray:
    return np.sum(stationary(moves.sum(axis=-3)) * moves[..., 1, :, :].sum(axis=-1), axis=-1)


def stationary(rates: np.ndarray) -> np.ndarray:
    """For a batch of chains, with no subtraction (Grassmann, Taksar and Heyman)."""
    rates, count = rates.copy(), rates.shape[-1]
    for last in range(count - 1, 0, -1):
        rates[..., :last, last] /= rates[..., last, :last].sum(axis=-1, keepdims=True)
        rates[..., :last, :last] += rates[..., :last, last, None] * rates[..., last, None, :last]
    shares = np.ones_like(rates[..., 0])
    for state in range(1, count):
        shares[..., state] = np.sum(shares[..., :state] * rates[..., :state, state], axis=-1)
    return shares / shares.sum(axis=-1, keepdims=True)


def _generator(rates: np.ndarray) -> np.ndarray:
    """The rates off the diagonal, and the diagonal that makes each row sum to zero."""
    diagonal = np.eye(rates.shape[-1])
    between = rates * (1 - diagonal)
    return between - diagonal * between.sum(axis=-1, keepdims=True)


def _from_falling(effects: np.ndarray) -> np.ndarray:
    """From the effect of each entry of Q to that of each entry of `falling`."""
    eye = np.eye(effects.shape[-1])
    return effects * (1 - eye) - np.diagonal(effects, axis1=-2, axis2=-1)[..., None]


def _to_falling(change: np.ndarray) -> np.ndarray:
    """From a change in Q to the change in `falling`."""
    eye = np.eye(change.shape[-1])
    return change * (1 - eye) - eye * change.sum(axis=-1, keepdims=True)

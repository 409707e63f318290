"""The exact queue at one speed under Markovian arrivals, and its derivatives, in NumPy.

A process is an array `moves[kind, from, to]` of rates. Kind 0 brings no job and has an empty
diagonal, and kind 1 brings a job. Its mean rate is one, as is the mean size.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from jaxqueue.fitting.queueing import FAR, LOADS, NEAR, Queueing
from jaxqueue.fitting.sizes import log_bins
from jaxqueue.numerics import elimination

POISSON = np.array([[[0.0]], [[1.0]]])
# An imaginary step this small carries a derivative through a formula, with no rounding error.
NUDGE = 1e-30j
_MOST_STAGES = 32
# Newton's method leaves an error of about the square of its last step.
_QUICK_STEPS, _SURE_STEPS, _LAST_STEP = 6, 50, 1e-4
_LOADS = LOADS[:, None, None]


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

    def transform(self, rate: float) -> float:
        """E[exp(−rate size)]."""
        return float(self.weights @ (1 + rate * self.means / self.stages) ** -self.stages)


class Solved:
    """The queue at each load.

    As the workload first falls to each lower level, the arrival state follows a Markov chain in
    the level. Its generator solves Q = load (D₀ + D₁ G), where G = E[exp(Q size)]. Its stationary
    distribution is that of the arrival state while the server is empty.

    Q is held as `falling`: its rates off the diagonal, and on the diagonal each row's leak, which
    is what it lacks of summing to zero. So no slow rate is lost in a sum with a fast one.

    Args:
        near: the solution for a similar process, to start from.

    Raises:
        LinAlgError: if Newton's method does not settle.
    """

    def __init__(self, moves: np.ndarray, jobs: Jobs, near: "Solved | None" = None) -> None:
        self.moves, self.jobs = moves, jobs
        self._eye = np.eye(moves.shape[-1])
        # From G = 0 the steps rise to the right root. A nearby start is quicker, but not sure.
        sure = _LOADS * (moves[0] + np.diag(moves[1].sum(axis=1)))
        quick = near is not None and self._settles(near.falling, _QUICK_STEPS)
        if not quick and not self._settles(sure, _SURE_STEPS):
            raise np.linalg.LinAlgError("Newton's method did not settle.")

    def logs(self) -> np.ndarray:
        """The logarithms of `Queueing`, as one array."""
        return np.log(_queueing(self.moves, self.falling, self.jobs))

    def slopes(self, changes: np.ndarray) -> np.ndarray:
        """The derivative of `logs` along each of a batch of changes to the moves."""
        falling = self.falling + NUDGE * self._step(self._rates_for(changes))
        nudged = np.stack(_queueing(self.moves + NUDGE * changes, falling, self.jobs), axis=1)
        return nudged.imag / nudged.real / NUDGE.imag

    def _settles(self, falling: np.ndarray, steps: int) -> bool:
        for _ in range(steps):
            leaks = self._linearise(falling)
            step = self._step(self._rates_for(self.moves) + leaks * self._eye - falling)
            falling = np.maximum(falling + step, 0.0)
            self.falling = falling * (1 - self._eye)
            leaving = self.falling.sum(axis=-1, keepdims=True)
            if len(self._eye) == 1 or np.all(abs(step) <= _LAST_STEP * leaving):
                return True
        return False

    def _rates_for(self, moves: np.ndarray) -> np.ndarray:
        """load (D₀ + D₁ G) off the diagonal, with the present G."""
        silent, arriving = moves[..., None, 0, :, :], moves[..., None, 1, :, :]
        return _LOADS * (silent + arriving @ self._passage) * (1 - self._eye)

    def _step(self, shortfall: np.ndarray) -> np.ndarray:
        flat = shortfall.reshape(*shortfall.shape[:-2], -1, 1)
        return (self._newton @ flat).reshape(shortfall.shape)

    def _linearise(self, falling: np.ndarray) -> np.ndarray:
        """Find G and Newton's matrix at this Q, and return the leaks of load (D₀ + D₁ G)."""
        (stages, weights, means), eye, count = self.jobs, self._eye, len(self._eye)
        stage_means, weights = (means / stages)[:, None, None], weights[:, None, None]
        leaks = np.diagonal(falling, axis1=1, axis2=2)[:, None, :, None]
        stage = np.linalg.inv(eye - stage_means * (_generator(falling)[:, None] - leaks * eye))
        # Each row's sum is known, and the inverse is least accurate there.
        powers = [stage / (stage @ (1 + stage_means * leaks))]
        for _ in range(stages - 1):
            powers.append(powers[-1] @ powers[0])
        self._passage = np.sum(weights * powers[-1], axis=1)
        # A change E in Q changes a stage's matrix R by its mean times R E R, in each factor.
        before = self.moves[1] @ np.stack(powers, axis=1) * (weights * stage_means)
        after, flat = np.stack(powers[::-1], axis=1), (len(LOADS), -1, count**2)
        pairs = (before.reshape(flat).mT @ after.reshape(flat)).reshape(-1, *(count,) * 4)
        effects = _from_falling(np.einsum("laijb->labij", pairs))
        effects = _to_falling(np.einsum("labij->lijab", effects)).reshape(flat).mT
        self._newton = np.linalg.inv(np.eye(count**2) - _LOADS * effects)
        return _LOADS * (before.sum(axis=(1, 2)) @ leaks[:, 0])


def _queueing(moves: np.ndarray, falling: np.ndarray, jobs: Jobs) -> Queueing:
    """From the workload's transform, s y (sI + load (D₀ + D₁ E[exp(−s size)]))⁻¹ 1.

    Here y is the chance of an empty server in each arrival state.
    """
    silent, arriving = moves[..., 0, :, :], moves[..., 1, :, :]
    eye, rates = np.eye(moves.shape[-1]), arriving.sum(axis=-1, keepdims=True)
    d0, chain, ones = _generator(silent) - rates * eye, _generator(silent + arriving), eye.sum(1)
    shares, when_empty = stationary(chain)[..., None, :], stationary(falling)
    empty = (1 - LOADS[:, None]) * when_empty

    def backlog(scale: float) -> np.ndarray:
        discounted = (d0 + arriving * jobs.transform(1 / scale))[..., None, :, :]
        return 1 - np.sum(empty * np.linalg.solve(eye + scale * _LOADS * discounted, ones), axis=-1)

    # How many more jobs than the average each state has in store.
    surplus = np.linalg.solve(shares - chain, rates - 1)
    bursts = (LOADS[:, None] * (shares @ arriving) + empty - shares) @ surplus
    return Queueing(
        mean_workload=(LOADS * jobs.second_moment / 2 + bursts[..., 0]) / (1 - LOADS),
        near=backlog(NEAR),
        far=backlog(FAR),
        wake_rate=(empty @ rates)[..., 0],
        idle_left=(when_empty @ np.linalg.solve(-d0, ones[:, None]))[..., 0],
    )


def mean_rate(moves: np.ndarray) -> np.ndarray:
    return np.sum(stationary(moves.sum(axis=-3)) * moves[..., 1, :, :].sum(axis=-1), axis=-1)


def stationary(rates: np.ndarray) -> np.ndarray:
    """For a batch of chains, which runs along the first axes."""
    return elimination.stationary(rates.mT.T).T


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

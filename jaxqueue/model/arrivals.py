"""Arrivals that come in bursts, or more evenly than Poisson arrivals do."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxqueue.errors import ModelError
from jaxqueue.model.rates import FLOAT32_NOISE, is_float32, reachable
from jaxqueue.model.samples import as_fitted, fit_arrivals
from jaxqueue.model.value import Rule, Value, enforce, non_negative, numbers
from jaxqueue.numerics.elimination import stationary
from jaxqueue.numerics.precision import Real, namespace

MAX_STATES = 32
# How far rounding may leave a row's sum from zero, as a share of the row's diagonal entry.
_ROW_NOISE = 1e-9


@dataclass(frozen=True, repr=False, eq=False)
class MarkovArrivals(Value):
    """A Markovian arrival process: a hidden Markov chain, some of whose moves bring a job.

    A `Model` takes only the pattern from it, and sets its clock by `arrival_rate`.

    Args:
        d0: D₀, the rates of the moves that bring no job. Its diagonal makes each row of
            D₀ + D₁ sum to zero.
        d1: D₁, the rates of the moves that bring a job. Such a move may keep the state.
    """

    d0: np.ndarray
    d1: np.ndarray

    if TYPE_CHECKING:

        def __init__(self, d0: ArrayLike, d1: ArrayLike) -> None: ...

    def __post_init__(self) -> None:
        d0, d1 = _square("d0", self.d0), _square("d1", self.d1)
        if d1.shape != d0.shape:
            raise ModelError(f"d1 must have the shape of d0, {d0.shape}, but has {d1.shape}.")
        if is_float32(self.d0) or is_float32(self.d1):
            d0 = numbers("d0", _without_float32_noise(d0, d0 + d1), 2)
        self._settle(d0=d0, d1=d1)

    def rules(self) -> Iterator[Rule]:
        yield non_negative("d1", self.d1)
        total = self.d1.sum()
        yield Rule("The sum of d1", total, total > 0, "positive, or no job ever arrives")
        yield from _chain_rules("d0", self.d0, "d0 + d1", self.d0 + self.d1)

    @classmethod
    def modulated(cls, rates: Real, generator: Real) -> "MarkovArrivals":
        """Poisson arrivals at `rates[i]` while a Markov chain with this generator is in state i."""
        rates, moves = numbers("rates", rates, 1), _square("generator", generator)
        if len(moves) != len(rates):
            raise ModelError(
                f"generator must have a row for each of the {len(rates)} rates, "
                f"but has {len(moves)}."
            )
        if is_float32(generator):
            moves = _without_float32_noise(moves, moves)
        total = rates.sum()
        with np.errstate(all="ignore"):
            enforce(
                non_negative("rates", rates),
                Rule("The sum of rates", total, total > 0, "positive, or no job ever arrives"),
                *_chain_rules("generator", moves, "generator", moves),
            )
        d1 = namespace(rates).diag(rates)
        return cls(moves - d1, d1)

    @classmethod
    def fit(cls, times: Any, sizes: Any, states: int | None = None) -> "MarkovArrivals":
        """A process under which a server queues as it does on this trace, at the trace's `rate`.

        It reproduces queueing, not the distribution of the gaps. It goes with
        `PhaseType.fit(sizes)`.

        Args:
            times: when each job arrives, in any order. Times may tie.
            sizes: the work that each job brings, zero or more.
            states: exactly how many, from 1 to 8. By default as few as fit well.
        """
        return as_fitted(cls(*fit_arrivals(times, sizes, states)), times, sizes, states)

    @property
    def stationary(self) -> np.ndarray:
        """The share of time that the chain spends in each state."""
        return stationary(self.d0 + self.d1)

    @property
    def rate(self) -> float:
        """The mean number of jobs in a unit of time."""
        return (self.stationary @ self.d1).sum()


def _square(field: str, value: object) -> np.ndarray:
    matrix = numbers(field, value, 2)
    rows, columns = matrix.shape
    if rows != columns or not rows:
        raise ModelError(f"{field} must be square and not empty, but has shape {matrix.shape}.")
    if rows > MAX_STATES:
        raise ModelError(f"{field} has {rows:,} states, but the limit is {MAX_STATES}.")
    return matrix


def _chain_rules(
    field: str, rates: np.ndarray, whole: str, generator: np.ndarray
) -> Iterator[Rule]:
    """`rates` has a generator's signs, and is part of `generator`, which is irreducible."""
    xp = namespace(rates, generator)
    signs = xp.where(np.eye(len(rates), dtype=bool), rates <= 0, rates >= 0)
    allowed = "finite, not positive on the diagonal and not negative off it"
    yield Rule(field, rates, signs & (abs(rates) < np.inf), allowed)
    sums = generator.sum(axis=1)
    balanced = abs(sums) <= -_ROW_NOISE * xp.diagonal(rates)
    yield Rule(f"In {whole}, the sum of row", sums, balanced, "zero")
    paths = reachable(generator)
    allowed = "1 (the chain must be irreducible: every state needs a path to every other)"
    yield Rule(f"In {whole}, the chance of a path between states", paths, paths > 0, allowed)


def _without_float32_noise(rates: np.ndarray, generator: np.ndarray) -> np.ndarray:
    """`rates`, with a diagonal that takes up what float32 has left in the generator's row sums."""
    xp, sums = namespace(rates, generator), generator.sum(axis=1)
    return rates - xp.diag(xp.where(abs(sums) < -FLOAT32_NOISE * xp.diagonal(rates), sums, 0))

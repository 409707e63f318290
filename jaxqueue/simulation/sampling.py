"""Poisson arrivals with phase-type sizes.

Sizes come from inverting a table of their distribution function. Following the chain from phase
to phase would take millions of jumps for each job when the generator has a fast cycle.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue.model.jobs import PhaseType
from jaxqueue.model.model import Model
from jaxqueue.model.value import whole_number
from jaxqueue.numerics.precision import Real
from jaxqueue.simulation.lookup import padded, read, row_of

# Each doubling of the size has 2**10 cells, which keeps the first two moments to about 1e-6.
_CELL_BITS = 10
_LEAST_ROWS = 2**16
_NEGLIGIBLE = 2.0**-56


class Traffic(NamedTuple):
    """The arrival rate, and P(size <= `size[i]`) = `cdf[i]`, linear in between."""

    rate: Real
    rows: Real  # the rest of each column is padding
    size: Real
    cdf: Real

    @classmethod
    def of(cls, model: Model) -> "Traffic":
        size, survival = _survival_table(model.jobs)
        cdf = np.maximum.accumulate(1 - survival / survival[0])
        columns = (padded(column, _LEAST_ROWS) for column in (size, cdf))
        return cls(np.float64(model.arrival_rate), np.int32(len(size)), *columns)

    def draw(self, key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """Job sizes, and the gap that follows each job."""
        for_size, for_gap = jax.random.uniform(key, (2, *shape), float)
        row = row_of(self.cdf, self.rows, for_size)
        low, high = read(self.cdf, row), read(self.cdf, row + 1)
        small, large = read(self.size, row), read(self.size, row + 1)
        sizes = small + (large - small) * (for_size - low) / (high - low)
        return sizes, -jnp.log1p(-for_gap) / self.rate

    def weight_of_largest(self, share: float) -> float:
        """The part of E[size**2] that comes from this share of the jobs, the largest."""
        size, cdf = self.size[: self.rows], self.cdf[: self.rows]
        squares = np.diff(cdf) * (size[1:] / size[-1]) ** 2
        return squares[cdf[1:] > 1 - share].sum() / squares.sum()


def checked_seed(seed: int) -> np.int64:
    return np.int64(whole_number("seed", seed, 0, 2**63 - 1))


def _survival_table(jobs: PhaseType) -> tuple[np.ndarray, np.ndarray]:
    """P(size > x) on a grid whose cells double in width as x doubles, out to the far tail."""
    rates = np.pad(jobs.generator, (0, 1))  # the last phase is the job's end
    rates[:, -1] = [max(-math.fsum(row), 0.0) for row in rates]
    fastest = -rates.diagonal().min()
    # `moves[j]` is exp(rates * width * 2**j). The first is short enough for one Taylor term.
    width, moves = 2.0**-16 / fastest, [np.eye(len(rates)) + rates / fastest * 2.0**-46]
    for _ in range(30 + _CELL_BITS - 1):
        moves = [*moves, _squared(moves[-1])][-_CELL_BITS:]
    sizes, survivals = [], []
    start, phases = 0.0, np.append(jobs.initial, 0.0)
    while phases[:-1].sum() > _NEGLIGIBLE:
        rows = phases[None]
        for move in moves:
            rows = np.concatenate([rows, rows @ move])
        sizes.append(start + width * np.arange(len(rows)))
        survivals.append(rows[:, :-1].sum(axis=1))
        phases = rows[-1] @ moves[0]
        if start:
            start, width, moves = 2 * start, 2 * width, [*moves[1:], _squared(moves[-1])]
        else:
            start = width * len(rows)
    return np.concatenate([*sizes, [start]]), np.concatenate([*survivals, [0.0]])


def _squared(chances: np.ndarray) -> np.ndarray:
    """Rows are brought back to a sum of one, or each squaring would double their error."""
    square = chances @ chances
    return square / square.sum(axis=1, keepdims=True)

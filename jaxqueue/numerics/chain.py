"""A phase-type distribution as a Markov chain: its moments, its density and its renewals."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqueue.numerics.algebra import occupation, row_sums
from jaxqueue.numerics.blocks import Blocks, Series, blocks, doublings, taylor_series


class Chain(NamedTuple):
    initial: Array  # τ
    generator: Array  # T
    jumps: Array  # T without its diagonal
    exits: Array  # t = -T1
    occupation: Array  # (-T)^-1

    @classmethod
    def of(cls, initial: Array, generator: Array) -> "Chain":
        """The chain, with rounding noise in the sum of τ and in T's row sums taken out."""
        exits = -row_sums(generator)
        noise = lax.stop_gradient(jnp.minimum(exits, 0.0))
        exits, generator = exits - noise, generator + jnp.diag(noise)
        jumps = jnp.where(jnp.eye(len(exits), dtype=bool), 0.0, generator)
        return cls(initial / jnp.sum(initial), generator, jumps, exits, occupation(jumps, exits))

    @property
    def remaining(self) -> Array:
        """μ₁: the mean size that is left in each phase."""
        return jnp.sum(self.occupation, axis=1)

    @property
    def remaining_square(self) -> Array:
        """μ₂: half the mean square of what is left."""
        return self.occupation @ self.remaining

    @property
    def mean(self) -> Array:
        return self.initial @ self.remaining

    def job_series(self, order: int = 1) -> Series:
        """The series of T + (λ/r) 1τ."""
        return taylor_series(self.generator, self.initial, jnp.ones_like(self.exits), order)

    def renewal_series(self, order: int = 1) -> Series:
        """The series of D = T + tτ, in which a new job starts as each one ends."""
        renewing = self.generator + jnp.outer(self.exits, self.initial)
        return taylor_series(renewing, self.initial, self.exits, order, arrivals=False)


def renewal_blocks(series: Series, width: Array, wanted: Array) -> Blocks:
    """The blocks of exp(D width), whose rows sum to one."""
    ones, zero = jnp.ones(series.coefficients.shape[2] - 1), jnp.zeros(())
    return blocks(series, width, zero, ones, zero, doublings(series, width, zero, wanted))

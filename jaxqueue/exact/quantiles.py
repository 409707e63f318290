"""The distribution of the workload at one level, and the level at which it reaches a share."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Bool, Float, Int, Scalar

from jaxqueue.numerics.control import choose, jvp_of_moving
from jaxqueue.programs.program import sealed

# Newton's method squares its error, so a step this small leaves none.
_SETTLED = 1e-11
_MOST_STEPS = 200


class Local(NamedTuple):
    """The distribution at one level."""

    active: Float[Array, "*levels"]
    inactive: Float[Array, "*levels"]
    cdf: Float[Array, "*levels"]
    sf: Float[Array, "*levels"]

    @classmethod
    def at(cls, x: Array, active: Array, inactive: Array, cdf: Array, sf: Array) -> "Local":
        """From the values at x, or at zero if x is below it or not a number."""
        # The smaller of the two shares has all its digits.
        found = cls(active, inactive, *choose(cdf < sf, (cdf, 1 - cdf), (1 - sf, sf)))
        zero = jnp.where(jnp.isnan(x), jnp.nan, 0 * lax.stop_gradient(cdf))
        return choose(x >= 0, found, cls(zero, zero, zero, zero + 1))


def quantile(local: Partial, p: Array, atom: Array, scale: Array) -> Array:
    """The least x with P(Z <= x) >= p, with derivatives. The search starts from `scale`."""
    inside = (p > atom) & (p < 1)
    root = _root(local, jnp.where(inside, p, (1 + atom) / 2), lax.stop_gradient(scale))
    end = jnp.where(p == 1, jnp.inf, jnp.where((p >= 0) & (p <= atom), 0.0, jnp.nan))
    return jnp.where(inside, root, end)


# `lax.custom_root` would give a tangent to every constant, and so differentiate in the jobs too.
@jax.custom_jvp
def _root(local: Partial, target: Array, start: Array) -> Array:
    return _newton(functools.partial(_excess_and_slope, local, target), start)


@functools.partial(_root.defjvp, symbolic_zeros=True)
def _root_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    x = sealed(_root, *primals)
    found, moved = jvp_of_moving(
        lambda both: _excess_and_slope(both[0], both[1], x), primals[:2], tangents[:2]
    )
    return x, -moved[0] / found[1]


def _excess_and_slope(local: Partial, target: Array, x: Array) -> tuple[Array, Array]:
    # The logarithm of a tail is nearly straight.
    found, is_low = local(x), target < 0.5
    share = jnp.where(is_low, found.cdf, found.sf)
    excess = jnp.log(share / jnp.where(is_low, target, 1 - target))
    return jnp.where(is_low, excess, -excess), (found.active + found.inactive) / share


class _Search(NamedTuple):
    x: Scalar
    low: Scalar
    high: Scalar
    last_move: Scalar
    move_before: Scalar
    steps: Int[Array, ""]
    done: Bool[Array, ""]


def _newton(excess_and_slope: Callable[[Array], tuple[Array, Array]], start: Array) -> Array:
    """The positive root of an increasing function. Where Newton's step is poor, it bisects."""

    def improve(search: _Search) -> _Search:
        x, (excess, slope) = search.x, excess_and_slope(search.x)
        low, high = choose(excess < 0, (x, search.high), (search.low, x))
        newton = x - excess / slope
        converging = (jnp.abs(newton - x) < search.move_before / 2) | (high == jnp.inf)
        trusted = (newton >= low) & (newton <= jnp.minimum(high, 8 * x)) & (newton > 0) & converging
        middle = jnp.where(low > 0, jnp.sqrt(low) * jnp.sqrt(high), high / 8)
        moved = jnp.where(trusted, newton, jnp.where(high < jnp.inf, middle, 8 * x))
        moved = jnp.where(excess == 0, x, jnp.where(jnp.isnan(excess), jnp.nan, moved))
        move, steps = jnp.abs(moved - x), search.steps + 1
        done = ~(move > jnp.where(trusted, _SETTLED, 1e-15) * x) | (steps == _MOST_STEPS)
        return _Search(moved, low, high, move, search.last_move, steps, done)

    far = jnp.full((), jnp.inf)
    first = _Search(start, jnp.zeros(()), far, far, far, jnp.zeros((), int), jnp.asarray(False))
    return lax.while_loop(lambda search: ~search.done, improve, first).x

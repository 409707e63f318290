"""The root of an increasing function, to the last bit, with derivatives of every order."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax


def increasing_root(function: Callable[[Array], Array], scale: Array) -> Array:
    """The least positive x with `function(x) >= 0`. The search starts from `scale`."""

    def solve(function: Callable[[Array], Array], scale: Array) -> Array:
        # Positive floats are ordered as their bits are, so 63 halvings settle any root.
        def narrow(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            wider = _bits(jnp.maximum(4 * _float(low), scale))
            probe = jnp.where(high == infinity, wider, low + (high - low) // 2)
            probe = jnp.clip(probe, low + 1, high - 1)
            short = function(_float(probe)) < 0
            return jnp.where(short, probe, low), jnp.where(short, high, probe)

        infinity = _bits(jnp.full((), jnp.inf))
        bracket = lax.while_loop(lambda b: b[1] - b[0] > 1, narrow, (0 * infinity, infinity))
        return _float(bracket[1])

    return lax.custom_root(function, scale, solve, lambda slope, y: y / slope(jnp.ones(())))


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x.astype(jnp.float64), jnp.int64)


def _float(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, jnp.float64)

"""Derivatives of a loop in a few numbers, for which the loop need not be reversed."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue.numerics.control import any_moves, jvp_of_moving
from jaxqueue.numerics.loops import repeat
from jaxqueue.programs.program import sealed


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def by_slopes(function: Callable[..., tuple], fixed: Any, numbers: tuple[Array, ...]) -> tuple:
    """`function(loop, fixed, *numbers)`, which gives arrays and their exponent by a `loop`.

    Each lane has few numbers, so their slopes come from forward mode, to any order, and the loop
    need not be reversed. Only a tangent of `fixed` takes the slow loop that can be.
    """
    return function(_forwards, fixed, *numbers)


@functools.partial(by_slopes.defjvp, symbolic_zeros=True)
def _by_slopes_jvp(function: Callable, primals: tuple, tangents: tuple) -> tuple:
    if any_moves(tangents[0]):
        return jvp_of_moving(lambda both: function(repeat, both[0], *both[1]), primals, tangents)
    moving = {i: tangent for i, tangent in enumerate(tangents[1]) if any_moves(tangent)}

    def with_slopes(loop: Callable, fixed: Any, *numbers: Array) -> tuple:
        def along(i: int) -> tuple:
            def moved(number: Array) -> tuple:
                return function(loop, fixed, *numbers[:i], number, *numbers[i + 1 :])

            return jax.jvp(moved, (numbers[i],), (jnp.ones_like(numbers[i]),), has_aux=True)

        values, slopes, exponents = zip(*map(along, moving), strict=True)
        return (values[0], slopes), exponents[0]

    (value, slopes), exponent = sealed(functools.partial(by_slopes, with_slopes), *primals)
    tangent = jax.tree.map(lambda *each: sum(map(jnp.multiply, each, moving.values())), *slopes)
    return (value, exponent), (tangent, np.zeros(exponent.shape, jax.dtypes.float0))


def _forwards(step: Callable[[Any, Any], Any], count: Array, state: Any, constants: Any) -> Any:
    return lax.fori_loop(0, count, lambda _, state: step(state, constants), state)

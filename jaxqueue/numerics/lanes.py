"""A batch on the last axis, where a CPU's vector instructions and a GPU's threads want it.

`vmap` puts the batch first, which leaves the innermost loops as short as a small matrix's rows.
So the plain pass also takes arrays with one more axis at the end: a *lane* for each row of the
batch, or a single lane for what the rows share.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxqueue.numerics.control import jvp_of_moving

T = TypeVar("T")


def in_lanes(function: Callable[..., T], *arguments: Any) -> T:
    """Call a function that works with or without lanes. Under `vmap`, the rows are its lanes."""
    return _differentiable(function, arguments)


def take(table: Array, index: Array) -> Array:
    """Each lane's own entry of a table, whose entries run along its first axis."""
    if index.shape in ((), (1,)):
        return table[index.reshape(())]
    if table.shape[-1] == 1:
        return jnp.moveaxis(table[index, ..., 0], 0, -1)
    index = jnp.expand_dims(index, range(table.ndim - 1))
    return jnp.take_along_axis(table, index, axis=0, mode="clip")[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(function: Callable[..., T], arguments: tuple) -> T:
    row = jax.custom_batching.custom_vmap(lambda arguments: function(*arguments))

    @row.def_vmap
    def batch(size: int, varies: list, arguments: tuple) -> tuple:
        def to_lanes(leaf: Array, has_rows: bool) -> Array:
            return jnp.moveaxis(leaf, 0, -1) if has_rows else leaf[..., None]

        def to_rows(leaf: Array) -> Array:
            return jnp.moveaxis(jnp.broadcast_to(leaf, (*leaf.shape[:-1], size)), -1, 0)

        result = function(*jax.tree.map(to_lanes, arguments, varies[0]))
        return jax.tree.map(to_rows, result), jax.tree.map(lambda _: True, result)

    return row(arguments)


@functools.partial(_differentiable.defjvp, symbolic_zeros=True)
def _differentiable_jvp(function: Callable, primals: tuple, tangents: tuple[SymbolicZero]) -> tuple:
    # A batching rule of one's own has no reverse mode, so derivatives do without lanes.
    return jvp_of_moving(lambda arguments: function(*arguments), primals[0], tangents[0])

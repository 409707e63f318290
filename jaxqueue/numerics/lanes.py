"""A batch on the last axis, where a CPU's vector instructions and a GPU's threads want it.

`vmap` puts the batch first, which leaves the innermost loops as short as a small matrix's rows.
The arrays here have one more axis at the end: a *lane* for each row of the batch, or a single
lane for what the rows share, so that shared work is done once.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxqueue.numerics.control import batch_max, by_platform, jvp_of_moving
from jaxqueue.numerics.precision import Numbers

T = TypeVar("T")

# Up to this size, writing the terms out beats a batch of library calls.
UNROLLED = 12
_GROUP = 64


def batch_last(
    function: Callable[..., T], in_groups: bool = False, if_alone: Callable[..., T] | None = None
) -> Callable[..., T]:
    """Turn a function of arrays with a batch axis last into one of a single model's arrays.

    Under `vmap`, the function gets the whole batch, or `in_groups` a few rows at a time on a CPU.
    Keyword arguments must be constants. `if_alone` takes its place for a model that is in no batch.
    A derivative always goes through the function itself, with one lane and any batch first.
    """

    @functools.wraps(function)
    def call(*arguments: Any, **constants: Any) -> T:
        def alone(function: Callable[..., T], *arguments: Any) -> T:
            found = function(*jax.tree.map(lambda x: x[..., None], arguments), **constants)
            return jax.tree.map(lambda x: x[..., 0], found)

        def together(size: int, batched: list, *arguments: Any) -> tuple[T, Any]:
            leaves, structure = jax.tree.flatten(arguments)
            own = {i: leaves[i] for i, varies in enumerate(jax.tree.leaves(batched)) if varies}

            def at_once(own: dict[int, Array]) -> T:
                moved = [
                    jnp.moveaxis(own[i], 0, -1) if i in own else x[..., None]
                    for i, x in enumerate(leaves)
                ]
                found = function(*jax.tree.unflatten(structure, moved), **constants)
                found = in_every_lane(found, len(next(iter(own.values()))))
                return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), found)

            if not in_groups or size <= _GROUP:
                found = at_once(own)
            else:
                in_turn = functools.partial(_in_groups, at_once, size)
                found = by_platform(own, cpu=in_turn, default=at_once)
            return found, jax.tree.map(lambda _: True, found)

        # `jit` keeps the function's constants inside. As operands they would fail a conditional
        # whose rows disagree, which gives rows to every operand.
        mapped = jax.custom_batching.custom_vmap(
            jax.jit(functools.partial(alone, if_alone or function))
        )
        mapped.def_vmap(together)
        # `custom_vmap` has no reverse mode, so derivatives go around it.
        whole = jax.custom_jvp(lambda *arguments: mapped(*arguments))
        rule = functools.partial(jvp_of_moving, lambda arguments: alone(function, *arguments))
        whole.defjvp(rule, symbolic_zeros=True)
        return whole(*jax.tree.map(jnp.asarray, arguments))

    return call


def _in_groups(function: Callable[[Any], T], size: int, rows: Any) -> T:
    """XLA splits each loop of a wide batch among threads, which costs more than a small loop.

    Groups also reuse one piece of memory, which stays in the cache.
    """
    groups = -(-size // _GROUP)
    each = -(-size // groups)

    def grouped(x: Array) -> Array:
        filling = jnp.repeat(x[-1:], groups * each - size, axis=0)
        return jnp.concatenate([x, filling]).reshape(groups, each, *x.shape[1:])

    found = lax.map(function, jax.tree.map(grouped, rows))
    return jax.tree.map(lambda x: x.reshape(groups * each, *x.shape[2:])[:size], found)


def batch_size(*trees: Any) -> int:
    return max(leaf.shape[-1] for leaf in jax.tree.leaves(trees))


def in_every_lane(tree: T, size: int) -> T:
    """The arrays with a batch axis of this size, as a loop's state needs from the start."""
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-1], size)), tree)


def joined(arrays: Sequence[Numbers], axis: int) -> Array:
    return jnp.concatenate(in_every_lane(list(arrays), batch_size(arrays)), axis)


def shifted(array: Array, axis: int, by: int = 1) -> Array:
    """The entries moved along an axis, with zeros in the places that they leave."""
    padding = [(0, 0, 0)] * array.ndim
    padding[axis] = (by, -by, 0)
    return lax.pad(array, 0.0, padding)


def product(
    left: Float[Numbers, "rows terms #lanes"],
    right: Float[Array, "terms *columns #lanes"],
    most_terms: int = UNROLLED,
    shared_too: bool = False,
) -> Float[Array, "rows *columns lanes"]:
    """The matrix `left` times `right`, whose columns may have several axes.

    `shared_too` writes out the terms of one lane as well, for when JAX differentiates a loop itself
    and so puts the batch first.
    """
    columns = right.shape[1:-1]
    right = right.reshape(len(right), -1, right.shape[-1])
    if (shared_too or batch_size(left, right) > 1) and len(right) <= most_terms:
        terms = (left[:, k, None] * right[k, None] for k in range(len(right)))
        found = jnp.asarray(functools.reduce(operator.add, terms))
    elif left.shape[-1] == 1:
        found = jnp.tensordot(left[..., 0], right, 1)
    else:
        found = jnp.einsum("ikb,kjb->ijb", left, right)
    return found.reshape(len(left), *columns, -1)


def summed(
    left: Float[Array, "rows terms #lanes"], right: Float[Array, "terms columns #lanes"]
) -> Float[Array, "rows columns lanes"]:
    """`product` for a few rows, as a sum over an axis, whose result XLA keeps in memory.

    XLA fuses written-out terms into whatever reads them, so a long chain is worked out many times.
    """
    return jnp.sum(left[:, :, None] * right, axis=1)


def row_sums(matrix: Float[Array, "rows columns lanes"]) -> Float[Array, "rows lanes"]:
    if matrix.shape[-1] > 1 and matrix.shape[1] <= UNROLLED:
        return functools.reduce(operator.add, jnp.unstack(matrix, axis=1))
    return jnp.sum(matrix, axis=1)


def anywhere(condition: Array) -> Array:
    """Whether it holds for any model, here or in an enclosing `vmap`."""
    return batch_max(jnp.any(condition).astype(int)) > 0

"""Control flow that stays cheap under `vmap` and differentiable in both modes."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxqueue.numerics.precision import Numbers, is_traced, namespace
from jaxqueue.programs.computation import TARGET_PLATFORM

T = TypeVar("T")

_BATCH_ENTRIES = 2**15


def choose(condition: Array, chosen: T, other: T) -> T:
    """`jnp.where` on whole pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def entry(tree: T, index: Any) -> T:
    """One entry of a pytree of stacked arrays."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def appended(tree: T, last: T) -> T:
    """A pytree of stacked arrays with one more entry."""
    return jax.tree.map(lambda rest, leaf: jnp.concatenate([rest, leaf[None]]), tree, last)


def batch_max(count: Numbers) -> Array:
    """The largest count among the rows of every enclosing `vmap`.

    Under `vmap`, a branch on a row's own value runs both sides. All rows agree on this value, so
    a branch or a loop on it runs only what is needed.
    """
    return _batch_max.bind(count)


def _over_rows(counts: list[Numbers], axes: list[int]) -> tuple[Array, None]:
    largest = namespace(counts).asarray(counts[0]).max(axes[0], initial=0)
    return batch_max(largest), None


_batch_max = Primitive("batch_max")
_batch_max.def_impl(lambda count: count)
_batch_max.def_abstract_eval(lambda kind: kind)
mlir.register_lowering(_batch_max, lambda _, count: [count])
batching.primitive_batchers[_batch_max] = _over_rows
ad.defjvp(_batch_max, None)


def by_platform(operand: Any, cpu: Callable[[Any], T], default: Callable[[Any], T]) -> T:
    """`lax.platform_dependent`, which traces only one side where the platform is known."""
    if (platform := TARGET_PLATFORM.get()) is None:
        return lax.platform_dependent(operand, cpu=cpu, default=default)
    return cpu(operand) if platform == "cpu" else default(operand)


def without_derivative(tree: T) -> T:
    """`lax.stop_gradient`, which leaves plain numbers as they are."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def jvp_of_moving(function: Callable[[Any], Any], argument: Any, tangent: Any) -> tuple:
    """`jax.jvp` that does no work for the leaves whose tangent is known to be zero."""
    leaves, structure = jax.tree.flatten(argument)
    moving = {i: leaf for i, leaf in enumerate(jax.tree.leaves(tangent)) if _moves(leaf)}

    def moved(changed: dict[int, Array]) -> Any:
        return function(jax.tree.unflatten(structure, [changed.get(*i) for i in enumerate(leaves)]))

    return jax.jvp(moved, ({i: leaves[i] for i in moving},), (moving,))


def any_moves(tangents: Any) -> bool:
    return any(map(_moves, jax.tree.leaves(tangents)))


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def scan(step: Callable[[Any, Any], tuple], state: Any, items: Any) -> tuple:
    """`lax.scan` over an array. On NumPy's arrays it is a plain loop, which compiles nothing."""
    if is_traced(state, items):
        return lax.scan(step, state, items)
    outputs = []
    for item in items:
        state, output = step(state, item)
        outputs.append(output)
    return state, None if outputs[0] is None else np.stack(outputs)


def map_entries(function: Callable[[Array], Any], x: Array, phases: int) -> Any:
    """`function` at every entry of `x`, in batches whose matrices fit in a bounded memory."""
    flat = jnp.ravel(x)
    size = max(1, min(len(flat), _BATCH_ENTRIES // (phases + 2) ** 2))
    padded = jnp.pad(flat, (0, -len(flat) % size)).reshape(-1, size)
    results = lax.map(jax.vmap(function), padded)

    def unpadded(leaf: Array) -> Array:
        inner = leaf.shape[2:]
        return leaf.reshape(padded.size, *inner)[: len(flat)].reshape(jnp.shape(x) + inner)

    return jax.tree.map(unpadded, results)

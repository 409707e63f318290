"""An answer with its derivative. JAX cannot reverse a search, so the last attempt is made again."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero

from jaxqueue.errors import ModelError
from jaxqueue.exact.response.grid import Grid, no_sizes
from jaxqueue.exact.response.outline import AHEAD, Outline, Survey
from jaxqueue.exact.response.parts import Parts
from jaxqueue.exact.response.questions import Question
from jaxqueue.exact.response.search import Found, Source, search

# A derivative uses no finer split, since each one is slow to compile and it needs fewer digits.
_FINEST = 16


def answer(
    parts: Parts, survey: Survey, question: Question, wanted: Array, splits: tuple[int, ...]
) -> Found:
    """For one model. Under `vmap` the rows take turns, so that each pays for its own grids."""
    searching = sequential_vmap(functools.partial(search, splits))
    found, source = searching(*lax.stop_gradient((parts, survey, question)), wanted)
    ends = tuple(sorted({splits[0], min(splits[-1], _FINEST)}))
    return found._replace(value=_known(ends, found.value, source, (parts, question)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _known(splits: tuple[int, ...], value: Array, source: Source, asked: tuple) -> Array:
    return value


@functools.partial(_known.defjvp, symbolic_zeros=True)
def _known_jvp(splits: tuple[int, ...], primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    changes = jax.tree.leaves(tangents[-1])
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    slopes = sequential_vmap(functools.partial(_slopes, splits, moving))(*_last_order(primals))
    value = _known(splits, *primals)
    return value, sum((jnp.sum(slopes[i] * changes[i]) for i in moving), jnp.zeros_like(value))


@jax.custom_jvp
def _last_order(primals: tuple) -> tuple:
    """What a derivative is made from. It refuses to be differentiated again."""
    return primals


@_last_order.defjvp
def _refuse(primals: tuple, tangents: tuple) -> tuple:
    raise ModelError(
        "A response time has only first derivatives: it is found on a grid, whose second "
        "derivatives have no known accuracy. For a Hessian, take differences of jax.grad, with "
        "steps of about 1% of each parameter."
    )


def _slopes(
    splits: tuple[int, ...], moving: list[int], value: Array, source: Source, asked: tuple
) -> dict[int, Array]:
    """By leaf of `asked`. The result is a sum over two grids and over blocks of terms, and each
    term is differentiated alone, which keeps the program and its memory small."""
    leaves, structure = jax.tree.flatten(asked)
    moved, window = {i: leaves[i] for i in moving}, source.attempt.window
    split = jnp.minimum(source.attempt.split, splits[-1])
    total = jax.tree.map(jnp.zeros_like, moved)

    def term(moved: dict, finest: int, turn: Array, sizes: Array) -> tuple[Array, Array]:
        changed = [moved.get(i, leaf) for i, leaf in enumerate(leaves)]
        parts, question = jax.tree.unflatten(structure, changed)
        is_coarse, index = jnp.divmod(turn, window.blocks)
        outline = Outline.of(parts, source.survey, question.left_out, window.centre)
        grid = Grid.of(parts, outline, split >> is_coarse, finest)
        found, sizes = question.term(grid, window, index, sizes, value)
        return source.gain * jnp.where(is_coarse, -1, 4) / 3 * found, sizes

    def add(finest: int, turn: Array, carry: tuple[dict, Array]) -> tuple[dict, Array]:
        slopes, sizes = jax.grad(term, has_aux=True)(moved, finest, turn, carry[1])
        return jax.tree.map(jnp.add, carry[0], slopes), sizes

    for way, finest in enumerate(splits):
        is_due = (jnp.sum(split > np.array(splits)) == way) & ~jnp.isnan(value).any()
        start = total, no_sizes(AHEAD * finest)
        total = lax.fori_loop(0, 2 * window.blocks * is_due, functools.partial(add, finest), start)[
            0
        ]
    return total

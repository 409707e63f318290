"""Finer grids and longer series, until a question has its answer or the limits are reached.

JAX cannot reverse such a search, so a derivative makes the last attempt again.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Bool, Float, Int, Scalar

from jaxqueue.errors import ModelError
from jaxqueue.exact.response.grid import Grid, no_sizes
from jaxqueue.exact.response.outline import AHEAD, Outline, Survey
from jaxqueue.exact.response.parts import Parts
from jaxqueue.exact.response.questions import (
    Faults,
    Late,
    Mean,
    Quantile,
    Question,
    Reply,
    extrapolated,
)
from jaxqueue.numerics.control import choose, entry
from jaxqueue.numerics.inversion import MOST_BLOCKS, Window

T = TypeVar("T")

FIRST_SPLIT = 4
# An attempt's work is its split squared, times its blocks of terms.
_MOST_WORK = 4096
_MOST_MOVES = 24
# From a split of 16 on, the finer grids could not mend an error that is this many times too large.
_HOPELESS = 300
# A rough answer may have this many times the promised error, which comes to 3%.
_LEEWAY = {Mean: 300.0, Quantile: 30.0, Late: 3.0}
# A derivative uses no finer split, since each one is slow to compile and it needs fewer digits.
_FINEST_DERIVATIVE = 16
# Rows that run side by side may have this much between them: splits squared, times states.
_ROOM = 2**17
# What a fixed wait, or a derivative, multiplies a row's memory by.
_HEAVIER = 8


class Found(NamedTuple):
    value: Float[Array, "*times"]  # NaN without an answer
    error: Scalar  # as a share of what is allowed
    is_open: Bool[Array, ""]  # whether finer grids might yet give one


class Attempt(NamedTuple):
    split: Int[Array, ""]  # of each of the outline's cells, in the finest of the three grids
    window: Window


class Source(NamedTuple):
    """What gave an answer, and can give its derivative."""

    survey: Survey
    attempt: Attempt
    gain: Scalar  # as in `Reply`


class _Search(NamedTuple):
    found: Found
    attempt: Attempt  # the next, or the one that gave the answer
    early: Scalar  # the latest centre that was too early for a quantile
    late: Scalar
    moves: Int[Array, ""]  # of the window
    gain: Scalar


def answer(
    parts: Parts,
    survey: Survey,
    question: Question,
    wanted: Array,
    splits: tuple[int, ...],
    side_by_side: bool,
) -> Found:
    """For one model. Each of `splits` is compiled, and serves the attempts that are too fine for
    the one before. Under `vmap`, a row pays only for the grids that it needs."""
    states = max(8, len(parts.d0) * len(parts.jobs.exits))
    room = side_by_side * _ROOM // (states * (_HEAVIER if parts.has_fixed_wait else 1))
    fixed = lax.stop_gradient((parts, question, survey))
    shape = question.times.shape if isinstance(question, Late) else ()
    state = _Search(
        Found(jnp.full(shape, jnp.nan), jnp.full((), jnp.nan), jnp.asarray(wanted)),
        Attempt(jnp.full((), FIRST_SPLIT), fixed[1].window(fixed[2].typical)),
        *_no_bracket(),
        moves=jnp.zeros((), int),
        gain=jnp.zeros(()),
    )

    def is_due(finest: int, state: _Search) -> Array:
        return state.found.is_open & (state.attempt.split <= finest)

    def advance(finest: int, state: _Search, fixed: tuple) -> _Search:
        parts, question, survey = fixed
        reply = _reply(finest, parts, question, survey, state.attempt)
        leeway = jnp.where(survey.is_rough, _LEEWAY[type(question)], 1.0)
        return _after(state, reply._replace(grid_error=reply.grid_error / leeway))

    for finest in splits:
        due, step = functools.partial(is_due, finest), functools.partial(advance, finest)
        state = _while_due(due, step, state, fixed, room // finest**2)
    ends = tuple(sorted({min(split, _FINEST_DERIVATIVE) for split in (splits[0], splits[-1])}))
    source = Source(fixed[2], state.attempt, state.gain)
    value = _known(ends, room // _HEAVIER, state.found.value, source, (parts, question))
    return state.found._replace(value=value)


def _reply(finest: int, parts: Parts, question: Question, survey: Survey, at: Attempt) -> Reply:
    outline = Outline.of(parts, survey, question.left_out, at.window.centre)

    def on_grids(function: Callable[[Grid], Any]) -> tuple[Any, Faults]:
        def on_grid(split: Array) -> tuple[Any, Array, Array]:
            grid = Grid.of(parts, outline, split, finest)
            return function(grid), survey.missed(grid.nodes, grid.starts.time_working), grid.area

        found, missed, areas = lax.map(on_grid, at.split // np.array([4, 2, 1]))
        workload = jnp.abs(extrapolated(areas)[0] / survey.area - 1)
        return found, Faults(missed[-1] + question.left_out, workload)

    return question.reply(on_grids, at.window)


def _after(state: _Search, reply: Reply) -> _Search:
    """Move the window, or else refine whichever of the grid and the series is to blame."""
    split, window = state.attempt
    error, stays = reply.grid_error + reply.series_error, reply.centre == window.centre
    is_found = stays & (error <= 1)

    early = jnp.where(reply.centre > window.centre, window.centre, state.early)
    late = jnp.where(reply.centre < window.centre, window.centre, state.late)
    is_between = (early < reply.centre) & (reply.centre < late)
    centre = jnp.where(is_between, reply.centre, jnp.sqrt(early) * jnp.sqrt(late))
    # Windows that overlap and point at each other show that the attempt is too coarse.
    moves = ~stays & jnp.isfinite(reply.centre) & (late > 1.1 * early)

    refines = ~moves & ~is_found
    longer = refines & (2 * reply.series_error > reply.grid_error) & (window.blocks < MOST_BLOCKS)
    finer = refines & ~(2 * reply.grid_error < reply.series_error)
    is_hopeless = refines & (split >= 16) & ~(reply.grid_error < _HOPELESS)
    split, blocks = split * (1 + finer), window.blocks * (1 + longer)
    is_within = (split**2 * blocks <= _MOST_WORK) & (state.moves < _MOST_MOVES) & ~is_hopeless
    value, error = (jnp.where(is_found, number, jnp.nan) for number in (reply.value, error))
    return _Search(
        Found(value, error, is_open=(moves | longer | finer) & is_within),
        Attempt(split, Window(jnp.where(moves, centre, window.centre), blocks, window.damping)),
        *choose(moves, (early, late), _no_bracket()),
        moves=state.moves + moves,
        gain=reply.gain,
    )


def _no_bracket() -> tuple[Array, Array]:
    return jnp.zeros(()), jnp.full((), jnp.inf, float)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _known(splits: tuple[int, ...], room: int, value: Array, source: Source, asked: tuple) -> Array:
    return value


@functools.partial(_known.defjvp, symbolic_zeros=True)
def _known_jvp(splits: tuple[int, ...], room: int, primals: tuple, tangents: tuple) -> tuple:
    changes = jax.tree.leaves(tangents[-1])
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    gradient = _gradient(splits, room, moving, *_last_order(primals))
    value = _known(splits, room, *primals)
    return value, sum((jnp.sum(gradient[i] * changes[i]) for i in moving), jnp.zeros_like(value))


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


class _Sum(NamedTuple):
    """A gradient, as far as it has been summed."""

    left: Int[Array, ""]  # terms
    gradient: dict[int, Array]
    sizes: Array  # as in `Grid.block`


def _gradient(
    splits: tuple[int, ...],
    room: int,
    moving: list[int],
    value: Array,
    source: Source,
    asked: tuple,
) -> dict[int, Array]:
    """By leaf of `asked`. The result is a sum over two grids and over blocks of terms, and each
    term is differentiated alone, which keeps the program and its memory small."""
    leaves, structure = jax.tree.flatten(asked)
    split = jnp.minimum(source.attempt.split, splits[-1])
    fixed = leaves, value, source._replace(attempt=source.attempt._replace(split=split))

    def term(moved: dict, finest: int, state: _Sum, fixed: tuple) -> tuple[Array, Array]:
        leaves, value, (survey, (split, window), gain) = fixed
        changed = [moved.get(i, leaf) for i, leaf in enumerate(leaves)]
        parts, question = jax.tree.unflatten(structure, changed)
        is_coarse, index = jnp.divmod(2 * window.blocks - state.left, window.blocks)
        outline = Outline.of(parts, survey, question.left_out, window.centre)
        grid = Grid.of(parts, outline, split >> is_coarse, finest)
        found, sizes = question.term(grid, window, index, state.sizes, value)
        return gain * jnp.where(is_coarse, -1, 4) / 3 * found, sizes

    def add(finest: int, state: _Sum, fixed: tuple) -> _Sum:
        moved = {i: fixed[0][i] for i in moving}
        found, sizes = jax.grad(term, has_aux=True)(moved, finest, state, fixed)
        return _Sum(state.left - 1, jax.tree.map(jnp.add, state.gradient, found), sizes)

    gradient = {i: jnp.zeros_like(leaves[i]) for i in moving}
    for way, finest in enumerate(splits):
        is_due = (jnp.sum(split > np.array(splits)) == way) & ~jnp.isnan(value).any()
        state = _Sum(2 * source.attempt.window.blocks * is_due, gradient, no_sizes(AHEAD * finest))
        step = functools.partial(add, finest)
        state = _while_due(lambda state: state.left > 0, step, state, fixed, room // finest**2)
        gradient = state.gradient
    return gradient


def _while_due(
    is_due: Callable[[T], Array], step: Callable[[T, Any], T], state: T, fixed: Any, together: int
) -> T:
    """`step(state, fixed)` while it is due. The functions may close over no traced value.

    Under `vmap`, up to `together` of the rows that are due take each step side by side, which
    suits a GPU. On a CPU they take turns, since a row alone can skip the padding of its grids.
    """
    step = jax.jit(step)  # so that a rule for `vmap` does not trace it again

    def alone(state: T, fixed: Any) -> T:
        return lax.while_loop(is_due, lambda state: step(state, fixed), state)

    if together <= 1:
        return sequential_vmap(alone)(state, fixed)
    batched = custom_vmap(alone)

    @batched.def_vmap
    def in_groups(size: int, has_rows: list, *arguments: Any) -> tuple[T, Any]:
        def with_rows(leaf: Array, has_rows: bool) -> Array:
            return leaf if has_rows else lax.broadcast(leaf, (size,))

        state, fixed = jax.tree.map(with_rows, list(arguments), list(has_rows))

        def advance(state: T) -> T:
            due, rows = lax.top_k(jax.vmap(is_due)(state).astype(np.float32), min(size, together))
            # Any room that is left repeats a row that is due, and so needs no further turns.
            rows = jnp.where(due > 0, rows, rows[0])
            stepped = jax.vmap(step)(*entry((state, fixed), rows))
            return jax.tree.map(lambda old, new: old.at[rows].set(new), state, stepped)

        state = lax.while_loop(lambda state: jax.vmap(is_due)(state).any(), advance, state)
        return state, jax.tree.map(lambda _: True, state)

    return batched(state, fixed)

"""Finer grids and longer series, until a question has its answer or the limits are reached."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, Scalar

from jaxqueue.exact.response.grid import Grid
from jaxqueue.exact.response.outline import Outline, Survey
from jaxqueue.exact.response.parts import Parts
from jaxqueue.exact.response.questions import Faults, Late, Question, Reply, extrapolated
from jaxqueue.numerics.control import choose
from jaxqueue.numerics.inversion import MOST_BLOCKS, Window

FIRST_SPLIT = 4
# An attempt's work is its split squared, times its blocks of terms.
_MOST_WORK = 4096
_MOST_MOVES = 24
# From a split of 16 on, the finer grids could not mend an error that is this many times too large.
_HOPELESS = 300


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


def search(
    splits: tuple[int, ...], parts: Parts, survey: Survey, question: Question, wanted: Array
) -> tuple:
    """What was `Found`, and its `Source`.

    Each of `splits` is compiled, and serves the attempts that are too fine for the one before.
    """

    def is_due(finest: int, state: _Search) -> Array:
        return state.found.is_open & (state.attempt.split <= finest)

    def advance(finest: int, state: _Search) -> _Search:
        return _after(state, _reply(finest, parts, question, survey, state.attempt))

    nothing = jnp.full((), jnp.nan)
    shape = question.times.shape if isinstance(question, Late) else ()
    state = _Search(
        Found(jnp.full(shape, jnp.nan), nothing, jnp.asarray(wanted)),
        Attempt(jnp.full((), FIRST_SPLIT), question.window(survey.typical)),
        *_no_bracket(),
        moves=jnp.zeros((), int),
        gain=jnp.zeros(()),
    )
    for finest in splits:
        due, step = functools.partial(is_due, finest), functools.partial(advance, finest)
        state = lax.while_loop(due, step, state)
    return state.found, Source(survey, state.attempt, state.gain)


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

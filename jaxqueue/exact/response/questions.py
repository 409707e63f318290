"""What can be asked of three grids, each twice as fine as the last, and how well they answer."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Scalar

from jaxqueue.exact.response.grid import Grid, Tail
from jaxqueue.exact.response.outline import MEAN_SLACK, rounded
from jaxqueue.numerics.control import choose, entry
from jaxqueue.numerics.inversion import (
    BLOCK,
    DAMPING,
    WINDOW,
    Window,
    allowed_error,
    centre_of,
    truncation_error,
)

# The relative errors that are promised.
MEAN_ERROR, QUANTILE_ERROR = 1e-4, 1e-3
# The share of jobs that may start above the grid, and for a quantile the share of its tail.
_LEFT_OUT, _TAIL_LEFT_OUT = 1e-9, 1e-4
# The relative error that a tail allows in the grids' mean workload.
_WORKLOAD_ERROR = 1e-3
# The rounding error of a transform.
_ROUNDING = 1e-14
# Far in the tail the series folds little back, and less damping magnifies rounding less.
_FAR_TAIL, _FAR_DAMPING = 1e-7, 8.0
# A quantile's window has this many places in an octave.
_CENTRES = 16


class Faults(NamedTuple):
    """How far the grids are from the workload's exact distribution."""

    missed: Scalar  # the share of jobs that start where the finest grid does not see them
    workload: Scalar  # the relative error of the mean workload


# Applies a function to each of the three grids, and stacks the results.
OnGrids = Callable[[Callable[[Grid], Any]], tuple[Any, Faults]]


class Reply(NamedTuple):
    """Its errors are estimates, as multiples of what is allowed."""

    value: Float[Array, "*times"]
    grid_error: Scalar
    series_error: Scalar
    centre: Scalar  # where the window ought to be
    gain: Scalar  # how far the value moves with the grids' result


class Mean(NamedTuple):
    @property
    def left_out(self) -> Array:
        return jnp.asarray(_LEFT_OUT)

    def window(self, typical: Array) -> Window:
        return Window(jnp.full_like(typical, jnp.inf), jnp.ones((), int), jnp.asarray(DAMPING))

    def reply(self, on_grids: OnGrids, window: Window) -> Reply:
        means, faults = on_grids(Grid.mean)
        value, error = extrapolated(means)
        error = (error / jnp.abs(value) + MEAN_SLACK * faults.missed + faults.workload) / MEAN_ERROR
        return Reply(value, error, jnp.zeros(()), window.centre, jnp.ones(()))

    def term(self, grid: Grid, window: Window, index: Array, sizes: Array, _: Array) -> tuple:
        return grid.mean(), sizes


class Late(NamedTuple):
    """P(R > t) at positive times that fit in one window."""

    times: Float[Array, "times"]

    @property
    def left_out(self) -> Array:
        return jnp.asarray(_LEFT_OUT)

    def window(self, _: Array) -> Window:
        return Window(centre_of(self.times), jnp.ones((), int), jnp.asarray(DAMPING))

    def reply(self, on_grids: OnGrids, window: Window) -> Reply:
        tails, faults = on_grids(lambda grid: grid.tail(window))
        value, *errors = jax.vmap(functools.partial(_tail, tails, faults, window))(self.times)
        grid_error, series_error = (jnp.max(error / allowed_error(value)) for error in errors)
        grid_error += faults.workload / _WORKLOAD_ERROR
        value = jnp.clip(value, 0.0, 1.0)
        return Reply(value, grid_error, series_error, window.centre, jnp.ones(()))

    def term(self, grid: Grid, window: Window, index: Array, sizes: Array, _: Array) -> tuple:
        return _term(grid, window, index, sizes, self.times.reshape(()))


class Quantile(NamedTuple):
    """For a share strictly between zero and one."""

    share: Scalar

    @property
    def left_out(self) -> Array:
        return jnp.minimum(_LEFT_OUT, _TAIL_LEFT_OUT * (1 - self.share))

    def window(self, typical: Array) -> Window:
        # What the series folds back must stay small beside a small share.
        damping = DAMPING - jnp.log(jnp.minimum(2 * self.share, 1.0))
        damping = jnp.where(1 - self.share < _FAR_TAIL, _FAR_DAMPING, damping)
        centre = typical * (0.5 - jnp.log1p(-self.share) / 2)
        return Window(rounded(centre, _CENTRES), jnp.ones((), int), damping)

    def reply(self, on_grids: OnGrids, window: Window) -> Reply:
        tails, faults = on_grids(lambda grid: grid.tail(window))
        tail = functools.partial(_tail, tails, faults, window)
        target = 1 - self.share
        low, high = window.centre / WINDOW, window.centre * WINDOW

        def halve(bracket: tuple[Array, Array], _: None) -> tuple:
            middle = (bracket[0] + bracket[1]) / 2
            is_early = tail(middle)[0] > target
            return choose(is_early, (middle, bracket[1]), (bracket[0], middle)), None

        before, after = lax.scan(halve, (low, high), length=48)[0]
        t = (before + after) / 2
        (value, *errors), (slope, *_) = jax.jvp(tail, (t,), (t,))
        fall = jnp.maximum(-slope, 1e-300)
        errors[1] += jnp.abs(value - target)
        # The logarithm of a tail is nearly straight, so it points to a root outside the window.
        onward = jnp.log(jnp.maximum(value, 1e-300) / target) * jnp.abs(value) / fall
        onward = jnp.where(after == high, jnp.clip(onward, 0.0, 7.0), jnp.clip(onward, -0.75, 0.0))
        moved = rounded(t * (1 + onward), _CENTRES)
        centre = jnp.where((before == low) | (after == high), moved, window.centre)
        grid_error, series_error = (error / fall / QUANTILE_ERROR for error in errors)
        grid_error += faults.workload / jnp.minimum(_WORKLOAD_ERROR, self.share / 100)
        return Reply(t, grid_error, series_error, centre, t / fall)

    def term(self, grid: Grid, window: Window, index: Array, sizes: Array, t: Array) -> tuple:
        tail, sizes = _term(grid, window, index, sizes, t)
        return tail + (index == 0) * self.share, sizes


# `term` gives one block's share of one grid's result, for derivatives, and the `sizes` of
# `Grid.block`. Its last argument is the answer.
Question = Mean | Late | Quantile


def _tail(tails: Tail, faults: Faults, window: Window, t: Array) -> tuple[Array, Array, Array]:
    """P(R > t) in the window, with the errors of the grids and of the series."""
    sums, errors = extrapolated(jax.vmap(lambda tail: tail.at(window, t))(tails))
    folded = jnp.exp(-window.damping) * jnp.abs(sums[0])
    rounding = _ROUNDING * jnp.exp(window.damping / 2 * t / window.centre)
    series_error = truncation_error(sums) + folded + entry(tails, -1).hidden(window, t)
    return sums[0], errors[0] + faults.missed + rounding, series_error


def _term(grid: Grid, window: Window, index: Array, sizes: Array, t: Array) -> tuple[Array, Array]:
    transforms, sizes = grid.block(window, index, sizes)
    return window.invert(transforms, t, index * BLOCK)[0] + (index == 0) * grid.lone.after(t), sizes


def extrapolated(values: Array) -> tuple[Array, Array]:
    """The limit of three grids whose errors fall as h², and its error.

    Two extrapolations can agree by chance, so a share of the last change counts as well.
    """
    changes = jnp.diff(values, axis=0)
    coarse, fine = values[1:] + changes / 3
    return fine, jnp.maximum(2 * jnp.abs(fine - coarse), jnp.abs(changes[1]) / 8)

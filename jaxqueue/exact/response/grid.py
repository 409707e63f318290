"""The response time on one grid: the mean, over where jobs start, of the time that they need."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from jaxqueue.exact.response.lone import Lone
from jaxqueue.exact.response.matrices import Pair, geometric, times
from jaxqueue.exact.response.outline import Outline
from jaxqueue.exact.response.parts import Cells, Parts, pile_up
from jaxqueue.exact.response.plane import Plane
from jaxqueue.exact.response.starts import Starts, starts_on
from jaxqueue.exact.response.wavefront import Lines, solve
from jaxqueue.numerics.algebra import transposed
from jaxqueue.numerics.inversion import BLOCK, MOST_BLOCKS, Window

# Starts cost little, so they get this many cells for each of the plane's.
_FINER = 4
_TINY = 1e-30


class Tail(NamedTuple):
    """P(R > t) for the times in a window."""

    transforms: Complex[Array, "terms"]  # without the lone jobs
    lone: Lone

    def at(self, window: Window, t: Array) -> Array:
        """From each of the series of `Window.invert`."""
        return window.invert(self.transforms, t) + self.lone.after(t)


class Grid(NamedTuple):
    parts: Parts
    plane: Plane
    starts: Starts
    nodes: Float[Array, "bounds"]  # the bounds of the cells of `starts`
    drains: Float[Array, "bounds"]  # G at each
    asleep: Cells  # those cells, but empty above the threshold

    @classmethod
    def of(cls, parts: Parts, outline: Outline, split: Array, finest: int) -> "Grid":
        """With the outline's cells cut in `split`, and padded to the shapes of `finest`."""
        nodes, sleeps = outline.ahead(_FINER * split, _FINER * finest)
        return cls(
            parts,
            Plane.of(parts, outline, split, finest),
            starts_on(parts, nodes, sleeps),
            nodes,
            parts.drain(nodes)[0],
            Cells.of(parts.jobs, jnp.where(sleeps, jnp.diff(nodes), 0.0)).in_turn,
        )

    @property
    def area(self) -> Array:
        """The mean workload over the arrival rate."""
        middles = (self.nodes[1:] + self.nodes[:-1]) / 2
        return middles @ (self.starts.time_working + self.starts.time_waiting)

    def mean(self) -> Array:
        """Minus the transform's slope at zero, from a tiny imaginary step."""
        step, durations = _TINY / lax.stop_gradient(self.drains[-1]), self.plane.durations
        s, discount = 1j * step[None], Pair(jnp.ones_like(durations), -step * durations)
        lines = solve(self.parts, self.plane, s, discount, discount)
        return -self._averaged(lines, s, _straight)[0].imag / step

    @property
    def lone(self) -> Lone:
        return Lone.of(self.drains, self.starts.alone, _FINER)

    def tail(self, window: Window) -> Tail:
        def add(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            terms, sizes = self.block(window, index, carry[1])
            return carry[0].at[index].set(terms), sizes

        start = jnp.zeros((MOST_BLOCKS, BLOCK), complex), no_sizes(self.drains.size // _FINER)
        return Tail(lax.fori_loop(0, window.blocks, add, start)[0].ravel(), self.lone)

    def block(self, window: Window, index: Array, sizes: Array) -> tuple[Array, Array]:
        """A block of `Tail.transforms`. Block zero finds the `sizes` that the others need."""
        s, durations = window.points(index * BLOCK + np.arange(BLOCK)), self.plane.durations
        lines = solve(self.parts, self.plane, s, *_first_and_ratio(s, durations))
        found = lax.stop_gradient(jnp.stack([_size(line) for line in jax.tree.leaves(lines)]))
        sizes = jnp.where(index == 0, sizes.at[: len(found)].set(found), sizes)
        extras = jax.tree.unflatten(jax.tree.structure(lines), sizes[: len(found)])
        whole = self._averaged(lines, s, functools.partial(_shifted, s), extras)
        return (1 - whole) / s - self.lone.transform(s, _discounts(s, self.drains)), sizes

    def _averaged(self, lines: Lines, s: Array, between: Callable, *extras: Lines) -> Array:
        """The transform of the response time. `between(line, shares, *extras)` interpolates."""
        # A working job's transform has a kink at each edge, but is smooth in G.
        corners = self.drains[::_FINER, None]
        spans = jnp.diff(corners, axis=0)
        middles = ((self.drains[1:] + self.drains[:-1]) / 2).reshape(-1, _FINER)
        by_time = (middles - corners[:-1]) / jnp.where(spans > 0, spans, 1.0)
        by_work = jnp.asarray((np.arange(_FINER) + 0.5) / _FINER)
        shares = Lines(by_time, None if lines.waking is None else by_work, by_work)
        found = jax.tree.map(between, lines, shares, *extras)

        total = times(self.starts.working, found.working)[0, 0]
        if self.starts.waking is not None:
            total += times(self.starts.waking, found.waking)[0, 0]
        total += jnp.sum(self._until_passing(s) * found.passing, axis=(0, 1))
        return jnp.sum(total, axis=-1)

    def _until_passing(self, s: Array) -> Array:
        """For the jobs that start asleep in each cell, the transform of the time until one passes
        the threshold, by its state and phase."""
        again = self.parts.asleep(s)

        def down(flow: Array, item: tuple[Cells, Array]) -> tuple[Array, Array]:
            middle = pile_up(flow, item[0], again)[0]
            return 2 * middle - flow, times(item[1], jnp.moveaxis(middle, 2, 0))[0]

        first = transposed(again)[:, None] * self.parts.jobs.initial[:, None, None]
        items = self.asleep, jnp.moveaxis(self.starts.asleep, -1, 0)
        return jnp.moveaxis(lax.scan(down, first, items, reverse=True)[1], 0, -1)


def no_sizes(cells: int) -> Array:
    """What block zero may be given, on a grid with this many cells in x."""
    return jnp.zeros((len(Lines._fields), cells + 1))


def _first_and_ratio(s: Array, t: Array) -> tuple[Pair, Pair]:
    """exp(-st) at the first of some evenly spaced s, and what leads from each to the next."""
    size, angle, turn = jnp.exp(-s[0].real * t), -s[0].imag * t, (s[0] - s[1]).imag * t
    first = Pair(size * jnp.cos(angle), size * jnp.sin(angle))
    # Without the barrier, XLA would work these out again for every s.
    return lax.optimization_barrier((first, Pair(jnp.cos(turn), jnp.sin(turn))))


def _discounts(s: Array, t: Array) -> Array:
    return geometric(*_first_and_ratio(s, t), len(s)).whole


def _straight(line: Array, shares: Array) -> Array:
    """The line at these shares of the way across each of its cells."""
    found = line[..., :-1, None] * (1 - shares) + line[..., 1:, None] * shares
    return found.reshape(*line.shape[:-1], -1)


def _size(line: Array) -> Array:
    """The logarithm of the transform at its first s, which is real."""
    return jnp.log(jnp.maximum(jnp.mean(jnp.abs(line[:, :, 0].real), axis=(0, 1)), 1e-100))


def _shifted(s: Array, line: Array, shares: Array, size: Array) -> Array:
    """`_straight` for a transform that oscillates. The distribution at each end of a cell is first
    shifted in time to where it would be, as far as the change in `_size` says."""
    gaps = -jnp.diff(size)[:, None] / s[0].real
    lower = line[..., :-1, None] * (1 - shares) * _discounts(s, gaps * shares)
    upper = line[..., 1:, None] * shares * _discounts(s, gaps * (shares - 1))
    return (lower + upper).reshape(*line.shape[:-1], -1)

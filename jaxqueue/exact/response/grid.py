"""The response time on one grid: the mean, over where jobs start, of the time that they need."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float, Int, Scalar

from jaxqueue.exact.response.matrices import Pair, geometric, times
from jaxqueue.exact.response.outline import Outline
from jaxqueue.exact.response.parts import Cells, Parts, pile_up
from jaxqueue.exact.response.plane import Lines, Plane, at_points, solve
from jaxqueue.exact.response.starts import Starts, starts_on
from jaxqueue.exact.response.waits import Behind, Wait, mean_over
from jaxqueue.numerics.algebra import transposed
from jaxqueue.numerics.inversion import BLOCK, MOST_BLOCKS, Window

# Starts cost little, so they get this many cells for each of the plane's.
_FINER = 4
_BY_WORK = (np.arange(_FINER) + 0.5) / _FINER
_TINY = 1e-30
# The rows of `sizes`: one for each of the `Lines`, and then those of the fixed waits.
_LINES, _WAITS = len(Lines._fields), 2


class Lone(NamedTuple):
    """The jobs that no other disturbs. One that starts at z takes G(z), after any fixed wait.

    Their density jumps wherever the speed does, and a Fourier series is slow to follow a jump. So
    they are taken out of the transform, and added back in time. The density is linear in a cell.
    """

    bounds: Float[Array, "bounds"]
    waits: Float[Array, "kinds 1"]
    shares: Float[Array, "kinds bounds-1"]
    # Across a cell, the density runs from share - tilt to share + tilt.
    tilts: Float[Array, "kinds bounds-1"]

    @classmethod
    def of(cls, bounds: Array, waits: Array, shares: Array) -> "Lone":
        """Within each cell of the plane the density is smooth."""
        tilts = jnp.asarray(jnp.gradient(shares.reshape(-1, _FINER), axis=1)) / 2
        return cls(bounds, waits[:, None], shares, tilts.reshape(shares.shape))

    def after(self, t: Array) -> Array:
        """The share that takes longer than t."""
        t, spans = t - self.waits, jnp.diff(self.bounds)
        inside = (self.bounds[:-1] <= t) & (t < self.bounds[1:])
        left = (self.bounds[1:] - t) / jnp.where(inside, spans, 1.0)
        left = jnp.where(inside, left, 1.0 * (t < self.bounds[1:]))
        return jnp.sum(left * (self.shares + (1 - left) * self.tilts))

    def transform(self, s: Array) -> Array:
        """Of `after`."""
        discounts = _discounts(s, self.bounds)
        half = s[:, None] * jnp.diff(self.bounds) / 2
        mean = (discounts[:, 1:] + discounts[:, :-1]) / 2
        is_thin = jnp.abs(half.real) + jnp.abs(half.imag) < 1e-3
        inverse = 1 / jnp.where(is_thin, 1.0, half)
        flat = jnp.where(is_thin, mean * (1 - half**2 / 3), -jnp.diff(discounts) / 2 * inverse)
        tilted = jnp.where(is_thin, -mean * half / 3, (flat - mean) * inverse)
        served = jnp.sum(flat * self.shares[:, None] + tilted * self.tilts[:, None], axis=-1)
        return (jnp.sum(self.shares) - jnp.sum(served * jnp.exp(-s * self.waits), axis=0)) / s


class Crowd(NamedTuple):
    """Jobs that end just after a fixed wait, and are not known to take what `Lone` gives them.

    If they end closer together than a series can resolve, all its sums are wrong alike.
    """

    wait: Scalar
    times: Float[Array, " cells"]  # how long after it, roughly
    shares: Float[Array, " cells"]

    def hidden(self, t: Array, resolution: Array) -> Array:
        """By how much they may put P(R > t) out."""
        narrow = jnp.sum(jnp.where(2 * self.times < resolution, self.shares, 0.0))
        is_near = (t > self.wait - resolution) & (t < self.wait + 2 * resolution)
        return jnp.where(is_near & (4 * narrow > jnp.sum(self.shares)), narrow, 0.0)


class Tail(NamedTuple):
    """P(R > t) for the times in a window."""

    transforms: Complex[Array, "terms"]  # without the lone jobs
    lone: Lone
    crowds: list[Crowd]

    def hidden(self, window: Window, t: Array) -> Array | float:
        """An error that the series cannot show."""
        resolution = window.centre / (BLOCK * window.blocks)
        return sum(crowd.hidden(t, resolution) for crowd in self.crowds)

    def at(self, window: Window, t: Array) -> Array:
        """From each of the series of `Window.invert`."""
        return window.invert(self.transforms, t) + self.lone.after(t)


class Grid(NamedTuple):
    parts: Parts
    split: Int[Array, ""]
    plane: Plane
    starts: Starts
    nodes: Float[Array, "bounds"]  # the bounds of the cells of `starts`
    drains: Float[Array, "bounds"]  # G at each
    asleep: Cells  # those cells, but empty above the threshold
    timer: Wait | None
    wake_time: Wait | None  # if it is fixed
    behind: Behind | None  # if there is either

    @classmethod
    def of(cls, parts: Parts, outline: Outline, split: Array, finest: int) -> "Grid":
        """With the outline's cells cut in `split`, and padded to the shapes of `finest`."""
        parts = parts.softened(outline.shortest_phase / split**2)
        nodes, sleeps = outline.ahead(_FINER * split, _FINER * finest)
        waits = Wait.of(parts.timer, split, finest), Wait.of(parts.wake_time, split, finest)
        return cls(
            parts,
            split,
            Plane.of(parts, outline, split, finest),
            starts_on(parts, nodes, sleeps, *waits),
            nodes,
            parts.drain(nodes)[0],
            Cells.of(parts.jobs, jnp.where(sleeps, jnp.diff(nodes), 0.0)).in_turn,
            *waits,
            Behind.of(parts, outline, waits, split, finest) if parts.has_fixed_wait else None,
        )

    @property
    def area(self) -> Array:
        """The mean workload over the arrival rate."""
        middles = (self.nodes[1:] + self.nodes[:-1]) / 2
        return middles @ (self.starts.time_working + self.starts.time_waiting)

    def mean(self) -> Array:
        """Minus the transform's derivative at zero, from a tiny imaginary step."""
        durations = self.plane.durations
        step = _TINY / lax.stop_gradient(self.drains[-1])
        s = 1j * step[None]
        discount = Pair(jnp.ones_like(durations), -step * durations)
        lines, whole = solve(self.parts, self.plane, s, discount, discount)
        sizes = no_sizes(self.drains.size // _FINER)[_LINES:]
        lines, waiting, _ = self._in_fixed_waits(lines, whole, s, sizes)
        return -(self._averaged(lines, s, _straight) + waiting)[0].imag / step

    def _openers(self) -> list[tuple[Array, Array, Array]]:
        """For each fixed wait, the jobs that begin it and then wait until work starts: for how
        long, and their shares. Then how many more come in its first span than in its second."""

        def in_burst(wait: Wait, starts: Array) -> Array:
            by_span = jnp.sum(starts[:-1].reshape(wait.padded_spans, -1), axis=1)
            return jnp.maximum(by_span[wait.spans - 1] - by_span[wait.spans - 2], 0.0)

        starts, found = self.starts, []
        length = jnp.zeros(())
        if self.wake_time is not None and starts.waking is not None:
            length = self.wake_time.length
            found.append((length, starts.waking[-1], in_burst(self.wake_time, starts.waking)))
        if self.behind is not None and self.timer is not None:
            shares = starts.asleep[-1] * _straight(self.behind.outlasts_timer, _BY_WORK)
            outlasting = jnp.sum(shares) / (jnp.sum(starts.asleep[-1]) + _TINY)
            more = outlasting * in_burst(self.timer, starts.asleep)
            found.append((length + self.timer.length, shares, more))
        return found

    @property
    def lone(self) -> Lone:
        kinds = [(jnp.zeros(()), self.starts.working)]
        if self.parts.stages is None:
            kinds += [(wait, shares) for wait, shares, _ in self._openers()]
        waits, shares = map(jnp.stack, zip(*kinds, strict=True))
        return Lone.of(self.drains, waits, jnp.sum(shares * self.starts.quiet, axis=1))

    @property
    def crowds(self) -> list[Crowd]:
        stages, crowds = self.parts.stages, []
        fastest = jnp.max(jnp.sum(self.parts.d1, axis=1))
        for wait, openers, more in self._openers():
            times, shares = self.drains[1:], jnp.sum(openers, axis=0)
            disturbed = jnp.minimum(fastest * wait, 1.0)
            if stages is not None:
                variance = 2 * stages.initial @ stages.remaining_square - stages.mean**2
                wait += stages.mean
                times += jnp.sqrt(variance)
                disturbed = jnp.ones(())
            crowds.append(Crowd(wait, times, shares * (disturbed + more / (shares.sum() + _TINY))))
        return crowds

    def tail(self, window: Window) -> Tail:
        def add(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            terms, sizes = self.block(window, index, carry[1])
            return carry[0].at[index].set(terms), sizes

        start = jnp.zeros((MOST_BLOCKS, BLOCK), complex), no_sizes(self.drains.size // _FINER)
        transforms = lax.fori_loop(0, window.blocks, add, start)[0].ravel()
        return Tail(transforms, self.lone, self.crowds)

    def block(self, window: Window, index: Array, sizes: Array) -> tuple[Array, Array]:
        """A block of `Tail.transforms`. Block zero finds the `sizes` that the others need."""
        s = window.points(index * BLOCK + np.arange(BLOCK))
        lines, whole = solve(self.parts, self.plane, s, *_first_and_ratio(s, self.plane.durations))
        lines, waiting, of_waits = self._in_fixed_waits(lines, whole, s, sizes[_LINES:])
        found = jnp.stack([_size(line[:, :, 0]) for line in jax.tree.leaves(lines)])
        sizes = jnp.where(index == 0, sizes.at[: len(found)].set(found), sizes)
        extras = jax.tree.unflatten(jax.tree.structure(lines), sizes[: len(found)])
        transform = self._averaged(lines, s, functools.partial(_shifted, s), extras) + waiting
        return (1 - transform) / s - self.lone.transform(s), sizes.at[_LINES:].set(of_waits)

    @property
    def _by_time(self) -> Array:
        """How far across its cell of the plane each cell of `starts` lies, in G. A working job's
        transform has a kink at each edge, but is smooth in G."""
        corners = self.drains[::_FINER, None]
        spans = jnp.diff(corners, axis=0)
        middles = ((self.drains[1:] + self.drains[:-1]) / 2).reshape(-1, _FINER)
        return (middles - corners[:-1]) / jnp.where(spans > 0, spans, 1.0)

    def _averaged(self, lines: Lines, s: Array, between: Callable, *extras: Lines) -> Array:
        """The transform of the response time, from the jobs that start in no fixed wait.

        `between(line, shares, *extras)` interpolates.
        """
        by_work = jnp.asarray(_BY_WORK)
        shares = Lines(self._by_time, None if lines.waking is None else by_work, by_work)
        found = jax.tree.map(between, lines, shares, *extras)
        total = times(self.starts.working[None], found.working)[0, 0]
        if self.starts.waking is not None and found.waking is not None:
            total += times(self.starts.waking[None], found.waking)[0, 0]
        if self.timer is None:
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
        items = self.asleep, self.starts.asleep.T[:, None]
        return jnp.moveaxis(lax.scan(down, first, items, reverse=True)[1], 0, -1)

    def _in_fixed_waits(
        self, lines: Lines, whole: Pair | None, s: Array, sizes: Array
    ) -> tuple[Lines, Array | float, Array]:
        """The lines with any fixed wake time in `passing`, the transform from the jobs that start
        in a fixed wait, and the sizes of those waits. A plane is large, so the s take turns."""
        behind, timer, wake_time = self.behind, self.timer, self.wake_time
        if behind is None or whole is None:
            return lines, 0.0, sizes

        @jax.checkpoint
        def at_one(sizes: Array, item: tuple) -> tuple[Array, tuple[Array, Array]]:
            term, s, passing = item
            value = at_points(whole, term, self.split)
            total = jnp.zeros((), complex)
            if wake_time is not None and self.starts.waking is not None:
                discounts = wake_time.discounts(s)
                line = discounts[:, None, None] * mean_over(behind.during_waking, value)
                total, size = self._over_wait(self.starts.waking, line, s, sizes[0])
                sizes = sizes.at[0].set(size)
                value = discounts[-1] * behind.woken(value)
                passing = behind.passing(value)
            if timer is not None:
                # A path that is still asleep when the timer expires trades one future for another.
                asleep = behind.without_timer(self.parts, s, passing)
                gain = mean_over(behind.during_timer, behind.below_threshold * value - asleep)
                line = asleep[:, 0] + timer.discounts(s)[:, None, None] * gain
                found, size = self._over_wait(self.starts.asleep, line, s, sizes[1])
                sizes = sizes.at[1].set(size)
                total += found
            return sizes, (passing, total)

        items = np.arange(len(s)), s, jnp.moveaxis(lines.passing, 2, 0)
        sizes, (passing, total) = lax.scan(at_one, sizes, items)
        return lines._replace(passing=jnp.moveaxis(passing, 0, 2)), total, sizes

    def _over_wait(self, starts: Array, line: Array, s: Array, size: Array) -> tuple[Array, Array]:
        """The mean of a line over where jobs start, both by moment and state. It interpolates as
        `_shifted` does, and finds the size at the one s that is real."""
        size = jnp.where(s.imag == 0, _size(jnp.sum(starts, axis=-1, keepdims=True) * line), size)
        gaps = -jnp.diff(size)[:, None] / jnp.where(s.real > 0, s.real, 1.0)
        shares = self._by_time
        starts = starts.reshape(*line.shape[:2], -1, _FINER)
        lower = jnp.sum(starts * line[..., :-1, None], axis=(0, 1)) * (1 - shares)
        upper = jnp.sum(starts * line[..., 1:, None], axis=(0, 1)) * shares
        found = lower * jnp.exp(-s * gaps * shares) + upper * jnp.exp(s * gaps * (1 - shares))
        return jnp.sum(found), size


def no_sizes(cells: int) -> Array:
    """What block zero may be given, on a grid with this many cells in x."""
    return jnp.zeros((_LINES + _WAITS, cells + 1))


def _first_and_ratio(s: Array, t: Array) -> tuple[Pair, Pair]:
    """exp(-st) at the first of some evenly spaced s, and what leads from each to the next."""
    size, angle, turn = jnp.exp(-s[0].real * t), -s[0].imag * t, (s[0] - s[1]).imag * t
    first = Pair(size * jnp.cos(angle), size * jnp.sin(angle))
    # Without the barrier, XLA would work these out again for every s.
    return lax.optimization_barrier((first, Pair(jnp.cos(turn), jnp.sin(turn))))


def _discounts(s: Array, t: Array) -> Array:
    return geometric(*_first_and_ratio(s, t), len(s)).whole


def _straight(line: Array, shares: Array | np.ndarray) -> Array:
    """The line at these shares of the way across each of its cells."""
    found = line[..., :-1, None] * (1 - shares) + line[..., 1:, None] * shares
    return found.reshape(*line.shape[:-1], -1)


def _size(line: Array) -> Array:
    """The logarithm of a transform at a real s, along x. It has no derivative."""
    mean = jnp.mean(jnp.abs(lax.stop_gradient(line.real)), axis=(0, 1))
    return jnp.log(jnp.maximum(mean, 1e-100))


def _shifted(s: Array, line: Array, shares: Array, size: Array) -> Array:
    """`_straight` for a transform that oscillates. The distribution at each end of a cell is first
    shifted in time to where it would be, as far as the change in `_size` says."""
    gaps = -jnp.diff(size)[:, None] / s[0].real
    lower = line[..., :-1, None] * (1 - shares) * _discounts(s, gaps * shares)
    upper = line[..., 1:, None] * shares * _discounts(s, gaps * (shares - 1))
    return (lower + upper).reshape(*line.shape[:-1], -1)

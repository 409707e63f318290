"""The workload's tails on the plain path: the upward pass of `ascent`, in lanes.

The rows of a batch share their edges but not their thresholds, so a threshold cannot be made an
edge. The pass is linear, and what the threshold's step adds to it is worked out beforehand.
Whatever lies beyond the reach of the fixed doublings comes out as NaN.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqueue.exact.cycle import sleep
from jaxqueue.exact.plain_queue import DOUBLINGS, PlainQueue
from jaxqueue.exact.quantiles import Local
from jaxqueue.exact.queue import Step
from jaxqueue.numerics.algebra import product
from jaxqueue.numerics.blocks import Blocks, radii
from jaxqueue.numerics.control import entry
from jaxqueue.numerics.precision import Real


class Tails(NamedTuple):
    """Masses are in units of the atom at zero."""

    threshold: Array
    rows: Array  # g or f at the start of each step
    earlier: Array  # the active mass below each step
    later: Array  # and above it
    woken: Array  # f just above the threshold
    beside: Array  # the masses of the threshold's step below it and above it
    total: Array


def ascend(queue: PlainQueue, threshold: Array) -> Tails:
    target, asleep = queue.locate(threshold), sleep(queue, threshold)
    start, end = _ends(queue, target, threshold)
    nothing = jnp.zeros_like(asleep.overshoot * queue.speeds[-1] * queue.rate)
    parts = _Parts.of(queue, target, start, threshold, end)
    added, added_masses = parts.climbed(queue, nothing, 1.0, asleep.overshoot, 0.0)[1:]

    def up(lower: tuple, index: Array, step: Step, blocks: Blocks) -> tuple:
        row, mass = _climb(queue, step, blocks, lower[0], index < target)
        wakes = index == target
        return ((row + wakes * added, mass + wakes * sum(added_masses)),) * 2

    rows, masses = queue.walk_up(up, (nothing, nothing[0]))[1]
    rows = jnp.concatenate([nothing[None], rows])
    first = queue.take(rows, target)
    woken, row, (under, over) = parts.climbed(queue, first, 1.0, asleep.overshoot, 0.0)
    is_top = target == len(masses)
    beside = jnp.stack([under, over + is_top * _mass_above(queue, row)])
    top = jnp.where(is_top, beside[0] + beside[1], _mass_above(queue, rows[-1]))
    masses, zero = jnp.concatenate([masses, top[None]]), jnp.zeros_like(top[None])
    # Each sum runs from its own end, so that a small tail keeps its digits.
    earlier = queue.running_sums(queue.scaled(jnp.concatenate([zero, masses]))).value
    later = queue.running_sums(queue.scaled(jnp.concatenate([zero, masses[:0:-1]]))).value[::-1]
    total = asleep.length * queue.rate + earlier[-1]
    return Tails(threshold, rows, earlier[:-1], later, woken, beside, total)


def local(queue: PlainQueue, tails: Tails, x: Array) -> Local:
    """The distribution at a level of zero or more."""
    index, threshold = queue.locate(x), tails.threshold
    start, end = _ends(queue, index, x)
    below, shares_step = x <= threshold, index == queue.locate(threshold)
    # In the threshold's step, the stretch that holds x ends or starts at the threshold.
    just_below, just_above = shares_step & below, shares_step & ~below
    start, end = jnp.where(just_above, threshold, start), jnp.where(just_below, threshold, end)
    first = jnp.where(just_above, tails.woken, queue.take(tails.rows, index))
    parts = _Parts.of(queue, index, start, x, end)
    row, _, (under, over) = parts.climbed(queue, first, below, 0.0, below)
    over += ((index == len(queue.starts) - 1) & ~below) * _mass_above(queue, row)

    # Asleep, the workload passes through the renewal points of the job sizes: (3.4).
    reached = jnp.minimum(x, threshold)
    both = jax.vmap(queue.renewals)(jnp.stack([reached, threshold - reached]))
    before, after = entry(both, 0), entry(both, 1)
    phase = product(queue.initial[None], before.exponential.value)[0]
    renewed = reached * _dot(queue.initial, before.p.value[:, 0])
    to_come = (threshold - reached) * _dot(phase, after.p.value[:, 0])

    cdf = 1 + renewed + queue.take(tails.earlier, index) + just_above * tails.beside[0] + under
    sf = to_come + queue.take(tails.later, index) + just_below * tails.beside[1] + over
    active = (row.sum(axis=0) + below) * queue.rate / queue.take(queue.speeds, index)
    inactive = below * _dot(phase, queue.exits)
    return Local(*(amount / tails.total for amount in (active, inactive, cdf, sf)))


def first_guess(queue: PlainQueue, tails: Tails, p: Array) -> Array:
    """A level near the quantile: a mean job above where the active server's mass has its own."""
    index = jnp.sum(tails.later > (1 - p) * tails.later[0], axis=0)
    return queue.take(queue.starts, index) + queue.load / queue.rate


class _Parts(NamedTuple):
    """Two stretches within one step, the second on top of the first."""

    steps: Step
    blocks: Blocks

    @classmethod
    def of(cls, queue: PlainQueue, index: Array, *levels: Array) -> "_Parts":
        ends = jnp.stack(jnp.broadcast_arrays(*levels))
        steps = jax.vmap(queue.step, (0, 0, None))(ends[:2], ends[1:], index)
        size = radii(queue.series, steps.width, queue.rate * steps.crossing)
        steps = steps._replace(width=jnp.where(size <= 2**DOUBLINGS, steps.width, jnp.nan))
        return cls(steps, jax.vmap(lambda step: queue.blocks(step, DOUBLINGS))(steps))

    def climbed(
        self, queue: PlainQueue, row: Array, first_fed: Real, jump: Real, second_fed: Real
    ) -> tuple[Array, Array, tuple[Array, Array]]:
        """The row between the stretches, after a jump there; the row above them; their masses."""
        between, lower = _climb(queue, *entry(self, 0), row, first_fed)
        above, upper = _climb(queue, *entry(self, 1), between + jump, second_fed)
        return between + jump, above, (lower, upper)


def _climb(queue: PlainQueue, step: Step, blocks: Blocks, row: Array, fed: Array) -> tuple:
    """The row at a step's upper end, and the step's mass. Below the threshold it is `fed`."""
    y = queue.rate * step.crossing
    end = product(row[None], blocks.exponential.value)[0] + fed * y * blocks.q.value
    return end, y * (_dot(row, blocks.p.value[:, 0]) + fed * (y * blocks.g.value[0] + 1))


def _ends(queue: PlainQueue, index: Array, x: Array) -> tuple[Array, Array]:
    """The edges of the step that holds x. The top step ends at x."""
    last = len(queue.starts) - 1
    end = queue.take(queue.starts, jnp.minimum(index + 1, last))
    return queue.take(queue.starts, index), jnp.where(index == last, x, end)


def _mass_above(queue: PlainQueue, row: Array) -> Array:
    return queue.rate * _dot(row, queue.top_slopes[0])


def _dot(row: Array, column: Array) -> Array:
    return product(row[None], column[:, None])[0, 0]

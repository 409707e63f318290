"""The downward pass: what an active period accrues of time, area and energy.

h(x) is what it takes to work off a job stacked on the workload x, by weight and by phase, and
c(x) dx what it takes to get from x + dx down to x. Neither depends on the wake threshold L.

These equations serve two kinds of queue. A `Queue` is guarded: it doubles each step as often as it
must, and its numbers carry exponents. A `PlainQueue` does neither, and holds a batch in lanes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue.exact.plain_queue import PlainQueue
from jaxqueue.exact.queue import Queue, Step
from jaxqueue.numerics.algebra import constant, product, spread, transposed
from jaxqueue.numerics.blocks import Blocks
from jaxqueue.numerics.control import appended, choose, entry
from jaxqueue.numerics.scaled import Scaled, larger, power_of_two

AnyQueue = Queue | PlainQueue
# Of the three weights, only the area's changes along a step.
_AREA = np.array([0.0, 1.0, 0.0])


class Descent(NamedTuple):
    """The pass at a level, at every edge, or on either side of the step that holds a level."""

    above: Scaled  # h; beside a step, at its upper edge
    below: Scaled  # the integral of c from zero; beside a step, to its lower edge


def descend_to(queue: AnyQueue, threshold: Array) -> Descent:
    """The pass beside the threshold's step, in memory that does not grow with the steps."""
    target, top = queue.locate(threshold), _at_last_edge(queue, threshold)

    def down(state: tuple[Scaled, Descent], index: Array, step: Step, blocks: Blocks) -> tuple:
        h, kept = state
        lower, integral = _through(queue, step, blocks, h)
        below = choose(index < target, kept.below.plus(integral), kept.below)
        return (lower, Descent(choose(index == target, h, kept.above), below)), None

    return queue.walk_down(down, (top.above, top))[0][1]


def descend_to_edges(queue: AnyQueue) -> Descent:
    """The pass for all thresholds at once: an entry for zero and for each edge."""
    top = _at_last_edge(queue, queue.rate)

    def down(upper: Descent, _: Array, step: Step, blocks: Blocks) -> tuple:
        # One array serves as both the state and the output. `below` is this step's share.
        return (Descent(*_through(queue, step, blocks, upper.above)),) * 2

    hs, integrals = queue.walk_down(down, top)[1]
    # Sums run upwards from zero: a difference of sums from the top would cancel.
    sums = queue.running_sums(integrals)
    below = jax.tree.map(lambda zero, rest: jnp.concatenate([zero[None], rest]), top.below, sums)
    return Descent(appended(hs, top.above), below)


def descend(queue: Queue) -> Descent:
    """The pass beside every step."""
    at_edges = descend_to_edges(queue)
    return beside_step(queue, at_edges, jnp.arange(len(queue.starts)))


def beside_step(queue: AnyQueue, at_edges: Descent, index: Array) -> Descent:
    upper = jnp.minimum(index + 1, len(queue.starts) - 1)
    return Descent(queue.take(at_edges.above, upper), queue.take(at_edges.below, index))


def at_level(queue: AnyQueue, beside: Descent, x: Array) -> Descent:
    """The pass at x, from the pass beside its step. It takes two partial steps."""
    index, last = queue.locate(x), len(queue.starts) - 1
    start, end = (queue.take(queue.starts, k) for k in (index, jnp.minimum(index + 1, last)))
    inside = jnp.where(index == last, start, x)
    parts = jax.vmap(queue.step, (0, 0, None))(_pair(start, inside), _pair(inside, end), index)
    lower, upper = queue.split_blocks(parts)
    h, _ = _through(queue, entry(parts, 1), upper, beside.above)
    _, integral = _through(queue, entry(parts, 0), lower, h)
    return _into_top_step(queue, Descent(h, beside.below.plus(integral)), x)


def at_edge(queue: AnyQueue, at_edges: Descent, x: Array) -> Descent:
    """The pass at an x that is zero, an edge or above the last edge. It takes no partial step."""
    edge = jnp.minimum(queue.locate(x) + (x > 0), len(queue.starts) - 1)
    return _into_top_step(queue, queue.take(at_edges, edge), x)


def _into_top_step(queue: AnyQueue, found: Descent, x: Array) -> Descent:
    """Go on from the last edge to x, if x is above it. There h and c are linear."""
    last = queue.starts[-1]
    width = jnp.where(x > last, x - last, 0.0)
    middle = last + width / 2
    stacked_job = product(_top(queue, middle), queue.initial[:, None])[:, 0]
    c = (_weights(middle, queue.draws[-1]) + queue.rate * stacked_job) / queue.speeds[-1]
    above = choose(x > last, queue.scaled(_top(queue, x)), found.above)
    return Descent(above, found.below.plus(queue.scaled(c * width)))


def _at_last_edge(queue: AnyQueue, other: Array) -> Descent:
    """Where a pass starts, in as many lanes as the queue or `other` has."""
    h = _top(queue, queue.starts[-1])
    h = jnp.broadcast_to(h, h.shape[:2] + jnp.broadcast_shapes(h.shape[2:], other.shape))
    return Descent(queue.scaled(h), queue.scaled(jnp.zeros_like(h[:, 0])))


def _top(queue: AnyQueue, x: Array) -> Array:
    """h on the top step."""
    time, area = queue.top_slopes
    return _weights(x, queue.draws[-1])[:, None] * time + constant(_AREA[:, None], x) * area


def _through(queue: AnyQueue, step: Step, blocks: Blocks, h: Scaled) -> tuple[Scaled, Scaled]:
    """From h at a step's upper end: h at its lower end, and the integral of c over it."""
    n, columns = blocks.phases, transposed(blocks.matrix)
    crossing = spread(step.crossing, 3)
    # What a crossing accrues at the step's floor, and how much more at its ceiling.
    level = _weights(step.start, step.draw) * crossing
    rise = constant(_AREA, step.width) * (step.width * crossing)

    carried = product(h.value, columns[:n])
    added = product(jnp.stack([level, rise], axis=1), columns[n:])

    reached = blocks.exponent + h.exponent
    exponent = larger(reached + h.first.shift(), blocks.growth)
    lower = Scaled(carried[:, :n], reached).at(exponent)
    lower += Scaled(added[:, :n], blocks.growth).at(exponent)

    scale = blocks.growth + h.exponent
    nested = carried[:, n] + added[:, n] * power_of_two(-h.exponent)
    integral = (level + rise / 2) * power_of_two(-scale) + queue.rate * crossing * nested
    return Scaled(lower, exponent), Scaled(integral, scale)


def _weights(x: Array, draw: Array) -> Array:
    """What accrues in a unit of time at workload x: time, area and energy."""
    return jnp.stack(jnp.broadcast_arrays(1.0, x, draw))


def _pair(first: Array, second: Array) -> Array:
    return jnp.stack(jnp.broadcast_arrays(first, second))

"""The downward pass: what an active period accrues of time, area and energy.

h(x) is what it takes to work off a job stacked on the workload x, by weight and by phase, and
c(x) dx what it takes to get from x + dx down to x. Neither depends on the wake threshold L.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue.exact.queue import Queue, Step
from jaxqueue.numerics.algebra import product, spread
from jaxqueue.numerics.blocks import Blocks
from jaxqueue.numerics.control import choose, entry
from jaxqueue.numerics.scaled import Scaled, exponent_of, power_of_two

# Of the three weights, only the area's changes along a step.
_SLOPE = np.array([0.0, 1.0, 0.0])


class Descent(NamedTuple):
    """All that a threshold needs of the pass, for the step that holds it or for every step."""

    above: Scaled  # h at the step's upper edge
    below: Scaled  # the integral of c from zero to its lower edge


def descend_to(queue: Queue, threshold: Array) -> Descent:
    """The pass for one threshold, in memory that does not grow with the steps."""
    target, top = queue.locate(threshold), _top(queue, queue.starts[-1])

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def down(carry: tuple[Scaled, Descent], item: tuple[Array, Step]) -> tuple:
        (h, kept), (index, step) = carry, item
        lower, integral = _through(queue, step, queue.blocks(step), h)
        below = choose(index < target, kept.below.plus(integral), kept.below)
        return (lower, Descent(choose(index == target, h, kept.above), below)), None

    steps = jnp.arange(len(queue.starts) - 1), queue.finite_steps
    return lax.scan(down, (top, Descent(top, _nothing())), steps, reverse=True)[0][1]


def descend(queue: Queue) -> Descent:
    """The pass for all thresholds at once: an entry for each step."""

    def down(h: Scaled, step: Step) -> tuple[Scaled, tuple[Scaled, Scaled]]:
        lower, integral = _through(queue, step, queue.blocks(step), h)
        return lower, (h, integral)

    # Sums run upwards from zero: a difference of sums from the top would cancel.
    def up(total: Scaled, integral: Scaled) -> tuple[Scaled, Scaled]:
        return total.plus(integral), total

    # The top step takes part with no width, which gives it an entry.
    last = queue.starts[-1]
    steps = queue.step(queue.starts, jnp.append(queue.starts[1:], last), slice(None))
    above, integrals = lax.scan(down, _top(queue, last), steps, reverse=True)[1]
    return Descent(above, lax.scan(up, _nothing(), integrals)[1])


def at_level(queue: Queue, descent: Descent, x: Array) -> tuple[Scaled, Scaled]:
    """h(x) and the integral of c from zero to x, from the entry of the step that holds x."""
    parts = queue.split(x)
    lower, upper = queue.split_blocks(parts)
    above = choose(x > queue.starts[-1], _top(queue, x), descent.above)
    h, _ = _through(queue, entry(parts, 1), upper, above)
    _, integral = _through(queue, entry(parts, 0), lower, h)
    return h, descent.below.plus(integral)


def _top(queue: Queue, x: Array) -> Scaled:
    """h on the top step, where it is linear in x."""
    v = queue.jobs.remaining / queue.slack
    v2 = queue.top_occupation @ v
    return Scaled.of(jnp.outer(_weights(x, queue.draws[-1]), v) + jnp.outer(_SLOPE, v2))


def _through(queue: Queue, step: Step, blocks: Blocks, h: Scaled) -> tuple[Scaled, Scaled]:
    """From h at a step's upper end: h at its lower end, and the integral of c over it."""
    n, columns = blocks.phases, blocks.matrix.T
    crossing = spread(step.width / step.speed, 3)
    level, rise = _weights(step.start, step.draw) * crossing, _SLOPE * (step.width * crossing)
    carried = product(h.value, columns[:n])
    added = product(jnp.stack([level, rise], axis=1), columns[n:])

    reached = blocks.exponent + h.exponent
    exponent = jnp.maximum(reached + exponent_of(jnp.max(h.value[0])), blocks.growth)
    lower = Scaled(carried[:, :n], reached).at(exponent)
    lower += Scaled(added[:, :n], blocks.growth).at(exponent)

    scale = blocks.growth + h.exponent
    nested = carried[:, n] + added[:, n] * power_of_two(-h.exponent)
    integral = (level + rise / 2) * power_of_two(-scale) + queue.rate * crossing * nested
    return Scaled(lower, exponent), Scaled(integral, scale)


def _weights(x: Array, draw: Array) -> Array:
    """What accrues in a unit of time at workload x: time, area and energy."""
    return jnp.stack([jnp.ones(()), x, draw])


def _nothing() -> Scaled:
    return Scaled.of(jnp.zeros(3))

"""The upward pass: the stationary workload, up to the factor V(0) of the paper's (3.5).

The active density is λ f(x) 1 / r(x). Above the threshold f' = f A. Below it f = g + u, where
g' = g A + (λ/r) τ starts from zero and u(x) sums to one. The pass carries g, and then f.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqueue.exact.cycle import Sleep, sleep
from jaxqueue.exact.queue import Queue, Step
from jaxqueue.numerics.blocks import Blocks
from jaxqueue.numerics.control import appended, choose
from jaxqueue.numerics.scaled import Scaled


class Ascent(NamedTuple):
    queue: Queue  # with an edge at the threshold
    last_below: Array  # the step that ends at the threshold
    asleep: Sleep
    rows: Scaled  # g or f at the start of each step
    masses: Scaled  # by step: the mass, and then its moments in the share of the step's width
    total: Scaled  # 1 / V(0)

    @property
    def threshold(self) -> Array:
        return self.queue.starts[self.last_below + 1]

    def share(self, amount: Scaled) -> Array:
        """An amount as a probability."""
        return Scaled(
            amount.value / self.total.value, amount.exponent - self.total.exponent
        ).plain()

    @property
    def atom(self) -> Array:
        return self.share(Scaled.of(jnp.ones(())))

    @property
    def probabilities(self) -> Array:
        """`masses` as probabilities."""
        return jax.vmap(self.share)(self.masses)


def ascend(queue: Queue, threshold: Array) -> Ascent:
    asleep = sleep(queue, threshold)
    queue, last_below = queue.cut_at(threshold)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def up(carry: tuple[Scaled, Scaled], item: tuple[Array, Step]) -> tuple:
        (row, total), (index, step) = carry, item
        end, masses = climb(queue, step, queue.blocks(step), row, index <= last_below)
        end = choose(index == last_below, end.plus(Scaled.of(asleep.overshoot)), end)
        total = total.plus(masses.first)
        return (end.normalised(), total), (row, masses)

    start = Scaled.of(jnp.zeros_like(queue.jobs.initial)), Scaled.of(asleep.length * queue.rate)
    steps = jnp.arange(len(queue.starts) - 1), queue.finite_steps
    (row, total), (rows, masses) = lax.scan(up, start, steps)
    top = mass_above(queue, row)
    tops = top._replace(value=jnp.zeros(masses.value.shape[1]).at[0].set(top.value))
    rows, masses = appended((rows, masses), (row, tops))
    return Ascent(queue, last_below, asleep, rows, masses, total.plus(top))


def climb(
    queue: Queue, step: Step, blocks: Blocks, row: Scaled, below: Array
) -> tuple[Scaled, Scaled]:
    """From the row at a step's lower end: the row at its upper end, and the step's masses."""
    y = queue.rate * step.crossing
    end, masses = row.times(blocks.exponential), row.times(blocks.p)
    uniform = Scaled.of(1 / jnp.arange(1.0, len(masses.value) + 1))
    fed = end.plus(blocks.q.by(y)), masses.plus(blocks.g.by(y)).plus(uniform)
    end, masses = choose(below, fed, (end, masses))
    return end, masses.by(y)


def mass_above(queue: Queue, row: Scaled) -> Scaled:
    """The mass above a level of the top step, from f at that level."""
    return row.times(Scaled.of(queue.jobs.remaining * queue.rate / queue.slack))

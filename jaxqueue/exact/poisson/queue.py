"""A model in the form that the passes read, alone or in lanes.

A queue with tables is *plain*: its blocks come from them, and its numbers have no exponent. One
without doubles each step as often as it must, and can solve any model.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxqueue.exact.poisson.tables import Expansion, Tables
from jaxqueue.exact.staircase import Staircase, Step
from jaxqueue.model.jobs import PhaseType
from jaxqueue.numerics.blocks import ARRIVAL_RADIUS, Blocks, Series, blocks, doublings, plain_blocks
from jaxqueue.numerics.chain import Chain
from jaxqueue.numerics.control import by_platform, entry
from jaxqueue.numerics.lanes import UNROLLED, batch_size, in_every_lane
from jaxqueue.numerics.precision import Numbers
from jaxqueue.numerics.scaled import NoExponent, Scaled

T = TypeVar("T")

# A plain amount is a product of at most six below this size and a growth below e**_GROWTH, so it
# stays far inside the range of float64.
_MODERATE, _GROWTH = 1e30, 200.0
_FEW_EDGES, _USUAL_DOUBLINGS = 16, 5
# A GPU fuses this many steps into few launches.
_GPU_STEPS = 10
# Entries of the blocks that are made beforehand.
_MOST_READY = 2**16


class Jobs(NamedTuple):
    """All that depends on the job sizes alone. For plain numbers it is worked out in NumPy."""

    chain: Chain
    remaining: Float[Array, "phases *#lanes"]  # μ₁
    remaining_square: Float[Array, "phases *#lanes"]  # μ₂
    mean: Float[Array, "*#lanes"]
    half_square: Float[Array, "*#lanes"]  # τμ₂
    series: Series
    renewals: Series

    @classmethod
    def of(cls, jobs: PhaseType, order: int = 1) -> "Jobs":
        chain = Chain.of(jobs.initial, jobs.generator)
        square, series = chain.remaining_square, chain.job_series(order)
        moments = chain.remaining, square, chain.mean, chain.initial @ square
        return cls(chain, *moments, series, chain.renewal_series(order))


class Ready(NamedTuple):
    """The blocks of a single row's steps, and then of some parts of steps, made beforehand."""

    blocks: Blocks
    rate: Float[Array, "1"]
    by_rate: Float[Array, "stretches phases+1 columns 1"] | None  # the derivative of the matrices

    def at(self, index: Array | int, rate: Array) -> Blocks:
        """The rate must be the one that they were made for, but it may have a tangent."""
        found = entry(self.blocks, index)
        if self.by_rate is None:
            return found
        return found._replace(matrix=found.matrix + self.by_rate[index] * (rate - self.rate))


class Queue(NamedTuple):
    rate: Float[Array, "*#lanes"]
    jobs: Jobs
    stairs: Staircase
    wanted: Bool[Array, "*#lanes"]  # false in a row of a batch whose result will be thrown away
    tables: Tables | None = None
    ready: Ready | None = None

    @property
    def lanes(self) -> int:
        return batch_size(self.rate, self.jobs, self.stairs)

    @property
    def trusts_tables(self) -> bool:
        return self.tables is not None and self.tables.are_trusted

    @property
    def steps(self) -> Step:
        """Every step. The top one has no width here, so a pass goes through it unchanged."""
        starts, speeds, draws = self.stairs
        return Step(starts, jnp.diff(starts, axis=0, append=starts[-1:]), speeds, draws)

    @property
    def load(self) -> Array:
        """The work that arrives in a unit of time."""
        return self.rate * self.jobs.mean

    @property
    def slack(self) -> Array:
        return self.stairs.speeds[-1] - self.load

    @property
    def top_occupation(self) -> Float[Array, "phases phases"]:
        """(-A)^-1 on the top step, by the Sherman-Morrison formula, for a queue without lanes."""
        chain = self.jobs.chain
        visits = chain.initial @ chain.occupation
        return chain.occupation + jnp.outer(self.jobs.remaining, visits) * (self.rate / self.slack)

    @property
    def top_slopes(self) -> tuple[Array, Array]:
        """On the top step: the time to work off a job by its phase, and the area that it adds."""
        jobs, time = self.jobs, self.jobs.remaining / self.slack
        return time, (jobs.remaining_square + time * (jobs.half_square * self.rate)) / self.slack

    def arrivals(self, step: Step) -> Array:
        """y, the mean number of jobs that come while the server works through a step."""
        return self.rate * (step.width / step.speed)

    def scaled(self, value: Numbers) -> Scaled:
        """An array in lanes as this queue's kind of number."""
        array = jnp.asarray(value)
        return Scaled.of(array, lanes=True) if self.tables is None else Scaled(array, NoExponent())

    def locate(self, x: Float[Array, "#lanes"]) -> Int[Array, "lanes"]:
        """`Staircase.locate`, in lanes."""
        edges = self.stairs.starts[1:]
        if edges.shape[-1] == 1 < len(x) and len(edges) > _FEW_EDGES:
            return jnp.searchsorted(edges[:, 0], x).astype(int)
        return jnp.sum(edges < x, axis=0)

    def split(self, index: Int[Array, "#lanes"], x: Float[Array, "#lanes"]) -> Step:
        """The parts of a step below and above x, in lanes. In the top one, the upper is empty."""
        (start, speed, draw), top = take(self.stairs, index), len(self.stairs.starts) - 1
        end = jnp.where(index == top, x, take(self.stairs.starts, jnp.minimum(index + 1, top)))
        parts = Step(start, x - start, speed, draw), Step(x, end - x, speed, draw)
        return jax.tree.map(lambda *both: jnp.stack(jnp.broadcast_arrays(*both)), *parts)

    def made_ready(self, parts: Step, by_rate: bool) -> "Queue":
        """For a single row without tables. It leaves the lanes free, so its steps can take them.

        They are then doubled in one loop, and `blocks` must be asked for these parts only.
        """
        stretches = jax.tree.map(lambda *both: jnp.concatenate(both)[:, 0], self.steps, parts)
        if len(stretches.start) * (len(self.jobs.remaining) + 2) ** 2 > _MOST_READY:
            return self

        def made(rate: Array) -> Blocks:
            series, y = self.jobs.series, self._replace(rate=rate).arrivals(stretches)
            count = doublings(series, stretches.width, y, self.wanted)
            found = blocks(series, stretches.width, y, count)
            return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0)[..., None], found)

        if not by_rate:
            return self._replace(ready=Ready(made(self.rate), self.rate, None))
        found, derivative = jax.jvp(made, (self.rate,), (jnp.ones(1),))
        return self._replace(ready=Ready(found, self.rate, derivative.matrix))

    def blocks(self, parts: Step) -> list[Blocks]:
        """The blocks of some stretches, each within one step. One call compiles them once."""
        if self.ready is not None:
            return [self.ready.at(index, self.rate) for index in range(-len(parts.start), 0)]
        series, y = self.jobs.series, self.arrivals(parts)
        if self.tables is None:
            count = jnp.max(self._doublings(parts))
            found = jax.vmap(lambda width, y: blocks(series, width, y, count))(parts.width, y)
        else:
            one = functools.partial(plain_blocks, series, count=self.tables.doublings)
            found = jax.vmap(one)(parts.width, y)
        return [entry(found, part) for part in range(len(y))]

    def _doublings(self, steps: Step) -> Array:
        """A batch of short curves can afford more than it needs. Then the last digit of a row
        seldom depends on which rows are beside it."""
        needed = doublings(self.jobs.series, steps.width, self.arrivals(steps), self.wanted)
        is_short = self.lanes > 1 and len(self.stairs.starts) <= _FEW_EDGES + 1
        return jnp.maximum(needed, _USUAL_DOUBLINGS) if is_short else needed

    def walk(self, function: Callable[..., T], state: T, reverse: bool = False) -> tuple[T, T]:
        """The last state of `function(state, index, step, blocks_in)` over the steps, and each.

        `blocks_in(queue)` gives the step's blocks, so that they can be had for another rate.
        """
        steps, state = self.steps, in_every_lane(state, max(self.lanes, batch_size(state)))
        keys = self._doublings(steps) if self.tables is None else self.tables.of_steps

        def one_step(state: T, item: tuple) -> tuple[T, T]:
            index, step, key = item

            def blocks_in(queue: Queue) -> Blocks | Expansion:
                if queue.ready is not None:
                    return queue.ready.at(index, queue.rate)
                if queue.tables is None:
                    return blocks(queue.jobs.series, step.width, queue.arrivals(step), key)
                return queue.tables.blocks(key, queue.arrivals(step), is_reread=reverse)

            return (function(state, index, step, blocks_in),) * 2

        if len(self.jobs.remaining) > UNROLLED:
            # If JAX does reverse this loop, it must not keep large blocks for every step.
            one_step = jax.checkpoint(one_step, prevent_cse=False)
        scan = functools.partial(
            lax.scan, one_step, xs=(jnp.arange(len(keys)), steps, keys), reverse=reverse
        )
        if self.tables is None:
            last, each = scan(state)
        else:
            on_gpu = functools.partial(scan, unroll=_GPU_STEPS)
            last, each = by_platform(state, cpu=scan, default=on_gpu)
        # This changes nothing. But XLA vectorises a step only if its results stay in the state.
        return last, jax.tree.map(lambda a, b: a.at[0 if reverse else -1].set(b), each, last)


def take(tables: T, index: Int[Array, "#lanes"]) -> T:
    """Each lane's own entry of some tables, whose entries run along their first axis."""

    def own(table: Array) -> Array:
        if len(index) == 1:
            return table[index[0]]
        if table.shape[-1] == 1:
            return jnp.moveaxis(table[index, ..., 0], 0, -1)
        indices = jnp.expand_dims(index, range(table.ndim - 1))
        return jnp.take_along_axis(table, indices, axis=0, mode="clip")[0]

    return jax.tree.map(own, tables)


def fits_tables(queue: Queue, threshold: Float[Array, "#lanes"]) -> Bool[Array, "lanes"]:
    """Whether the tables reach across every step, and no amount can leave the range of float64."""
    queue = lax.stop_gradient(queue)
    steps = queue.steps
    starts, speeds, _ = queue.stairs
    jobs = queue.jobs
    tables = cast(Tables, queue.tables)
    slowest = jnp.maximum(queue.rate * (steps.width / tables.radii), 1 / _MODERATE)
    usable = (steps.speed >= slowest) & (steps.draw < _MODERATE)
    fits = jnp.all(usable, axis=0) & (starts[-1] < _MODERATE)
    # On an overloaded step, amounts grow by at most a factor of e for each arrival.
    if len(starts) * ARRIVAL_RADIUS >= _GROWTH:
        growth = jnp.where(steps.speed < queue.load, queue.arrivals(steps), 0.0)
        fits &= jnp.sum(growth, axis=0) < _GROWTH
    for size in (queue.rate, speeds[-1], jobs.remaining.max(axis=0), jobs.remaining.min(axis=0)):
        fits &= (size < _MODERATE) & (size * _MODERATE > 1)
    return fits & tables.reach(threshold)

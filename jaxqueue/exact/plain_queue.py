"""A batch of queues in lanes, for the pass that has no guards. It mirrors `Queue`."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue.exact.queue import Step, step_by_step
from jaxqueue.numerics import lanes
from jaxqueue.numerics.blocks import Blocks, Series, plain_blocks, terms_by_width
from jaxqueue.numerics.control import entry
from jaxqueue.numerics.scaled import NoExponent, Scaled

# A curve of few steps has wide ones, and can afford to double each. A longer curve doubles none.
FEW_EDGES, DOUBLINGS = 16, 10
# Steps whose blocks are worked out together: to stay in a CPU's cache, and to save GPU launches.
_CPU_GROUP, _GPU_GROUP = 5, 20
# Where each lane has its own series, reading it costs more than a group's arithmetic.
_CPU_GROUP_OF_OWN_JOBS = 40
# Beyond this many lanes, two steps already fill a CPU's cache.
_MANY_LANES = 512
# What all lanes share is worked out for every step at once, up to this many numbers.
_MOST_SHARED = 2**20


class PlainQueue(NamedTuple):
    rate: Array
    load: Array
    initial: Array
    exits: Array
    remaining: Array
    series: Series
    renewal_series: Series
    starts: Array
    speeds: Array
    draws: Array
    top_slopes: Array

    @property
    def doublings(self) -> int:
        return doublings_for(len(self.starts) - 1)

    @property
    def steps(self) -> Step:
        """Every step. The top one has no width."""
        widths = jnp.diff(self.starts, axis=0, append=self.starts[-1:])
        return Step(self.starts, widths, self.speeds, self.draws, widths / self.speeds)

    def scaled(self, value: Array) -> Scaled:
        return Scaled(value, NoExponent())

    def take(self, table: Any, index: Array) -> Any:
        return jax.tree.map(lambda leaf: lanes.take(leaf, index), table)

    def locate(self, x: Array) -> Array:
        return jnp.sum(self.starts[1:] < x, axis=0)

    def step(self, start: Array, end: Array, index: Array) -> Step:
        speed, draw = self.take((self.speeds, self.draws), index)
        return Step(start, end - start, speed, draw, (end - start) / speed)

    def blocks(self, step: Step, count: int | None = None) -> Blocks:
        count = self.doublings if count is None else count
        return self._blocks(step, terms_by_width(self.series)(step.width / 2**count), count)

    def _blocks(self, step: Step, terms: Array, count: int) -> Blocks:
        gain = (self.load / step.speed - 1) * step.width
        return plain_blocks(terms, self.rate * step.crossing, self.remaining, gain, count)

    def split_blocks(self, parts: Step) -> tuple[Blocks, Blocks]:
        both = jax.vmap(self.blocks)(parts)
        return entry(both, 0), entry(both, 1)

    def renewals(self, width: Array) -> Blocks:
        zero, ones = jnp.zeros_like(width), jnp.ones_like(self.initial)
        terms = terms_by_width(self.renewal_series)(width / 2**DOUBLINGS)
        return plain_blocks(terms, zero, ones, zero, DOUBLINGS)

    def walk_down(self, function: Callable[[Any, Array, Step, Blocks], tuple], state: Any) -> tuple:
        return self._walk(function, state, downwards=True)

    def walk_up(self, function: Callable[[Any, Array, Step, Blocks], tuple], state: Any) -> tuple:
        return self._walk(function, state, downwards=False)

    def _walk(self, function: Callable, state: Any, downwards: bool) -> tuple:
        if self.rate.ndim == 0:
            finite = entry(self.steps, slice(-1))
            return step_by_step(finite, self.blocks, function, state, downwards)
        walk = functools.partial(self._walk_in_groups, function, downwards)
        lane_count = jax.tree.leaves(state)[0].shape[-1]
        on_cpu = _CPU_GROUP if self.series.norm.size == 1 else _CPU_GROUP_OF_OWN_JOBS
        on_cpu = 2 if lane_count > _MANY_LANES else on_cpu
        return lax.platform_dependent(
            state,
            cpu=functools.partial(walk, most=on_cpu, unroll=False),
            default=functools.partial(walk, most=_GPU_GROUP, unroll=True),
        )

    def _walk_in_groups(
        self, function: Callable, downwards: bool, state: Any, most: int, unroll: bool
    ) -> tuple:
        """A scan whose outputs, if there are any, are shaped like its state."""
        count = len(self.starts) - 1
        groups = max(1, -(-count // most))
        size = max(1, -(-count // groups))

        def grouped(array: Array) -> Array:
            # The steps that fill the last group have no width, and an index that no step has.
            filling = jnp.repeat(array[-1:], groups * size - count, axis=0)
            return jnp.concatenate([array[:count], filling]).reshape(groups, size, *array.shape[1:])

        def terms_of(steps: Step) -> Array:
            return jax.vmap(by_width)(steps.width / 2**self.doublings)

        def one_group(packed: Array, group: tuple) -> tuple:
            indices, steps, terms = group
            terms = terms_of(steps) if terms is None else terms
            blocks = jax.vmap(self._blocks, (0, 0, None))(steps, terms, self.doublings)
            items = indices, steps, blocks
            return lax.scan(one_step, packed, items, reverse=downwards, unroll=unroll)

        def one_step(packed: Array, item: tuple) -> tuple:
            after, output = function(_unpacked(packed, like=state), *item)
            return _packed(after), output and _packed(output)

        by_width, steps = terms_by_width(self.series), self.steps
        is_shared = self.starts.shape[-1] == self.series.norm.size == 1
        is_small = count * self.series.coefficients[0].size <= _MOST_SHARED
        terms = terms_of(steps) if is_shared and is_small else None
        items = jax.tree.map(grouped, (jnp.append(jnp.arange(count), count + 1), steps, terms))
        outputs: Any
        last, outputs = lax.scan(one_group, _packed(state), items, reverse=downwards)
        if outputs is not None:
            outputs = jax.vmap(_unpacked, (0, None))(
                outputs.reshape(-1, *last.shape)[:count], state
            )
        return _unpacked(last, like=state), outputs

    def running_sums(self, amounts: Scaled) -> Scaled:
        def in_turn(values: Array) -> Array:
            zero = jnp.zeros(values.shape[1:])
            return lax.scan(lambda total, value: (total + value,) * 2, zero, values)[1]

        at_once = functools.partial(jnp.cumsum, axis=0)
        return self.scaled(lax.platform_dependent(amounts.value, cpu=in_turn, default=at_once))


def _packed(state: Any) -> Array:
    """Arrays in lanes as one array, so that a step is one loop, or one GPU launch."""
    leaves = jax.tree.leaves(state)
    rows = math.gcd(*(len(leaf) if leaf.ndim > 1 else 1 for leaf in leaves))
    return jnp.concatenate([leaf.reshape(rows, -1, leaf.shape[-1]) for leaf in leaves], axis=1)


def _unpacked(packed: Array, like: Any) -> Any:
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([leaf.size // packed[:, 0].size for leaf in leaves])
    parts = zip(jnp.split(packed, ends[:-1], axis=1), leaves, strict=True)
    return jax.tree.unflatten(structure, [part.reshape(leaf.shape) for part, leaf in parts])


def doublings_for(edges: int) -> int:
    return DOUBLINGS if edges <= FEW_EDGES else 0

"""A model in the form that the passes read."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue.model.curves import Steps
from jaxqueue.model.model import Model, require_paper
from jaxqueue.numerics.blocks import Blocks, Series, blocks, doublings
from jaxqueue.numerics.chain import Chain, renewal_blocks
from jaxqueue.numerics.control import entry
from jaxqueue.numerics.precision import Real, is_traced
from jaxqueue.numerics.scaled import Scaled

_LEAST_STEPS, _MOST_PADDED = 16, 4096


class Step(NamedTuple):
    """A stretch of workload with one speed, or an array of them."""

    start: Array
    width: Array
    speed: Array
    draw: Array
    crossing: Array  # width / speed
    doublings: Real = None  # None in a plain queue, where every step has the same number


class Queue(NamedTuple):
    rate: Array
    jobs: Chain
    series: Series
    starts: Array  # zero, then the edges
    speeds: Array
    draws: Array
    wanted: Array  # false in a row of a batch whose result will be thrown away

    @classmethod
    def of(cls, model: Model, wanted: Any = True, order: int = 1, jobs: Any = None) -> "Queue":
        """`jobs` is the model's `Chain`, if that has been worked out already."""
        require_paper(model, "This solver", "Use simulate.")
        jobs, steps = jobs or model.jobs.chain(), model.speed.steps()
        speeds = jnp.asarray(steps.speeds, float)
        starts = jnp.concatenate([jnp.zeros(1), jnp.asarray(steps.edges, float)])
        rate, draws = jnp.asarray(model.arrival_rate, float), model.costs.draw(speeds)
        return cls(rate, jobs, jobs.job_series(order), starts, speeds, draws, jnp.asarray(wanted))

    @property
    def load(self) -> Array:
        """The work that arrives in a unit of time."""
        return self.rate * self.jobs.mean

    @property
    def slack(self) -> Array:
        return self.speeds[-1] - self.load

    @property
    def top_occupation(self) -> Array:
        """(-A)^-1 on the top step, by the Sherman-Morrison formula. No term is negative."""
        jobs = self.jobs
        visits = jobs.initial @ jobs.occupation
        return jobs.occupation + jnp.outer(jobs.remaining, visits) * (self.rate / self.slack)

    @property
    def top_slopes(self) -> Array:
        """On the top step: the time to work off a job by its phase, and the area that it adds."""
        time = self.jobs.remaining / self.slack
        return jnp.stack([time, self.top_occupation @ time])

    @property
    def initial(self) -> Array:
        return self.jobs.initial

    @property
    def finite_steps(self) -> Step:
        return self.step(self.starts[:-1], self.starts[1:], slice(None, -1))

    def step(self, start: Array, end: Array, index: Any) -> Step:
        """The stretch from `start` to `end` at the speed of the step `index`."""
        width, speed = end - start, self.speeds[index]
        crossing = width / speed
        count = doublings(self.series, width, self.rate * crossing, self.wanted)
        return Step(start, width, speed, self.draws[index], crossing, count)

    def locate(self, x: Array) -> Array:
        """The index of the step that holds x. An edge belongs to the step below it."""
        method = "compare_all" if len(self.starts) <= 1024 else "scan"
        return jnp.searchsorted(self.starts[1:], x, method=method).astype(int)

    def cut_at(self, x: Array) -> tuple["Queue", Array]:
        """The same queue with one more edge, at x, and the index of the step that ends there."""
        k, index = self.locate(x), jnp.arange(len(self.starts) + 1)
        old = index - (index > k)
        starts = jnp.where(index == k + 1, x, self.starts[old])
        return self._replace(starts=starts, speeds=self.speeds[old], draws=self.draws[old]), k

    def split(self, x: Array) -> Step:
        """The parts of x's step below and above x. In the top step, the upper one is empty."""
        k, top = self.locate(x), len(self.starts) - 1
        start, end = self.starts[k], jnp.where(k == top, x, self.starts[jnp.minimum(k + 1, top)])
        parts = jnp.stack([start, x]), jnp.stack([x, end])
        return jax.vmap(self.step, (0, 0, None))(*parts, k)

    def split_blocks(self, parts: Step) -> tuple[Blocks, Blocks]:
        """The blocks of the two parts that `split` gives. One call compiles half as much."""
        both = jax.vmap(self.blocks, (Step(0, 0, 0, 0, 0, None),))(  # type: ignore[arg-type]
            parts._replace(doublings=parts.doublings[0])
        )
        return entry(both, 0), entry(both, 1)

    def scaled(self, value: Array) -> Scaled:
        """An array as this queue's kind of number."""
        return Scaled.of(value)

    def take(self, table: Any, index: Array) -> Any:
        return entry(table, index)

    def walk_down(self, function: Callable[[Any, Array, Step, Blocks], tuple], state: Any) -> tuple:
        """Scan `function(state, index, step, blocks)` over the finite steps, from the top."""
        return step_by_step(self.finite_steps, self.blocks, function, state)

    def running_sums(self, amounts: Scaled) -> Scaled:
        """The sum of the amounts up to and including each."""

        def add(total: Scaled, amount: Scaled) -> tuple[Scaled, Scaled]:
            return (total.plus(amount),) * 2

        return lax.scan(add, Scaled.of(jnp.zeros(amounts.value.shape[1:])), amounts)[1]

    def renewals(self, width: Array) -> Blocks:
        """The blocks of exp(D width), in which a new job starts as each one ends."""
        return renewal_blocks(self.jobs.renewal_series(), width, self.wanted)

    def blocks(self, step: Step) -> Blocks:
        """The blocks of A = T + (λ/r) 1τ on a step. A μ₁ = (ρ - 1) 1 is what they conserve."""
        arrivals, drift = self.rate * step.crossing, self.load / step.speed - 1
        return blocks(self.series, step.width, arrivals, self.jobs.remaining, drift, step.doublings)


def step_by_step(
    steps: Step, blocks: Callable, function: Callable, state: Any, downwards: bool = True
) -> tuple:
    # Reverse mode works out each step's blocks again, which is quicker than storing them.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def one_step(state: Any, item: tuple[Array, Step]) -> tuple:
        return function(state, *item, blocks(item[1]))

    return lax.scan(one_step, state, (jnp.arange(len(steps.start)), steps), reverse=downwards)


def standardised(model: Model, least: int = _LEAST_STEPS) -> Model:
    """A concrete model as `Steps` of a standard length, so that many curves share one program.

    The steps added are slivers at the top speed, which change nothing.
    """
    if is_traced(model):
        return model
    with jax.enable_x64(True):
        steps = model.speed.steps()
    if is_traced(steps):
        return model
    count = len(steps.edges)
    length = max(count, least, _LEAST_STEPS)
    length = 2 ** (length - 1).bit_length() if length < _MOST_PADDED else length
    last = steps.edges[-1] if count else 1 / np.max(np.abs(model.jobs.generator))
    slivers = last * (1 + 1e-13 * np.arange(1, length - count + 1))
    speeds = np.pad(steps.speeds, (0, len(slivers)), mode="edge")
    return model.replace(speed=Steps(np.append(steps.edges, slivers), speeds))


def widened(model: Model) -> Model:
    """The model with float64 leaves. A user's curve keeps its integers."""

    def widen(leaf: Any) -> Array:
        leaf = jnp.asarray(leaf)
        return leaf.astype(float) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(widen, model)

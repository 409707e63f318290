"""The workload's distribution, from how often a cycle crosses each level."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Scalar

from jaxqueue.exact.fluid.climb import climb
from jaxqueue.exact.fluid.crossings import Crossings, Rising, cross_all, pass_down
from jaxqueue.exact.fluid.cycle import Cycle
from jaxqueue.exact.fluid.downward import Passed, through_all
from jaxqueue.exact.fluid.dynamics import AREA, TIME, UNIT, Dynamics, Starts, split
from jaxqueue.exact.fluid.inactive import Spread, inactive_at
from jaxqueue.exact.fluid.slab import Up, continued
from jaxqueue.exact.fluid.sleep import Sleep
from jaxqueue.exact.fluid.system import System
from jaxqueue.exact.fluid.waking import Clock
from jaxqueue.exact.quantiles import Local
from jaxqueue.exact.staircase import Step
from jaxqueue.model.metrics import Averages
from jaxqueue.numerics.algebra import powers
from jaxqueue.numerics.blocks import binomials
from jaxqueue.numerics.control import entry
from jaxqueue.numerics.lanes import batch_last, product, row_sums
from jaxqueue.numerics.scaled import ratio


class Around(NamedTuple):
    """What a cycle brings to a step, or to each step. There is one way to start: the mean."""

    rising: Rising  # at its floor
    falling: Float[Array, "1 downs #lanes"]  # at its ceiling
    above: Up
    woken: Float[Array, "1 columns #lanes"]
    time_below: Float[Array, "#lanes"]  # spent working below its floor
    time: Float[Array, "#lanes"]  # and within it


class Distribution(NamedTuple):
    system: System  # with an edge at the threshold
    cycle: Cycle
    threshold: Scalar
    around: Around
    length: Scalar  # of a cycle, and NaN if there is no answer

    @classmethod
    def of(cls, system: System, threshold: Array) -> "Distribution":
        sleep, target = Sleep.of(system, threshold), system.stairs.locate(threshold)
        system = system._replace(stairs=system.stairs.cut_at(threshold))
        dynamics = system.dynamics
        ends, _, passed = batch_last(pass_down)(
            dynamics, dynamics.steps(system.stairs), target, sleep.starts
        )
        cycle = Cycle.of(system, sleep, ends)
        mean = jax.tree.map(lambda flow: flow @ cycle.shares[:, None], sleep.starts)
        around = _around(passed._replace(woken=cycle.shares[None] @ passed.woken), target, mean)
        length = jnp.where(dynamics.wanted & cycle.sound, cycle.length, jnp.nan)
        return cls(system, cycle, threshold, around, length)

    @property
    def atom(self) -> Array:
        return ratio(self.cycle.empty, self.length)

    @property
    def scale(self) -> Array:
        """The mean workload, when there is any."""
        found = self.cycle
        loaded = found.active[TIME] + found.times.loaded_asleep + found.waking
        return lax.stop_gradient((found.active[AREA] + found.times.area) / loaded)

    @property
    def working_above(self) -> Array:
        above = lax.cumsum(self.around.time, reverse=True)[1:] / self.length
        # The threshold's own edge is left out.
        is_below = np.arange(len(above) - 1) < self.system.stairs.locate(self.threshold)
        return jnp.where(is_below, above[:-1], above[1:])

    def near_quantile(self, p: Array) -> Array:
        return self.scale

    def averages(self, status: Array) -> Averages:
        return self.cycle.averages(status)

    @property
    def size(self) -> int:
        """The side of a square matrix with about as many entries as a slab."""
        rows = sum(rows.shape[1] for rows in jax.tree.leaves(self.around.above))
        return math.isqrt(rows * self.system.dynamics.rates.rising.shape[1])

    def local(self, x: Array) -> Local:
        system, stairs = self.system, self.system.stairs
        level = jnp.where(x >= 0, jnp.minimum(x, system.highest), 0.0)
        around = entry(self.around, stairs.locate(level))
        active = _active_at(system.dynamics, split(stairs, level), around)
        inactive = inactive_at(system, self.cycle, self.threshold, level)
        times = active.density, inactive.density, active.below + inactive.below
        return Local.at(
            x, *(ratio(time, self.length) for time in (*times, active.above + inactive.above))
        )

    def moment(self, n: Array, order: int) -> Array:
        """E[Z**n] for n up to `order`, with x^n expanded about the floor of each stretch."""
        (starts, widths, means), j = self._stretches(order), jnp.arange(order + 1)

        def raised(lengths: Array, exponents: Array) -> Array:
            # Lengths are in the workload's own unit, so that their powers stay in range.
            every = jax.vmap(powers, (0, None))(lengths / self.scale, order + 1)
            return every[:, jnp.clip(exponents, 0, n)]

        terms = means * raised(widths, j) * raised(starts, n - j)
        total = jnp.sum(terms * jnp.asarray(binomials(order))[:, n]) + (n == 0) * self.atom
        return jnp.where(jnp.isfinite(total), total * self.scale**n, jnp.nan)

    def _stretches(self, order: int) -> tuple[Array, Array, Array]:
        """Stretches that hold all the workload above zero: their floors, their widths, and the
        means of s^j on each up to this order, where s is the height as a share of the width."""
        dynamics, stairs, waking = self.system.dynamics, self.system.stairs, self.system.waking
        active = _active_powers(dynamics, dynamics.steps(stairs), self.around, order=order)
        parts = [(stairs.starts, *active)]

        def add(start: Array, flow: Array, clock: Clock, unbounded: bool) -> None:
            arguments = clock.chain, clock.rates[:, None], self.threshold, dynamics.wanted
            part = climb(*arguments, order=order, unbounded=unbounded)
            times = flow @ part.accrued[..., 1].reshape(len(flow), -1) * part.width
            parts.append((start[None], part.width[None], times[None]))

        add(jnp.zeros(()), self.cycle.times.low, self.cycle.clock, unbounded=False)
        if waking is not None:
            add(self.threshold, self.cycle.times.high, waking.clock, unbounded=True)
        starts, widths, times = map(jnp.concatenate, zip(*parts, strict=True))
        return starts, widths, ratio(times, self.length)


@batch_last
def _around(passed: Passed, target: Array, starts: Starts) -> Around:
    def visit(time: Array, index: Array, step: Passed, crossed: Crossings) -> tuple[Array, Around]:
        falling = jnp.where(index < len(passed.down) - 1, crossed.falling, 0.0)
        within = _times(crossed.rows, step.step, len(step.down))[0]
        return time + within, Around(crossed.rising, falling, step.above, step.woken, time, within)

    return cross_all(passed, target, starts, visit, jnp.zeros(1))[1]


@batch_last
def _active_at(dynamics: Dynamics, parts: Step, around: Around) -> Spread:
    passed, states = through_all(dynamics, parts, around.above)[2], len(dynamics.rates.falling)
    lower, woken = entry(passed, 0), continued(around.woken, passed.down[1])
    crossed = Crossings.of(around.rising, lower.slab, lower.above, woken)
    above = (crossed.onward.times(lower.above) + woken)[0, states + TIME] * UNIT
    below = around.time_below + _times(crossed.rows, lower.step, states)[0]
    return Spread(below, row_sums(crossed.falling)[0] / lower.step.speed, above)


@batch_last
def _active_powers(dynamics: Dynamics, steps: Step, around: Around, order: int) -> tuple:
    series, states = dynamics.series(steps, order), len(dynamics.rates.falling)

    def one(item: tuple[Array, Step, Rising, Array]) -> tuple[Array, Array]:
        is_top, step, rising, falling = item
        found, step = dynamics.slab(series, step, is_top, order)
        rows = rising.times(found.up) + product(falling, found.down)
        return step.width, _times(rows, step, states)[: order + 1]

    is_top = np.arange(len(steps.start))[::-1] == 0
    return lax.map(one, (is_top, steps, around.rising, around.falling))


def _times(rows: Array, step: Step, states: int) -> Array:
    """The time in a step, weighted by each power of the height, from one row of its slab."""
    return rows[0, states:] * (step.width / step.speed)

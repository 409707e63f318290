"""The workload's distribution in the paper's model: its Lemmas 3.1 to 3.3 and Theorem 3.2.

A cycle spends f(x) 1 dx / r(x) at work between x and x + dx, where f is the row of `ascent`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Scalar

from jaxqueue.exact.poisson.ascent import Climbed, above, ascend, climb, crossings, nothing, wake
from jaxqueue.exact.poisson.cycle import Cycle, averages, sleep
from jaxqueue.exact.poisson.queue import Queue, take
from jaxqueue.exact.poisson.screening import reach
from jaxqueue.exact.quantiles import Local
from jaxqueue.exact.staircase import Step
from jaxqueue.model.metrics import Averages
from jaxqueue.numerics.algebra import dot, powers
from jaxqueue.numerics.blocks import binomials
from jaxqueue.numerics.chain import without_arrivals
from jaxqueue.numerics.control import choose, entry, map_entries
from jaxqueue.numerics.lanes import batch_last
from jaxqueue.numerics.scaled import NoExponent, Scaled, sums_before


class Passed(NamedTuple):
    """The upward pass, by step."""

    ends: Scaled  # g or f at the upper edge of each
    woken: Scaled  # f just above the threshold
    times: Scaled  # that a cycle spends at work in each
    earlier: Float[Array, "steps #lanes"]  # the share of all time that is spent at work below each
    later: Float[Array, "steps #lanes"]  # and above it
    # And in the threshold's step, below the threshold and above it.
    beside: Float[Array, "2 #lanes"]
    cycle: Cycle
    length: Scaled  # of a cycle, and NaN if there is no answer


class Distribution(NamedTuple):
    queue: Queue
    threshold: Scalar
    passed: Passed

    @classmethod
    def of(cls, queue: Queue, threshold: Array) -> "Distribution":
        return cls(queue._replace(tables=None), threshold, _passed(queue, threshold))

    @property
    def atom(self) -> Array:
        return self.share(Scaled.of(1 / self.queue.rate))

    @property
    def size(self) -> int:
        return len(self.queue.jobs.remaining)

    @property
    def working_above(self) -> Array:
        return self.passed.later[:-1]

    def share(self, time: Scaled) -> Array:
        """A time in each cycle as a probability."""
        return time.over(self.passed.length)

    def averages(self, status: Array) -> Averages:
        return averages(self.passed.cycle, self.queue.rate, status)

    def near_quantile(self, p: Array) -> Array:
        """A mean job above where the active server has its own quantile."""
        index = jnp.sum(self.passed.later > (1 - p) * self.passed.later[0])
        return self.queue.stairs.starts[index] + self.queue.jobs.mean

    def local(self, x: Array) -> Local:
        queue, passed, threshold = self.queue, self.passed, self.threshold
        stairs, top = queue.stairs, queue._replace(stairs=entry(queue.stairs, slice(-1, None)))
        level = jnp.where(x >= 0, jnp.minimum(x, stairs.starts[-1] + reach(queue)), 0.0)
        k, below = stairs.locate(level), level <= threshold
        start, end, row, is_last = self._stretch(k, below)
        ends = jnp.stack([start, level, jnp.where(is_last, level, end)])
        parts = Step(ends[:2], jnp.diff(ends), jnp.full(2, stairs.speeds[k]), jnp.zeros(2))
        density, under, over = _working(top, parts, row, below, is_last)
        beside = jnp.where(k == stairs.locate(threshold), passed.beside, 0.0)
        under = self.share(under) + passed.earlier[k] + jnp.where(below, 0.0, beside[0])
        over = self.share(over) + passed.later[k] + jnp.where(below, beside[1], 0.0)

        # Asleep, the workload passes through the renewal points of the job sizes: (3.4).
        reached = jnp.where(below, level, threshold)
        renewing, renewed, to_come = _asleep(top, jnp.stack([reached, threshold - reached]))
        cdf, sf = self.atom * (1 + renewed) + under, self.atom * to_come + over
        inactive = self.atom * jnp.where(below & (threshold > 0), renewing, 0.0)
        return Local.at(x, self.share(density), inactive, cdf, sf)

    def _stretch(self, k: Array, below: Array) -> tuple[Array, Array, Scaled, Array]:
        """The part of a step on one side of the threshold.

        That is its ends, the row at the lower one, and whether it is the last, which has no upper.
        """
        starts, threshold = self.queue.stairs.starts, self.threshold
        is_cut, is_top = k == self.queue.stairs.locate(threshold), k == len(starts) - 1
        start = jnp.where(is_cut & ~below, threshold, starts[k])
        end = jnp.where(is_cut & below, threshold, starts[jnp.where(is_top, k, k + 1)])
        row = entry(self.passed.ends, jnp.maximum(k - 1, 0)).only(k > 0)
        return start, end, choose(is_cut & ~below, self.passed.woken, row), is_top & ~below

    def moment(self, n: Array, order: int) -> Array:
        """(3.56), with x^n expanded about the start of each step."""
        jobs, stairs, j = self.queue.jobs, self.queue.stairs, jnp.arange(order + 1)
        series = jobs.chain.job_series(order), jobs.chain.renewal_series(order)
        queue = self.queue._replace(jobs=jobs._replace(series=series[0], renewals=series[1]))
        # Lengths are in mean jobs, so that their powers stay in range in any units.
        unit, last_below = lax.stop_gradient(jobs.mean), stairs.locate(self.threshold)

        def raised(lengths: Array, exponents: Array) -> Array:
            return jax.vmap(powers, (0, None))(lengths, order + 1)[:, jnp.clip(exponents, 0, n)]

        def in_stretch(i: Array) -> tuple[Array, Array, Array]:
            below = i <= last_below
            k = i - jnp.where(below, 0, 1)
            start, end, row, _ = self._stretch(k, below)
            step = Step(start, end - start, stairs.speeds[k], stairs.draws[k])
            return start, step.width, self.share(_times(queue, step, row, below))

        floor, _, last, _ = self._stretch(jnp.asarray(len(stairs.starts) - 1), jnp.asarray(False))

        def next_order(row: Array, j: Array) -> tuple[Array, Array]:
            time = Scaled(row @ queue.top_slopes[0], last.exponent)
            return (j + 1) * (row @ queue.top_occupation) / unit, self.share(time)

        stretches = jnp.arange(len(stairs.starts))
        starts, widths, finite = map_entries(in_stretch, stretches, self.size + order)
        top = lax.scan(next_order, last.value, j)[1]
        shifts = (
            raised(jnp.append(starts, floor) / unit, n - j) * jnp.asarray(binomials(order))[:, n]
        )
        active = jnp.sum(jnp.vstack([finite * raised(widths / unit, j), top]) * shifts)

        asleep = batch_last(without_arrivals)(series[1], self.threshold, queue.wanted)
        level, scale = raised(jnp.stack([self.threshold / unit, unit]), n)
        inactive = jobs.chain.initial @ asleep.p.plain()[:, n] * self.threshold
        total = active + self.atom * (inactive * level + (n == 0))
        return jnp.where(jnp.isfinite(total), total * scale, jnp.nan)


@batch_last
def _passed(queue: Queue, threshold: Array) -> Passed:
    # The threshold may lie far up the top step, so its own step never takes the tables.
    general, index = queue._replace(tables=None), queue.locate(threshold)
    asleep, parts = sleep(general, threshold), queue.split(index, threshold)
    (under, over), blocks = (entry(parts, 0), entry(parts, 1)), general.blocks(parts)

    def crossed(row: Scaled) -> tuple[Climbed, Scaled, Climbed]:
        lower, woken = wake(general, under, blocks[0], row, asleep.overshoot)
        return lower, woken, climb(general, over, blocks[1], woken, None)

    added = crossed(nothing(general))
    gained = added[2].row if queue.tables is None else Scaled(added[2].row.plain(), NoExponent())
    last, each = ascend(queue, index, gained)
    ends, k = each.climbed.row.with_exponent(), np.arange(len(queue.stairs.starts))[:, None]
    lower, woken, upper = crossed(take(ends, jnp.maximum(index - 1, 0)).only(index > 0))

    is_top = index == k[-1]
    top = above(general, last.climbed.row.with_exponent(), queue.stairs.starts[-1])
    top = choose(is_top, above(general, woken, threshold), top)
    within = choose(
        is_top, lower.accrued(under), added[0].accrued(under).plus(added[2].accrued(over))
    )
    active = last.accrued.with_exponent().plus(within).plus(top)
    length = active.first.plus(general.scaled((1 + asleep.renewals) / queue.rate))
    length = length._replace(value=jnp.where(queue.wanted, length.value, jnp.nan))

    halves = lower.times(under).first, choose(is_top, top.first, upper.times(over).first)
    times = jax.vmap(lambda found, step: found.times(step).with_exponent().first)(
        each.climbed, queue.steps
    )
    times = choose(k == index, halves[0].plus(halves[1]), choose(k == k[-1], top.first, times))
    # Each sum runs from its own end, so that a small tail keeps its digits.
    shares = Scaled(times.over(length), NoExponent())
    earlier, later = (sums_before(shares, reverse).value for reverse in (False, True))
    beside = jnp.stack([half.over(length) for half in halves])
    cycle = Cycle(active, asleep.renewals, asleep.backlog)
    return Passed(ends, woken, times, earlier, later, beside, cycle, length)


@batch_last
def _working(queue: Queue, parts: Step, row: Scaled, fed: Array, is_top: Array) -> tuple:
    """The time at work in a cycle: for each unit of level between two parts, and within each."""
    (first, second), blocks = (entry(parts, 0), entry(parts, 1)), queue.blocks(parts)
    lower = climb(queue, first, blocks[0], row, fed)
    over = climb(queue, second, blocks[1], lower.row, fed).times(second).first
    on_top = Scaled(dot(lower.row.value, queue.top_slopes[0]), lower.row.exponent)
    over = choose(is_top, on_top, over)
    return crossings(queue, lower.row, fed).by(1 / first.speed), lower.times(first).first, over


@batch_last
def _asleep(queue: Queue, widths: Array) -> tuple[Array, Array, Array]:
    """The density of renewals between two stretches from zero, and their number within each."""
    chain = queue.jobs.chain
    both = jax.vmap(without_arrivals, (None, 0, None))(queue.jobs.renewals, widths, queue.wanted)
    before, after = entry(both, 0), entry(both, 1)
    phase = dot(chain.initial, before.exponential.plain())
    renewed = widths[0] * dot(chain.initial, before.p.plain()[:, 0])
    return dot(phase, chain.exits), renewed, widths[1] * dot(phase, after.p.plain()[:, 0])


@batch_last
def _times(queue: Queue, step: Step, row: Scaled, fed: Array) -> Scaled:
    [blocks] = queue.blocks(entry(step, None))
    return climb(queue, step, blocks, row, fed).times(step)

"""From the moment that the server is empty until work starts, by the arrival state at that moment.

With a timer, the jobs that come between the first and the start of work are drawn beforehand, as
if there were no threshold, and counted down from zero. That is right for the paths that end below
the threshold. The others are stopped there, and go on by how far their waking has got.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Scalar

from jaxqueue.exact.fluid.climb import Climb, carried, climb, convolve
from jaxqueue.exact.fluid.dynamics import TIMER, WAKING, Starts
from jaxqueue.exact.fluid.system import System
from jaxqueue.exact.fluid.waking import Clock, Counts, FixedWaking
from jaxqueue.numerics.lanes import batch_last, shifted
from jaxqueue.numerics.precision import Real

# The chance of more jobs than there are blocks for must be below this.
_LEFT_OUT = 1e-15


class Times(NamedTuple):
    """The means in one inactive period. The last axis is the arrival state at its start."""

    standby: Float[Array, "downs"]
    empty_asleep: Float[Array, "downs"]
    loaded_asleep: Float[Array, "downs"]
    wakings: Float[Array, "downs"]
    area: Float[Array, "downs"]
    # The flow into the clock that runs from zero to the threshold.
    low: Float[Array, "low_states downs"]
    # And into that of waking, which runs on from there.
    high: Float[Array, "high_states downs"]


class Sleep(NamedTuple):
    starts: Starts  # with blocks, there is one more way to start: the share of the last block
    times: Times
    clock: Clock  # from zero to the threshold
    complete: Bool[Array, ""]  # false if too many jobs may come

    @classmethod
    def of(cls, system: System, threshold: Array) -> "Sleep":
        jobs, waking, (d0, d1, tempo) = system.traffic.jobs, system.waking, system.arrivals
        states = len(d0)
        standby, dozed = _awake(system)
        first = (dozed @ system.traffic.again).T
        if system.wake_timer is None:
            low = _without_timer(system, threshold, first)
        else:
            low = _with_timer(system, threshold, first, system.wake_timer)

        passing, flows = low.under_way[:, 0].reshape(-1, states), dict(low.flows)
        high, area, complete = jnp.zeros((0, states)), low.area, low.left_out < _LEFT_OUT
        if waking is not None:
            passing, (flows[WAKING], high) = jnp.zeros_like(passing), waking.entered(low.under_way)
            area += (threshold * waking.remaining + waking.area) @ high
        if isinstance(waking, FixedWaking):
            complete &= jnp.max(waking.drawn.more[:, -1]) < _LEFT_OUT
        started = jnp.kron((standby @ d1).T * tempo, jobs.initial[:, None])
        empty = jnp.sum(standby, axis=1), dozed @ system.traffic.gap / tempo
        times = Times(*empty, low.asleep, jnp.sum(dozed, axis=1), area, low.flow, high)
        starts = _with_last_blocks(system, Starts(started, passing, flows))
        return cls(starts, times, low.clock, complete | ~jnp.any(dozed > 0))


def _awake(system: System) -> tuple[Array, Array]:
    """The time that an empty server stays awake, and the chances that it then falls asleep.

    Both are by the arrival state at the start, and by that at the time.
    """
    states = len(system.arrivals.d0)
    if system.sleep_delay is None:
        return jnp.zeros((states, states)), jnp.eye(states)
    never_sleeps = system.sleep_delay == np.inf
    delay = jnp.where(never_sleeps, 0.0, system.sleep_delay)
    awake = Counts.during(system.arrivals, delay, 1, system.dynamics.wanted)
    return (
        jnp.where(never_sleeps, system.traffic.pause / system.arrivals.tempo, awake.time[:, 0]),
        jnp.where(never_sleeps, 0.0, awake.chances[:, 0]),
    )


class _Low(NamedTuple):
    """From the first job until the workload passes the threshold or work starts."""

    clock: Clock
    flow: Float[Array, "low_states downs"]  # into the clock
    asleep: Float[Array, "downs"]  # the time
    area: Float[Array, "downs"]
    # The flow that passes the threshold, as waking takes it.
    under_way: Float[Array, "downs blocks phases ways"]
    flows: dict[str, Array]  # into the timer's source
    left_out: Scalar


def _without_timer(system: System, threshold: Array, first: Array) -> _Low:
    """`first` has the chances of the arrival state after a first job that finds it asleep."""
    traffic, states = system.traffic, len(first)
    flow = jnp.kron(first, traffic.jobs.initial[:, None])
    clock = Clock(traffic.asleep, jnp.kron(traffic.gap / system.dynamics.tempo, traffic.jobs.exits))
    found = climb(clock.chain, clock.rates[:, None], threshold, system.dynamics.wanted, order=1)
    asleep, height = found.accrued[:, 0, :, 1].T @ flow * threshold
    under_way = (found.crossing[:, 0].T @ flow).reshape(states, 1, -1, states)
    return _Low(clock, flow, asleep, height * threshold, under_way, {}, jnp.zeros(()))


def _with_timer(system: System, threshold: Array, first: Array, wake_timer: Real) -> _Low:
    jobs, waking, wanted = system.traffic.jobs, system.waking, system.dynamics.wanted
    chain = system.dynamics.rates.sources[TIMER].chain
    states, blocks = len(first), len(chain.last)
    timer = Counts.during(system.arrivals, wake_timer, blocks, wanted)
    asleep = jnp.sum(timer.time, axis=2)
    chances, time, more = timer.chances, asleep, timer.more
    if waking is not None:
        counts = waking.counts(blocks)
        both = jnp.dstack([counts.chances, jnp.sum(counts.time, axis=2), counts.more])
        both = batch_last(convolve)(timer.chances, both)
        chances, time, more = both[..., :states], time + both[..., -2], more + both[..., -1]

    def from_zero(drawn: Array) -> Array:
        return jnp.kron(jobs.initial[:, None], drawn.reshape(states, -1).T @ first)

    found = climb(chain, jobs.exits[:, None], threshold, wanted, order=1)
    # By count n: the chances that job n ends below the threshold, and its mean end as a share.
    below, height = jnp.tensordot(jobs.initial, found.accrued[..., 1], 1).T * threshold
    passed = jnp.tensordot(jobs.initial, found.crossing, 1)[None, :, :, None] * first[:, None, None]
    # The timer expires before job n, which passes the threshold, or else that job ends the sleep.
    under_way = batch_last(carried)(passed, timer.chances)
    arrived = shifted(timer.time @ system.arrivals.d1 * system.arrivals.tempo, 1)
    arrived = arrived.at[:, 0].set(np.eye(states))
    under_way = under_way.at[:, 0].set(jnp.einsum("anpw,anm->mpw", passed, arrived))
    return _Low(
        Clock(chain, jobs.exits),
        from_zero(time),
        asleep=asleep @ below @ first,
        area=time @ height @ first * threshold,
        under_way=under_way,
        flows={TIMER: from_zero(chances)},
        left_out=jnp.max(more[:, -1]) * below[-1],
    )


def _with_last_blocks(system: System, starts: Starts) -> Starts:
    """Overloaded steps can give weight to the rarest of bursts, so what these bring is watched."""
    rates = system.dynamics.rates
    if not rates.counts_jobs:
        return starts

    def extended(flow: Array, chain: Climb | None = None) -> Array:
        if chain is None or chain.onward is None:
            return jnp.pad(flow, ((0, 0), (0, 1)))
        rarest = jnp.mean(flow, axis=1).reshape(len(chain.exits), len(chain.last), -1)
        return jnp.column_stack([flow, jnp.ravel(rarest * chain.last[::-1, None])])

    flows = {n: extended(flow, rates.sources[n].chain) for n, flow in starts.flows.items()}
    return Starts(extended(starts.awake), extended(starts.passing), flows)

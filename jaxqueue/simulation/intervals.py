"""What the server does from one arrival to the next."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue.model.costs import Costs
from jaxqueue.numerics.precision import Real
from jaxqueue.simulation.lookup import lesser
from jaxqueue.simulation.server import Server


class Job(NamedTuple):
    """One job, or many along a first axis."""

    size: Real
    gap: Real  # until the next job. An infinite gap ends a trace, and another may follow
    waking: Real  # if this job wakes the server: the wake time, in units of its mean


class State(NamedTuple):
    """What an arriving job finds."""

    workload: Real
    awake: Real  # waking, working or standing by
    timer: Real  # the time until work starts or, with no work, until the server sleeps

    @classmethod
    def asleep(cls, *shape: int) -> "State":
        return cls(np.zeros(shape), np.zeros(shape, bool), np.zeros(shape))


class Intervals(NamedTuple):
    """From an arrival to the next, the server waits, works, stands by and sleeps, in that order."""

    size: Real
    peak: Real  # the workload just after the arrival
    trough: Real  # the workload just before the next
    awake: Real  # just before the next
    wait: Real  # until work starts if nothing arrives, so infinite if work waits for the threshold
    drain: Real  # C(peak)
    # The rest are the amounts that `Sums` adds up.
    wakings: Real
    active_periods: Real
    waiting_time: Real
    active_time: Real
    empty_time: Real
    standby_time: Real
    area: Real
    energy: Real

    def between(self, start: int | None, stop: int | None) -> "Intervals":
        return Intervals(*(column[start:stop] for column in self))

    @property
    def duration(self) -> Real:
        return self.waiting_time + self.active_time + self.empty_time

    @property
    def works(self) -> Real:
        """Whether the server gets to work in the interval, if only for an instant."""
        return (self.peak > 0) & (self.wait <= self.waiting_time)


class Sums(NamedTuple):
    """Totals over many intervals."""

    wakings: Real
    active_periods: Real  # which start after a waking, or from standby
    waiting_time: Real  # with work, while asleep or waking
    active_time: Real
    empty_time: Real
    standby_time: Real  # a part of the empty time
    area: Real  # under the workload
    energy: Real  # drawn while active

    @property
    def inactive_time(self) -> Real:
        return self.waiting_time + self.empty_time

    @property
    def duration(self) -> Real:
        return self.active_time + self.inactive_time

    def energy_above_idle(self, costs: Costs) -> Real:
        """All the energy, less what a server that only slept would use in the same time."""
        standing_by = ((costs.standby or 0.0) - costs.idle) * self.standby_time
        working = self.energy - costs.idle * self.active_time
        return working + standing_by + costs.switching * self.wakings


def arrive(
    server: Server, found: State, job: Job, prepaid: bool = False
) -> tuple[State, Intervals]:
    """Take one job, and follow the server until the next.

    At the end of a trace the server wakes for whatever waits, and time stops when it is done.
    With `prepaid`, a job is charged on arrival for the area and energy of working it off. That is
    faster, and comes to the same over a whole trace.
    """
    last, busy, peak = jnp.isinf(job.gap), found.workload > 0, found.workload + job.size
    woke = ~found.awake & (peak > jnp.where(last, 0.0, server.threshold))
    awake, wait = found.awake | woke, jnp.zeros_like(peak)
    if server.wake_time is not None:
        wait = jnp.where(woke, server.wake_time * job.waking, jnp.where(busy, found.timer, 0.0))
    wait = jnp.where(awake | (peak == 0), wait, jnp.inf)

    drain, waiting_time = server.time_to_empty(peak), lesser(wait, job.gap)
    available = job.gap - waiting_time
    unfinished, active_time = drain > available, lesser(drain, available)
    trough = jnp.where(available > 0, lesser(server.workload_at(drain - active_time), peak), peak)
    spare = available - active_time
    empty_time, standby_time = jnp.where(last, 0.0, spare), jnp.zeros_like(peak)

    state = State(trough, awake & unfinished, found.timer)
    if server.sleep_delay is not None:
        # A job of size zero does not put off the server's sleep.
        delay = jnp.where(peak > 0, server.sleep_delay, jnp.where(awake, found.timer, 0.0))
        standby_time = lesser(delay, empty_time)
        timer = jnp.where(unfinished, wait - waiting_time, delay - lesser(delay, spare))
        state = State(trough, awake & (unfinished | (delay > spare)), timer)

    area, energy = server.to_work_down(peak, found.workload if prepaid else trough)
    started = woke | (found.awake & ~busy & (peak > 0))
    return state, Intervals(
        *(job.size, peak, trough, state.awake, wait, drain, woke, started),
        *(waiting_time, active_time, empty_time, standby_time, area + peak * waiting_time, energy),
    )


def serve(server: Server, state: State, jobs: Job) -> tuple[State, Intervals]:
    """Take jobs in turn, under one policy."""

    def step(found: State, job: Job) -> tuple[State, State]:
        left = arrive(server, found, job)[0]
        return left, left

    # The loop is the slow part, so it records only the states. The rest is then done at once.
    last, left = lax.scan(step, state, jobs)
    _, run = arrive(server, jax.tree.map(_shifted, state, left), jobs)
    return last, run._replace(trough=left.workload, awake=left.awake)


def _shifted(first: Array, column: Array) -> Array:
    return jnp.concatenate([first[None], column[:-1]])

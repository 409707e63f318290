"""What the server does from one arrival to the next."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue.model.costs import Costs
from jaxqueue.model.metrics import Averages, Status
from jaxqueue.numerics.precision import Numbers, Real, namespace
from jaxqueue.simulation.lookup import lesser
from jaxqueue.simulation.server import Server


class Job(NamedTuple):
    """One job, or many along a first axis."""

    size: Numbers
    gap: Numbers  # until the next job. An infinite gap ends a trace, and another may follow
    waking: Numbers  # if this job wakes the server: the wake time, in units of its mean
    time: Numbers  # of its arrival in a trace, and otherwise zero


class State(NamedTuple):
    """What an arriving job finds."""

    workload: Numbers
    awake: Numbers  # waking, working or standing by
    timer: Numbers  # the time until the server starts to wake, starts to work, or goes to sleep

    @classmethod
    def first(cls, server: Server) -> "State":
        """Empty, and asleep unless the server never sleeps."""
        awake = server.never_sleeps
        xp = namespace(awake)
        return cls(xp.zeros(awake.shape), awake, xp.where(awake, np.inf, 0.0))


class Intervals(NamedTuple):
    """From an arrival to the next, the server waits, works, stands by and sleeps, in that order."""

    size: Numbers
    peak: Numbers  # the workload just after the arrival
    trough: Numbers  # the workload just before the next
    awake: Numbers  # just before the next
    wait: Numbers  # until work starts if nothing arrives, or infinite if a later job decides that
    drain: Numbers  # C(peak)
    # The rest are the amounts that `Sums` adds up.
    wakings: Numbers
    active_periods: Numbers
    waiting_time: Numbers
    waking_time: Numbers
    active_time: Numbers
    empty_time: Numbers
    standby_time: Numbers
    area: Numbers
    energy: Numbers

    def between(self, start: int | None, stop: int | None) -> "Intervals":
        return Intervals(*(None if column is None else column[start:stop] for column in self))

    @property
    def duration(self) -> Numbers:
        return self.waiting_time + self.active_time + self.empty_time

    @property
    def works(self) -> Numbers:
        """Whether the server gets to work in the interval, if only for an instant."""
        return (self.peak > 0) & (self.wait <= self.waiting_time)


class Sums(NamedTuple):
    """Totals over many intervals."""

    wakings: Numbers
    active_periods: Numbers  # which start after a waking, or from standby
    waiting_time: Numbers  # with work, while asleep or waking
    waking_time: Numbers  # a part of the waiting time
    active_time: Numbers
    empty_time: Numbers
    standby_time: Numbers  # a part of the empty time
    area: Numbers  # under the workload
    energy: Numbers  # drawn while active

    @property
    def inactive_time(self) -> Numbers:
        return self.waiting_time + self.empty_time

    @property
    def duration(self) -> Numbers:
        return self.active_time + self.inactive_time

    def until(self, end: Real, servers: int, never_sleeps: Numbers) -> "Sums":
        """With the time of each server before its first job, and from its last until `end`."""
        empty = np.maximum(servers * end - self.duration, 0.0) if servers > 1 else 0.0
        standby_time = self.standby_time + np.where(never_sleeps, empty, 0.0)
        return self._replace(empty_time=self.empty_time + empty, standby_time=standby_time)

    @np.errstate(all="ignore")
    def averages(self) -> Averages:
        """What `priced` turns into metrics. A period that never began has a length of NaN."""
        time, periods = self.duration, np.where(self.active_periods, self.active_periods, np.nan)
        status = np.where(np.isfinite(self).all(axis=0), Status.OK, Status.OUT_OF_RANGE)
        return Averages(
            mean_workload=self.area / time,
            mean_draw=self.energy / time,
            mean_active_period=self.active_time / periods,
            mean_inactive_period=self.inactive_time / periods,
            p_empty=self.empty_time / time,
            p_active=self.active_time / time,
            wake_rate=self.wakings / time,
            status=status.astype(np.int8),
            p_asleep=(self.inactive_time - self.standby_time - self.waking_time) / time,
            p_standby=self.standby_time / time,
            p_waking=self.waking_time / time,
        )

    def energy_above_idle(self, costs: Costs) -> Numbers:
        """All the energy, less what a server that only slept would use in the same time."""
        energy = self.energy - costs.idle * self.active_time + costs.switching * self.wakings
        for power, time in ((costs.standby, self.standby_time), (costs.waking, self.waking_time)):
            energy = energy if power is None else energy + (power - costs.idle) * time
        return energy


class Wait(NamedTuple):
    """The first part of an interval, before any work."""

    woke: Numbers
    awake: Numbers
    asleep_for: Numbers  # with work, if no job comes
    wait: Numbers
    time: Numbers  # as much of the wait as comes before the next job


class Work(NamedTuple):
    """The second part."""

    drain: Numbers
    trough: Numbers
    unfinished: Numbers
    time: Numbers
    spare: Numbers  # the time that is then left until the next job
    area: Numbers
    energy: Numbers


def arrive(
    server: Server, found: State, job: Job, prepaid: bool = False
) -> tuple[State, Intervals]:
    """Take one job, and follow a server whose speed depends on its workload until the next.

    With `prepaid`, a job is charged on arrival for the area and energy of working it off. That is
    faster, and comes to the same over a whole trace.
    """
    peak = found.workload + job.size
    waited = wait_to_work(server, found, job, seen=peak)
    drain, available = server.time_to_empty(peak), job.gap - waited.time
    time = lesser(drain, available)
    trough = jnp.where(available > 0, lesser(server.workload_at(drain - time), peak), peak)
    area, energy = server.to_work_down(peak, found.workload if prepaid else trough)
    work = Work(drain, trough, drain > available, time, available - time, area, energy)
    return rest(server, found, job, waited, work)


def wait_to_work(server: Server, found: State, job: Job, seen: Numbers) -> Wait:
    """It wakes when what is `seen` passes the threshold, on its timer, or at a trace's end."""
    busy, peak = found.workload > 0, found.workload + job.size
    woke = ~found.awake & (seen > jnp.where(jnp.isinf(job.gap), 0.0, server.threshold))
    wait = asleep_for = jnp.zeros_like(peak)
    if server.wake_timer is not None:
        dozing = ~(found.awake | woke) & (peak > 0)
        wait = asleep_for = jnp.where(dozing, jnp.where(busy, found.timer, server.wake_timer), 0.0)
        woke |= dozing & (asleep_for <= job.gap)
    if server.wake_time is not None:
        under_way = jnp.where(busy, found.timer, 0.0)
        wait += jnp.where(woke, server.wake_time * job.waking, under_way)
    awake = found.awake | woke
    wait = jnp.where(awake | (peak == 0), wait, jnp.inf)
    return Wait(woke, awake, asleep_for, wait, lesser(wait, job.gap))


def rest(
    server: Server, found: State, job: Job, waited: Wait, work: Work
) -> tuple[State, Intervals]:
    """End the interval. At the end of a trace, time stops when the work is done."""
    peak, awake = found.workload + job.size, waited.awake
    empty_time = jnp.where(jnp.isinf(job.gap), 0.0, work.spare)
    timer = standby_time = waking_time = jnp.zeros_like(peak)
    stays_awake = work.unfinished
    if server.sleep_delay is not None:
        waking_time = jnp.where(awake, waited.time - waited.asleep_for, 0.0)
        # A job of size zero does not put off the server's sleep.
        delay = jnp.where(peak > 0, server.sleep_delay, jnp.where(awake, found.timer, 0.0))
        # Only an infinite delay outlasts the end of a trace, and so starts the next one awake.
        spare = lesser(work.spare, np.finfo(float).max)
        standby_time = lesser(delay, empty_time)
        stays_awake = stays_awake | (delay > spare)
        delay_left = delay - lesser(delay, spare)
        timer = jnp.where(work.unfinished, waited.wait - waited.time, delay_left)
    if server.wake_timer is not None:
        timer = jnp.where(awake, timer, waited.asleep_for - waited.time)
    state = State(work.trough, awake & stays_awake, timer)
    return state, Intervals(
        size=job.size,
        peak=peak,
        trough=work.trough,
        awake=state.awake,
        wait=waited.wait,
        drain=work.drain,
        wakings=waited.woke,
        active_periods=waited.woke | (found.awake & (found.workload == 0) & (peak > 0)),
        waiting_time=waited.time,
        waking_time=waking_time,
        active_time=work.time,
        empty_time=empty_time,
        standby_time=standby_time,
        area=work.area + peak * waited.time,
        energy=work.energy,
    )


def added(sums: Sums, interval: Intervals) -> Sums:
    """A sum that is None stays so."""
    totals = sums._asdict().items()
    return Sums._make(None if s is None else s + getattr(interval, name) for name, s in totals)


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

"""A trace followed event by event, under any discipline and controller of `rules.py`.

Between two arrivals the server works in stretches of one speed. The controller says how long a
stretch may be, and the discipline which jobs leave during it. The loop is scalar, so it runs on the
CPU.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, Scalar

from jaxqueue.numerics.precision import Numbers, Real
from jaxqueue.programs.devices import on_cpu
from jaxqueue.simulation.fused import fused, loop_program
from jaxqueue.simulation.heap import popped, pushed
from jaxqueue.simulation.intervals import (
    Intervals,
    Job,
    State,
    Sums,
    Work,
    added,
    rest,
    wait_to_work,
)
from jaxqueue.simulation.lookup import greater, lesser, padded_length, read, written
from jaxqueue.simulation.recording import Recording, cut
from jaxqueue.simulation.rules import CONTROLS, DISCIPLINES, Control, Discipline, Queue
from jaxqueue.simulation.server import Server

_LEAST_JOBS = 2**14
# The policies in one call of the compiled program, which Ctrl-C cannot interrupt.
_POLICIES = 8


class Usage(NamedTuple):
    """How a policy uses its speeds, over all the servers."""

    highest_backlog: Numbers  # as the controller sees it
    speed_changes: Numbers  # also from one active period's last speed to the next one's first
    time_in_step: Numbers


class Departures(NamedTuple):
    jobs: Numbers
    late: Numbers  # for each limit
    total: Numbers  # of the response times
    responses: Numbers | None  # in order of leaving, if they are kept


class Followed(NamedTuple):
    sums: Sums
    end: Numbers  # when the last server is done
    departures: Departures
    # These are None unless they were asked for.
    usage: Any
    intervals: Any


def follow(server: Server, trace: Recording, jobs: Job, job_mean: float, keep: bool) -> Followed:
    """One policy. With `keep`, the result has each job's response time and interval."""
    count = len(jobs.size)
    with on_cpu():
        found = _one(server, _Trace.of(jobs, job_mean, ()), rules=trace.rules, keep=keep)
    found = jax.tree.map(np.asarray, found)
    usage = found.usage._replace(time_in_step=found.usage.time_in_step[: server.rows])
    if not keep:
        return found._replace(usage=usage)
    departures = found.departures._replace(responses=found.departures.responses[:count])
    return Followed(found.sums, found.end, departures, usage, found.intervals.between(0, count))


def follow_many(
    servers: Server, trace: Recording, jobs: Job, job_mean: float, limits: Sequence[float]
) -> Followed:
    """Each array of the result has a first axis, over the policies."""
    blocks, count = servers.in_blocks(_POLICIES), servers.level.shape[1]
    with on_cpu():
        given, found = jax.device_put(_Trace.of(jobs, job_mean, limits)), []
        for k in range(len(blocks.rows)):
            block = jax.tree.map(lambda column, k=k: column[k], blocks)
            found.append(jax.tree.map(np.asarray, _many(block, given, rules=trace.rules)))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *found)


class _Trace(NamedTuple):
    jobs: Job
    length: Numbers  # the rest of the jobs are padding
    job_mean: Numbers
    limits: Numbers

    @classmethod
    def of(cls, jobs: Job, job_mean: float, limits: Sequence[float]) -> "_Trace":
        count = len(jobs.size)
        padded = cut(jobs, 0, padded_length(count, _LEAST_JOBS, factor=4))
        return cls(padded, np.array(count), np.array(job_mean, float), np.array(limits, float))


@loop_program
def _one(server: Server, trace: _Trace, *, rules: tuple[str, str], keep: bool) -> Followed:
    return fused(functools.partial(_followed, rules, True, keep), server, trace)


@loop_program
def _many(servers: Server, trace: _Trace, *, rules: tuple[str, str]) -> Followed:
    def each(servers: Server, trace: _Trace) -> Followed:
        def one(server: Server) -> Followed:
            return _followed(rules, False, False, server._replace(rows=servers.rows), trace)

        return lax.map(one, jax.tree.map(lambda c: c.T if c.ndim else None, servers))

    return fused(each, servers, trace)


class _Present(NamedTuple):
    """The jobs at the server. An entry of the heap is a clock's reading and an arrival time."""

    heap: Float[Array, "room 2"]
    jobs: Int[Array, ""]
    clock: Scalar
    first: Float[Array, "2"]  # the entry of the next job to leave
    gone: Departures


class _Working(NamedTuple):
    present: _Present
    workload: Numbers
    step: Array
    usage: Usage | None
    # Since the last arrival.
    left: Numbers
    time: Numbers
    area: Numbers
    energy: Numbers


def _followed(
    rules: tuple[str, str], with_usage: bool, keep: bool, server: Server, trace: _Trace
) -> Followed:
    loop = _Loop(server, trace, DISCIPLINES[rules[0]], CONTROLS[rules[1]])
    zero, none, zeros = jnp.zeros(()), jnp.zeros((), int), jnp.zeros_like(trace.jobs.size)
    gone = Departures(none, jnp.zeros_like(trace.limits), zero, zeros if keep else None)
    present = _Present(jnp.zeros((len(zeros) + 1, 2)), none, zero, jnp.zeros(2), gone)
    usage = Usage(zero, none, jnp.zeros_like(server.level)) if with_usage else None
    working = _Working(present, zero, none, usage, zero, zero, zero, zero)
    names = ("trough", *Sums._fields)
    kept = Intervals._make(zeros if name in names else None for name in Intervals._fields)

    def step(row: Numbers, carry: tuple) -> tuple:
        state, working, sums, end, kept = carry
        job = jax.tree.map(lambda column: read(column, row), trace.jobs)
        state, working, interval = loop.interval(state, working, job)
        if kept is not None:
            pairs = zip(kept, interval, strict=True)
            kept = Intervals._make(c if c is None else written(c, row, 1.0 * v) for c, v in pairs)
        end = greater(end, job.time + interval.duration)
        return state, working, added(sums, interval), end, kept

    start = (
        State.first(server),
        working,
        Sums(*[zero] * len(Sums._fields)),
        zero,
        kept if keep else None,
    )
    _, working, sums, end, kept = lax.fori_loop(0, trace.length, step, start)
    return Followed(sums, end, working.present.gone, working.usage, kept)


@dataclass(frozen=True)
class _Loop:
    server: Server
    trace: _Trace
    discipline: Discipline
    control: Control

    def interval(self, found: State, now: _Working, job: Job) -> tuple[State, _Working, Intervals]:
        """Take one job, and follow the server until the next."""
        present, peak, zero = now.present, found.workload + job.size, jnp.zeros(())
        # An empty server's clock starts again, which keeps its digits.
        clock = jnp.where(present.jobs > 0, present.clock, 0.0)
        entry = jnp.stack([clock + self.discipline.stay(job.size, peak), job.time])
        heap = pushed(present.heap, present.jobs, entry)
        present = _Present(heap, present.jobs + 1, clock, heap[1], present.gone)
        # A job of size zero may leave at once.
        present = self._served(present, zero, peak == 0, job.time, zero, 1.0)

        seen = self.control.seen(self._queue(present, peak))
        waited, usage = wait_to_work(self.server, found, job, seen), now.usage
        if usage is not None:
            usage = usage._replace(highest_backlog=greater(usage.highest_backlog, seen))
        now = lax.while_loop(
            lambda now: (now.workload > 0) & (now.left > 0),
            functools.partial(self._stretch, job.time, waited.time),
            _Working(present, peak, now.step, usage, job.gap - waited.time, zero, zero, zero),
        )
        work = Work(zero, now.workload, now.workload > 0, now.time, now.left, now.area, now.energy)
        state, interval = rest(self.server, found, job, waited, work)
        return state, now, interval

    def _stretch(self, arrival: Numbers, waited: Numbers, now: _Working) -> _Working:
        """Work at one speed, until it may change or the next job comes."""
        queue, server, usage = self._queue(now.present, now.workload), self.server, now.usage
        step = self._step_at(self.control.seen(queue), now.step)
        speed, room = read(server.speed, step), self.control.room(queue, read(server.level, step))
        time = lesser(room / speed, now.left)
        work = jnp.where(room / speed <= now.left, room, lesser(time * speed, room))
        workload = now.workload - work
        if usage is not None:
            spent = written(usage.time_in_step, step, read(usage.time_in_step, step) + time)
            usage = Usage(usage.highest_backlog, usage.speed_changes + (step != now.step), spent)
        return _Working(
            present=self._served(
                now.present, work, workload == 0, arrival, waited + now.time, speed
            ),
            workload=workload,
            step=step,
            usage=usage,
            left=now.left - time,
            time=now.time + time,
            area=now.area + time * (now.workload + workload) / 2,
            energy=now.energy + work * read(server.unit_energy, step),
        )

    def _step_at(self, seen: Numbers, step: Array) -> Array:
        """The step that holds this backlog, found by walking from the last."""
        level, rows = self.server.level, self.server.rows

        def move(step: Array) -> Array:
            up = (step + 1 < rows) & (read(level, step + 1) < seen)
            return jnp.where((step > 0) & (read(level, step) >= seen), -1, up.astype(int))

        return lax.while_loop(lambda step: move(step) != 0, lambda step: step + move(step), step)

    def _served(
        self,
        present: _Present,
        work: Numbers,
        empties: Numbers,
        arrival: Numbers,
        since: Numbers,
        speed: Real,
    ) -> _Present:
        """The jobs after this much work, which began a time `since` after the last `arrival`.

        If the work `empties` the server, no job may stay behind through rounding.
        """

        def leaves(serving: tuple[_Present, Array]) -> Numbers:
            present, done = serving
            return (present.jobs > 0) & (empties | (self._to_departure(present) <= work - done))

        def leave(serving: tuple[_Present, Array]) -> tuple[_Present, Array]:
            present, done = serving
            done, gone = lesser(done + self._to_departure(present), work), present.gone
            response = (arrival - present.first[1]) + (since + done / speed)
            kept = None if gone.responses is None else written(gone.responses, gone.jobs, response)
            late = gone.late + (response > self.trace.limits)
            gone = Departures(gone.jobs + 1, late, gone.total + response, kept)
            heap, clock = popped(present.heap, present.jobs), present.first[0]
            return _Present(heap, present.jobs - 1, clock, heap[1], gone), done

        present, done = lax.while_loop(leaves, leave, (present, jnp.zeros(())))
        share = greater(self.discipline.in_service(present.jobs), 1)
        return present._replace(clock=present.clock + (work - done) / share)

    def _to_departure(self, present: _Present) -> Array:
        ahead = greater(present.first[0] - present.clock, 0.0)
        return ahead * self.discipline.in_service(present.jobs)

    def _queue(self, present: _Present, workload: Numbers) -> Queue:
        return Queue(workload, present.jobs, self.trace.job_mean, self._to_departure(present))

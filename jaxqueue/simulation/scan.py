"""Many policies on one trace: a scan over the jobs, with the policies as the batch.

A job is late for a limit D exactly when, D after it arrived, the workload is more than the work
that came after it. That time and that work are the same under every policy. So each job gets a
probe, and a policy carries a few numbers and no list of jobs.
"""

import functools
from collections.abc import Collection, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue.numerics.precision import Real
from jaxqueue.programs.program import ON_ONE_CORE, Program
from jaxqueue.simulation.intervals import Job, State, Sums, arrive
from jaxqueue.simulation.recording import Recording, cut
from jaxqueue.simulation.server import Server

# The jobs in one call of the compiled program. The probes among them are about as many, and
# with some to spare they seldom need a second call.
_RUN_LENGTH, _PROBES = 1024, 1152

# XLA's older code generator, which other programs use, does not vectorise the look-ups.
_program = functools.partial(
    Program, cpu_options=ON_ONE_CORE | {"xla_cpu_copy_insertion_use_region_analysis": True}
)


class Probes(NamedTuple):
    """Checks of whether a job is still there, in order of time. Jobs are in `Recording.order`."""

    job: Real
    interval: Real  # the last job to arrive before the check
    offset: Real  # the time since that arrival
    later_work: Real  # what has arrived after `job`
    weight: Real  # what a late job counts for

    @classmethod
    def at(cls, trace: Recording, limits: Real, weights: Real = 1.0) -> "Probes":
        """A check of each job at each limit. The last axis of `limits` runs along the jobs."""
        order = trace.order()
        job, limits, weights = (
            np.ravel(a) for a in np.broadcast_arrays(np.arange(len(order)), limits, weights)
        )
        times, arrived = trace.times[order], np.cumsum(trace.sizes[order], dtype=np.longdouble)
        last = trace.times.searchsorted(times[job] + limits, side="right") - 1
        interval = job + (last - order[job]) // trace.servers
        offset = limits - (times[interval] - times[job])
        later_work = (arrived[interval] - arrived[job]).astype(float)
        in_time = np.argsort(interval, kind="stable")
        columns = job.astype(float), interval, offset, later_work, weights.astype(float)
        return cls(*(column[in_time] for column in columns))


class _Seen(NamedTuple):
    """What a probe needs to know of the interval that it falls in."""

    finish: Real  # how long after the arrival all work would be done
    oldest: Real  # every job before this one has left


def scan(
    servers: Server,
    jobs: Job,
    probes: Sequence[Probes] = (),
    wanted: Collection[str] = Sums._fields,
) -> tuple[Sums, list[np.ndarray]]:
    """Each policy's sums, and the weight of its late jobs for each set of probes.

    Sums that are not `wanted` cost nothing, and are None.
    """
    zeros = np.zeros(servers.level.shape[1])
    sums = Sums(*(zeros if name in wanted else None for name in Sums._fields))
    with jax.enable_x64(True):
        carry, late = (State.asleep(len(zeros)), zeros, sums), [zeros] * len(probes)
        servers, carry, late = jax.device_put((servers, carry, late))
        for first in range(0, len(jobs.size), _RUN_LENGTH):
            start = np.int64(first)
            carry, seen = _serve(servers, carry, cut(jobs, first, _RUN_LENGTH), start)
            for k, checks in enumerate(probes):
                low, high = checks.interval.searchsorted([first, first + _RUN_LENGTH])
                for row in range(low, high, _PROBES):
                    some = cut(checks, row, _PROBES, high)
                    late[k] = _probe(servers, late[k], seen, some, start)
        return jax.tree.map(np.asarray, (carry[2], late))


_Carry = tuple[State, Array, Sums]


@_program
def _serve(servers: Server, carry: _Carry, jobs: Job, first: Array) -> tuple[_Carry, _Seen]:
    def step(carry: _Carry, numbered: tuple[Array, Job]) -> tuple[_Carry, _Seen]:
        (found, oldest, sums), (number, job) = carry, numbered
        state, interval = arrive(servers, found, job, prepaid=True)
        # A job of size zero leaves an empty server at once.
        oldest = jnp.where(found.workload > 0, oldest, number + (job.size == 0))
        sums = jax.tree.map(jnp.add, sums, _amounts(interval, like=sums))
        return (state, oldest, sums), _Seen(interval.wait + interval.drain, oldest)

    return lax.scan(step, carry, (first + jnp.arange(len(jobs.size), dtype=float), jobs))


def _amounts(interval: NamedTuple, like: Sums) -> Sums:
    wanted = like._asdict().items()
    return Sums(*(None if total is None else getattr(interval, name) for name, total in wanted))


@_program
def _probe(servers: Server, late: Array, seen: _Seen, probes: Probes, first: Array) -> Array:
    def step(late: Array, probe: Probes) -> tuple[Array, None]:
        finish, oldest = (lax.dynamic_index_in_dim(c, probe.interval, 0, False) for c in seen)
        # Without `oldest`, rounding could make later work look like this job's.
        unfinished = finish - probe.offset > servers.time_to_empty(probe.later_work)
        return late + jnp.where(unfinished & (oldest <= probe.job), probe.weight, 0.0), None

    rows = jnp.maximum(probes.interval - first, 0)
    return lax.scan(step, late, probes._replace(interval=rows), unroll=4)[0]

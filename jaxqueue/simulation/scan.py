"""Many policies on one trace: a scan over the jobs, with the policies as the batch.

A job is late for a limit D exactly when, D after it arrived, the workload is more than the work
that came after it. That time and that work are the same under every policy. So each job gets a
probe, and a policy carries a few numbers and no list of jobs.
"""

import functools
import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxqueue.numerics.precision import Numbers, Real
from jaxqueue.programs.devices import cpu_devices, on_cpu
from jaxqueue.simulation.fused import fused, loop_program
from jaxqueue.simulation.intervals import Job, State, Sums, added, arrive
from jaxqueue.simulation.lookup import greater, padded_length, read
from jaxqueue.simulation.recording import Recording, cut
from jaxqueue.simulation.server import Server

# The jobs in one call of the compiled program, and the least room for the probes among them.
_RUN_LENGTH, _LEAST_PROBES = 2**13, 2**15
# A CPU takes this many policies at a time, so that their tables stay in its fastest cache.
LANES = 32
# The mean response time is estimated from at least this many probes.
_PROBES_FOR_MEAN = 2**14
_GOLDEN = (math.sqrt(5) - 1) / 2


class Probes(NamedTuple):
    """Checks of whether a job is still there, in order of time. Jobs are in `Recording.order`."""

    job: Float[np.ndarray, "probes"]
    interval: np.ndarray  # the last job to arrive before the check
    offset: Float[np.ndarray, "probes"]  # the time since that arrival
    later_work: Float[np.ndarray, "probes"]  # what has arrived after `job`
    weight: Float[np.ndarray, "probes"]  # what a late job counts for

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

    @classmethod
    def spread(cls, trace: Recording, usual: float) -> "Probes":
        """Probes whose late weights add up to about the sum of the response times.

        A response time is the integral over d of whether the job is late for d. The probes sample
        d evenly in d / (d + usual), and their weights undo that.
        """
        count = len(trace.sizes)
        each = -(-_PROBES_FOR_MEAN // count)
        shares = (np.arange(each)[:, None] + (0.5 + _GOLDEN * np.arange(count)) % 1) / each
        return cls.at(trace, usual * shares / (1 - shares), usual / (1 - shares) ** 2 / each)

    def among(self, first: int) -> "Probes":
        """Those of a run of jobs. `interval` becomes where each job's probes begin among them."""
        begins = self.interval.searchsorted(first + np.arange(_RUN_LENGTH + 1))
        length = padded_length(begins[-1] - begins[0], _LEAST_PROBES)
        some = cut(self, begins[0], length, begins[-1])
        return some._replace(interval=begins - begins[0])


class _Carry(NamedTuple):
    state: State  # with 1 for awake, since packing booleans into bytes takes longer than the rest
    oldest: Numbers  # every job before this one has left
    sums: Sums
    end: Numbers | None  # when the last server is done
    late: list[Numbers]


def scan(
    servers: Server, jobs: Job, probes: Sequence[Probes], wanted: Collection[str]
) -> tuple[Sums, Numbers, list[np.ndarray]]:
    """Each policy's sums, its time of ending, and its late weight for each set of probes.

    Of the sums and the "end", those that are not `wanted` cost nothing, and are None.
    """
    count = servers.level.shape[1]
    is_cpu = cpu_devices()[0].platform == "cpu"
    blocks = servers.in_blocks(LANES if is_cpu else count)
    zeros = np.zeros_like(blocks.threshold, float)
    *sums, end = (zeros if name in wanted else None for name in (*Sums._fields, "end"))
    state = jax.tree.map(lambda values: values.astype(float), State.first(blocks))
    carry = _Carry(state, zeros, Sums._make(sums), end, [zeros] * len(probes))
    with on_cpu():
        blocks = jax.device_put(blocks)
        for first in range(0, len(jobs.size), _RUN_LENGTH):
            run, checks = cut(jobs, first, _RUN_LENGTH), [some.among(first) for some in probes]
            span = np.array([first, min(_RUN_LENGTH, len(jobs.size) - first)])
            # Waiting keeps the inputs of a long trace from piling up.
            jax.block_until_ready(carry)
            carry = _scan_run(blocks, carry, run, checks, span, is_cpu=is_cpu)
    found = carry.sums, carry.end, carry.late
    return jax.tree.map(lambda values: np.asarray(values).ravel()[:count], found)


@loop_program
def _scan_run(
    blocks: Server, carry: _Carry, jobs: Job, probes: list[Probes], span: Numbers, *, is_cpu: bool
) -> _Carry:
    def every_block(
        blocks: Server, carry: _Carry, jobs: Job, probes: list[Probes], span: Numbers
    ) -> _Carry:
        def block(own: tuple[Server, _Carry]) -> _Carry:
            step = functools.partial(_step, own[0], jobs, probes, span[0])
            return lax.fori_loop(0, span[1], step, own[1])

        return lax.map(block, (blocks, carry))

    arguments = blocks, carry, jobs, probes, span
    return fused(every_block, *arguments) if is_cpu else every_block(*arguments)


def _step(
    servers: Server, jobs: Job, probes: list[Probes], first: Numbers, row: Numbers, carry: _Carry
) -> _Carry:
    """One job, and the probes between it and the next."""
    job = jax.tree.map(lambda column: read(column, row), jobs)
    found = carry.state._replace(awake=carry.state.awake > 0)
    state, interval = arrive(servers, found, job, prepaid=True)
    state = state._replace(awake=jnp.where(state.awake, 1.0, 0.0))
    # A job of size zero leaves an empty server at once.
    oldest = jnp.where(found.workload > 0, carry.oldest, first + row + (job.size == 0))
    finish = interval.wait + interval.drain

    def probe(some: Probes, k: Numbers, late: Numbers) -> Numbers:
        # Without `oldest`, rounding could make later work look like this job's.
        to_go = finish - read(some.offset, k)
        is_unfinished = to_go > servers.time_to_empty(read(some.later_work, k))
        present = (oldest <= read(some.job, k)) & is_unfinished
        return late + jnp.where(present, read(some.weight, k), 0.0)

    def probed(some: Probes, late: Numbers) -> Numbers:
        begin, stop = read(some.interval, row), read(some.interval, row + 1)
        return lax.fori_loop(begin, stop, functools.partial(probe, some), late)

    end = carry.end
    if end is not None:
        end = jnp.where(jnp.isinf(job.gap), greater(end, job.time + finish), end)
    late: list[Numbers] = list(map(probed, probes, carry.late))
    return _Carry(state, oldest, added(carry.sums, interval), end, late)

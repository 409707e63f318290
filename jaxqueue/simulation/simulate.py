"""Estimates from random traffic, in independent replications."""

import warnings
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxqueue.errors import ModelError
from jaxqueue.model.model import Model, checked
from jaxqueue.model.value import whole_number
from jaxqueue.programs.devices import on_cpu
from jaxqueue.programs.program import program
from jaxqueue.simulation.backlog import Backlog
from jaxqueue.simulation.batch import Batch, effective_cycles
from jaxqueue.simulation.estimates import Estimates, estimated
from jaxqueue.simulation.intervals import Intervals, State, serve
from jaxqueue.simulation.quantiles import Histogram, count_into, no_counts
from jaxqueue.simulation.sampling import Traffic, checked_seed
from jaxqueue.simulation.server import Server

# Enough replications to give a standard error, and few enough that each one is long.
REPLICATIONS = 32
_RUN_LENGTH = 2048
# A replication may take this many more arrivals, or as many as it has had, to end its last cycle.
_LEAST_OVERRUN = 2**16
_LEAST_CYCLES = 200
# Rounding in a time to empty of this many mean gaps is 1e-5 of a gap.
_LONGEST_DRAIN = 1e11


class Start(NamedTuple):
    """What a job finds at an empty server. A cycle ends when the next job finds the same."""

    arrival_state: int = 0
    awake: bool = False


# A run in each replication, and the arrival state at the end of each of its intervals.
Runs = Iterator[tuple[Intervals, np.ndarray]]


def simulate(model: Model, arrivals: float = 1_000_000, seed: int = 0) -> Estimates:
    """Estimate a stable model's metrics and response times by simulating it, event by event.

    Each of 32 replications starts empty, takes its share of `arrivals`, and goes on until it is
    empty again. So there is no warm-up to discard, and the result covers somewhat more jobs than
    were asked for. A `UserWarning` says when the run was too short to trust.

    Example:
        >>> jobs, costs = PhaseType.exponential(1.0), Costs(1.0, 0.0, 0.0, 0.0)
        >>> model = Model(0.5, jobs, Steps([], [1.0]), 0.0, costs)
        >>> print(f"{simulate(model).mean_response_time:.1f}")
        2.0
    """
    model, seed64 = checked(model), checked_seed(seed)
    arrivals = whole_number("arrivals", arrivals, 1, 10**15)
    server, traffic = Server.of(model), Traffic.of(model)
    _require_stable(model, server)

    quota = -(-arrivals // REPLICATIONS)
    batches = [Batch(Backlog(server).advance, quota) for _ in range(REPLICATIONS)]
    counts = no_counts()
    start = Start() if model.is_paper else _usual_start(server, traffic, seed64)
    runs = _runs(server, traffic, seed64, start, first=0)
    _feed(batches, runs, start, quota, counts)
    early_arrivals = sum(b.arrivals for b in batches)
    early_totals, early_counts = np.array([b.totals for b in batches]), counts.copy()
    early_workloads = np.array([b.workload for b in batches])
    _feed(batches, runs, start, max(quota, _LEAST_OVERRUN), counts)
    totals, arrivals = np.array([b.totals for b in batches]), sum(b.arrivals for b in batches)

    # A cycle cut short leaves a bias that the spread between replications does not show.
    unbiased = all(b.finished for b in batches)
    if sum(not b.finished for b in batches) > REPLICATIONS / 2:
        # An empty server is no typical state of this model, so the start was a warm-up.
        totals, counts = totals - early_totals, counts - early_counts
        arrivals -= early_arrivals
        unbiased = _is_level(np.array([b.workload for b in batches]) - early_workloads)
    if doubt := _doubt(batches, traffic):
        warnings.warn(f"{doubt} Raise arrivals, or use evaluate.", UserWarning, stacklevel=2)
    return estimated(totals, arrivals, model.costs, Histogram.of(counts), with_errors=unbiased)


@program
def advance(
    server: Server, traffic: Traffic, states: tuple[State, Array], seed: Array, index: Array
) -> tuple[tuple[State, Array], tuple[Intervals, Array]]:
    """The next run of arrivals in every replication: the `index`-th of this seed.

    `states` are those of the servers and of the arrivals.
    """
    key = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), index)
    jobs, arrival_states = traffic.draw(key, states[1], _RUN_LENGTH)
    servers, runs = jax.vmap(serve, (None, 0, 0))(server, states[0], jobs)
    return (servers, arrival_states[:, -1]), (runs, arrival_states)


def _usual_start(server: Server, traffic: Traffic, seed: np.int64) -> Start:
    """What jobs most often find at an empty server, in a trial run. It gives the most cycles."""
    trial = Start(awake=bool(server.never_sleeps))
    run, arrival_states = next(_runs(server, traffic, seed, trial, first=2**32 - 2))
    found = np.bincount((2 * arrival_states + run.awake)[run.trough == 0], minlength=1).argmax()
    return Start(int(found // 2), bool(found % 2))


def _runs(server: Server, traffic: Traffic, seed: np.int64, start: Start, first: int) -> Runs:
    empty = State(
        np.zeros(REPLICATIONS), np.full(REPLICATIONS, start.awake), np.zeros(REPLICATIONS)
    )
    with on_cpu():
        tables = jax.device_put((server, traffic))
        states = jax.device_put((empty, np.full(REPLICATIONS, start.arrival_state, np.int32)))
        states, ahead = advance(*tables, states, seed, first)
    for index in count(first + 1):
        runs, arrival_states = jax.tree.map(np.asarray, ahead)
        # The device works on the next run while the host adds this one up.
        with on_cpu():
            states, ahead = advance(*tables, states, seed, index)
        if (drain := runs.drain.max()) * traffic.rate > _LONGEST_DRAIN:
            raise ModelError(
                f"A workload of {runs.peak.max():.6g} takes {drain:.6g} to work off, too long "
                "beside the time between arrivals to simulate in float64. Raise the lowest speeds."
            )
        yield runs, arrival_states


def _feed(
    batches: list[Batch], runs: Runs, start: Start, arrivals: int, counts: np.ndarray
) -> None:
    """Give each unfinished batch this many more arrivals, rounded up to whole runs."""
    for _ in range(0, arrivals, _RUN_LENGTH):
        if all(batch.finished for batch in batches):
            return
        run, arrival_states = next(runs)
        renewals = (run.trough == 0) & (arrival_states == start.arrival_state)
        renewals &= run.awake == start.awake
        for batch, renews, *columns in zip(batches, renewals, *run, strict=True):
            if not batch.finished:
                count_into(counts, batch.take(Intervals(*columns), renews)[0])


def _is_level(changes: np.ndarray) -> bool:
    """Whether the replications' changes in workload could be chance, with no common drift."""
    return abs(changes.mean()) < 3 * changes.std() / np.sqrt(len(changes))


def _require_stable(model: Model, server: Server) -> None:
    load, top = model.arrival_rate * model.jobs.mean, server.speed[server.rows - 1]
    if not load < top:
        raise ModelError(
            f"The model is unstable: work arrives at {load:.6g} per unit of time and the top speed "
            f"is {top:.6g}, so there is no long run to estimate. It needs a top speed above "
            f"{load:.6g}."
        )


def _doubt(batches: list[Batch], traffic: Traffic) -> str | None:
    """Why the estimates and their standard errors may be wrong."""
    if unfinished := sum(not batch.finished for batch in batches):
        return (
            f"Too few cycles to trust the estimates: {unfinished} of {len(batches)} replications "
            "were stopped before the server emptied."
        )
    if (cycles := effective_cycles(batches)) < _LEAST_CYCLES:
        return (
            f"Too few cycles to trust the estimates: they count as {cycles:.0f} of equal length, "
            f"and {_LEAST_CYCLES} are needed."
        )
    arrivals = sum(batch.arrivals for batch in batches)
    if traffic.bursts is not None and traffic.bursts.memory() * _LEAST_CYCLES > arrivals:
        return (
            "Too few bursts to trust the estimates: the arrivals take about "
            f"{traffic.bursts.memory():,.0f} jobs to forget their state."
        )
    if traffic.sizes.weight_of_largest(30 / arrivals) > 0.5:
        return (
            "Too few large jobs to trust the estimates: most of the sizes' second moment comes "
            "from jobs so rare that this run should see under 30 of them."
        )
    return None

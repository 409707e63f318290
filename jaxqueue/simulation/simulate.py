"""Estimates from random traffic, in independent replications."""

import warnings
from collections.abc import Iterator
from itertools import count

import jax
import numpy as np
from jax import Array

from jaxqueue.errors import ModelError
from jaxqueue.model.model import Model, checked
from jaxqueue.model.value import whole_number
from jaxqueue.simulation.batch import Batch, effective_cycles
from jaxqueue.simulation.estimates import Estimates, estimated
from jaxqueue.simulation.quantiles import Histogram, count_into, no_counts
from jaxqueue.simulation.sampling import Traffic, checked_seed
from jaxqueue.simulation.server import Intervals, Server, State, serve

# Enough replications to give a standard error, and few enough that each one is long.
REPLICATIONS = 32
_RUN_LENGTH = 2048
# A replication may take this many more arrivals, or as many as it has had, to end its last cycle.
_LEAST_OVERRUN = 2**16
_LEAST_CYCLES = 200
# Rounding in a time to empty of this many mean gaps is 1e-5 of a gap.
_LONGEST_DRAIN = 1e11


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
    batches = [Batch(server, quota) for _ in range(REPLICATIONS)]
    counts = no_counts()
    runs = _runs(server, traffic, seed64)
    _feed(batches, runs, quota, counts)
    early_totals, early_counts = np.array([b.totals for b in batches]), counts.copy()
    early_workloads = np.array([b.workload for b in batches])
    _feed(batches, runs, max(quota, _LEAST_OVERRUN), counts)
    totals = np.array([b.totals for b in batches])

    # A cycle cut short leaves a bias that the spread between replications does not show.
    unbiased = all(b.finished for b in batches)
    if sum(not b.finished for b in batches) > REPLICATIONS / 2:
        # An empty server is no typical state of this model, so the start was a warm-up.
        totals, counts = totals - early_totals, counts - early_counts
        unbiased = _is_level(np.array([b.workload for b in batches]) - early_workloads)
    if doubt := _doubt(batches, traffic):
        warnings.warn(f"{doubt} Raise arrivals, or use evaluate.", UserWarning, stacklevel=2)
    return estimated(totals, model.costs, Histogram.of(counts), with_errors=unbiased)


@jax.jit
def advance(
    server: Server, traffic: Traffic, states: State, seed: Array, index: Array
) -> tuple[State, Intervals]:
    """The next run of arrivals in every replication: the `index`-th of this seed."""
    key = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), index)
    sizes, gaps = traffic.draw(key, (len(states.workload), _RUN_LENGTH))
    return jax.vmap(serve, (None, 0, 0, 0))(server, states, sizes, gaps)


def _runs(server: Server, traffic: Traffic, seed: np.int64) -> Iterator[Intervals]:
    with jax.enable_x64(True):
        tables = jax.device_put((server, traffic))
        states, ahead = advance(*tables, jax.device_put(State.empty(REPLICATIONS)), seed, 0)
    for index in count(1):
        runs = Intervals(*map(np.asarray, ahead))
        # The device works on the next run while the host adds this one up.
        with jax.enable_x64(True):
            states, ahead = advance(*tables, states, seed, index)
        if (drain := runs.drain.max()) * traffic.rate > _LONGEST_DRAIN:
            raise ModelError(
                f"A workload of {runs.peak.max():.6g} takes {drain:.6g} to work off, too long "
                "beside the time between arrivals to simulate in float64. Raise the lowest speeds."
            )
        yield runs


def _feed(
    batches: list[Batch], runs: Iterator[Intervals], arrivals: int, counts: np.ndarray
) -> None:
    """Give each unfinished batch this many more arrivals, rounded up to whole runs."""
    for _ in range(0, arrivals, _RUN_LENGTH):
        if all(batch.finished for batch in batches):
            return
        for batch, *columns in zip(batches, *next(runs), strict=True):
            if not batch.finished:
                count_into(counts, batch.take(Intervals(*columns))[0])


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
    if traffic.weight_of_largest(30 / sum(batch.arrivals for batch in batches)) > 0.5:
        return (
            "Too few large jobs to trust the estimates: most of the sizes' second moment comes "
            "from jobs so rare that this run should see under 30 of them."
        )
    return None

"""Estimates from a recorded trace."""

from collections.abc import Callable, Iterable

import numpy as np

from jaxqueue.errors import ModelError
from jaxqueue.model.model import Model, checked
from jaxqueue.numerics.precision import Real
from jaxqueue.simulation.backlog import Backlog
from jaxqueue.simulation.batch import Batch, effective_cycles
from jaxqueue.simulation.estimates import Estimates, estimated
from jaxqueue.simulation.events import Usage, follow
from jaxqueue.simulation.intervals import Intervals, Sums
from jaxqueue.simulation.quantiles import Sample
from jaxqueue.simulation.recording import Recording, runs_of
from jaxqueue.simulation.server import Server

# Real traffic is correlated from one cycle to the next, so the batches are few and long.
_BATCHES, _LEAST_BATCHES, _LEAST_CYCLES = 20, 10, 30
_OF_TRAFFIC = ("arrival_rate", "arrivals", "jobs", "job_mean", "job_scv", "initial", "generator")


def replay(
    model: Model,
    times: Real,
    sizes: Real,
    *,
    seed: int = 0,
    discipline: str = "fifo",
    control: str = "work",
) -> Estimates:
    """Run a recorded trace through a model's policy, wake time and costs.

    The trace takes the place of the model's arrivals and jobs, so the model need not be stable.
    The server starts asleep, unless it never sleeps. Averages run from the first arrival until the
    last job is done. If jobs still wait for a wake-up at the last arrival, the server wakes then.

    Standard errors come from up to 20 consecutive batches of whole cycles. They are NaN when the
    trace has too few cycles. The result holds every response time, 8 bytes for each job.

    Args:
        model: the policy and its costs.
        times: when each job arrives, in any order. Jobs that tie are served in the order given.
        sizes: the work that each job brings, zero or more.
        seed: for the wake times, if they are random.
        discipline: "fifo" serves one job at a time, in order of arrival. With "shared", the jobs
            that are present share the speed equally.
        control: with "work", the speed and the threshold go by the workload. With "count", they go
            by the number of jobs present times `model.jobs.mean`.

    Example:
        >>> jobs, costs = PhaseType.exponential(1.0), Costs(1.0, 0.0, 0.0, 0.0)
        >>> model = Model(0.5, jobs, Steps([], [1.0]), 0.0, costs)
        >>> print(replay(model, times=[0, 1], sizes=[2, 2]).mean_response_time)
        2.5
    """
    return replayed(checked(model), Recording.of(times, sizes, 1, discipline, control), seed)


def replayed(model: Model, trace: Recording, seed: int = 0) -> Estimates:
    """With several servers, the averages are for one of them, over the time that all are used."""
    server, jobs = Server.of(model), trace.jobs(model.wake_time, seed)
    by_workload = trace.is_plain and not server.loses_digits(trace.sizes)
    if by_workload:
        runs: Iterable[Intervals] = runs_of(server, jobs)
    else:
        found = follow(server, trace, jobs, model.jobs.mean, keep=True)
        runs, leaving = [found.intervals], _in_turn(np.asarray(found.departures.responses))
    quota = -(-len(trace.sizes) // _BATCHES)
    batches: list[Batch] = []
    responses, served, first, end = np.empty(len(trace.sizes)), 0, 0, 0.0
    for run in runs:
        times, first = jobs.time[first : first + len(run.trough)], first + len(run.trough)
        end = max(end, float((times + run.duration).max()))
        while len(run.trough):
            if not batches or batches[-1].finished:
                batches.append(Batch(Backlog(server).advance if by_workload else leaving, quota))
            left, run = batches[-1].take(run, run.trough == 0)
            responses[served : served + len(left)] = left
            served += len(left)
    responses.sort()
    responses.setflags(write=False)
    totals = np.array([batch.totals for batch in batches])
    sums = Sums(*totals.sum(axis=0)[: len(Sums._fields)])
    with np.errstate(invalid="ignore"):  # `estimated` refuses totals that have overflowed.
        totals[-1, : len(sums)] += np.subtract(
            sums.until(end, trace.servers, server.never_sleeps), sums
        )
    enough = len(batches) >= _LEAST_BATCHES and effective_cycles(batches) >= _LEAST_CYCLES
    with_errors = enough and trace.servers == 1
    return estimated(totals, len(responses), model.costs, Sample(responses), with_errors)


def usage(model: Model, trace: Recording) -> Usage:
    jobs = trace.jobs(model.wake_time)
    return follow(Server.of(model), trace, jobs, model.jobs.mean, keep=False).usage


def refuse_unused(model: Model, names: Iterable[str]) -> None:
    """Raise for a parameter that a trace takes the place of, since setting it would do nothing."""
    for name in names:
        of_arrivals = model.arrivals is not None and name in ("d0", "d1")
        if name in _OF_TRAFFIC or of_arrivals or name.startswith("arrivals."):
            raise ModelError(
                f"{name} has no effect in a replay, where the trace gives the arrivals and the "
                "jobs. Leave it out, or scale the trace's times or sizes."
            )


def _in_turn(responses: np.ndarray) -> Callable[[Intervals], np.ndarray]:
    """As many as each run has jobs. At the end of a cycle, all that came have left."""

    def taken(run: Intervals) -> np.ndarray:
        nonlocal responses
        some, responses = np.split(responses, [len(run.trough)])
        return some

    return taken

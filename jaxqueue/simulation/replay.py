"""Estimates from a recorded trace."""

import numpy as np

from jaxqueue.errors import ModelError
from jaxqueue.model.model import Model, checked
from jaxqueue.numerics.precision import Real
from jaxqueue.simulation.batch import Batch, effective_cycles
from jaxqueue.simulation.estimates import Estimates, estimated
from jaxqueue.simulation.quantiles import Sample
from jaxqueue.simulation.server import Server
from jaxqueue.simulation.trace import checked_trace, runs_of

# Real traffic is correlated from one cycle to the next, so the batches are few and long.
_BATCHES, _LEAST_BATCHES, _LEAST_CYCLES = 20, 10, 30


def replay(model: Model, times: Real, sizes: Real) -> Estimates:
    """Run a recorded trace through a model's speed curve, wake threshold and costs.

    The model's arrival rate and jobs are not used, and it need not be stable. The server starts
    empty, and averages run from the first arrival until the last job is done. If jobs are still
    waiting for a wake-up at the last arrival, the server wakes then, at the usual cost.

    Standard errors come from up to 20 consecutive batches of whole cycles. They are NaN when the
    trace has too few cycles. The result holds every response time, 8 bytes for each job.

    Args:
        model: the policy and its costs.
        times: when each job arrives, in any order. Jobs that tie are served in the order given.
        sizes: the work that each job brings, zero or more.

    Example:
        >>> jobs, costs = PhaseType.exponential(1.0), Costs(1.0, 0.0, 0.0, 0.0)
        >>> model = Model(0.5, jobs, Steps([], [1.0]), 0.0, costs)
        >>> print(replay(model, times=[0, 1], sizes=[2, 2]).mean_response_time)
        2.5
    """
    model = checked(model)
    server, (_, trace) = Server.of(model), checked_trace(times, sizes)
    if not (trace.times[-1] or trace.sizes.any()):
        raise ModelError(
            "The trace covers no time to average over: it needs a size above zero, or two "
            "different times."
        )
    quota = -(-len(trace.sizes) // _BATCHES)
    batches = [Batch(server, quota)]
    responses, served = np.empty(len(trace.sizes)), 0
    for run in runs_of(server, trace):
        while len(run.size):
            if batches[-1].finished:
                batches.append(Batch(server, quota))
            left, run = batches[-1].take(run)
            responses[served : served + len(left)] = left
            served += len(left)
    responses.sort()
    responses.setflags(write=False)
    enough = len(batches) >= _LEAST_BATCHES and effective_cycles(batches) >= _LEAST_CYCLES
    return estimated(np.array([b.totals for b in batches]), model.costs, Sample(responses), enough)

"""What the fitted model says of a policy, as a second opinion beside its replay."""

import contextlib
import dataclasses
import warnings

from jaxqueue.errors import ModelError
from jaxqueue.exact.evaluate import evaluate
from jaxqueue.model.arrivals import MarkovArrivals
from jaxqueue.model.metrics import Status
from jaxqueue.model.model import Model
from jaxqueue.policy.advice.outcome import Outcome, Target
from jaxqueue.simulation.recording import Recording
from jaxqueue.simulation.simulate import simulate


def predicted(policy: Model, target: Target, trace: Recording) -> tuple[Outcome, list[str]]:
    """Power and workload exactly. The response time has no formula, so it is simulated."""
    model = policy.replace(arrivals=_arrivals(trace))
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", UserWarning)
        outcome = target.outcome(model, simulate(model), trace.servers)
    # Past the exact solver's limits, the simulated figures stand.
    with contextlib.suppress(ModelError):
        if (exact := evaluate(model)).status == Status.OK:
            power, workload = trace.servers * float(exact.mean_power), float(exact.mean_workload)
            outcome = dataclasses.replace(outcome, mean_power=power, mean_workload=workload)
    return outcome, ["The predicted latency is rough: its simulation was short."] if doubts else []


def _arrivals(trace: Recording) -> MarkovArrivals | None:
    """Fitted to the first server's jobs. Where those are too few to fit, Poisson arrivals."""
    try:
        arrivals = MarkovArrivals.fit(trace.times[:: trace.servers], trace.sizes[:: trace.servers])
    except ModelError:
        return None
    return arrivals if len(arrivals.d0) > 1 else None

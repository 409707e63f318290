"""The energy and the lateness of a batch of policies on a trace."""

import math

import numpy as np

from jaxqueue.model.model import Model
from jaxqueue.policy.advice.outcome import Target
from jaxqueue.simulation.recording import Recording
from jaxqueue.simulation.scan import Probes, scan
from jaxqueue.simulation.server import Server

_SUMS = ("energy", "active_time", "standby_time", "wakings")
# The mean response time is estimated from at least this many probes.
_LEAST_PROBES = 2**14
_GOLDEN = (math.sqrt(5) - 1) / 2


class Judge:
    """Lateness is 1 where a policy just meets the target, at the worst scale of the jobs."""

    def __init__(self, trace: Recording, model: Model, target: Target) -> None:
        self._costs, self._jobs = model.costs, trace.jobs(model.wake_time)
        self._scales, count = target.scales, len(trace.sizes)
        if target.quantile is None:
            self._probes, self._allowed = _spread_probes(trace, target.seconds), float(count)
        else:
            # A little early, so that rounding cannot carry a job past the target in `replay`.
            self._probes = Probes.at(trace, target.seconds * (1 - 1e-9))
            # An interpolated quantile meets the target if both of its neighbours do.
            self._allowed = count - 1 - math.ceil(target.quantile * (count - 1))

    def __call__(self, servers: Server) -> tuple[np.ndarray, np.ndarray]:
        """Each policy's energy above that of sleeping throughout, and its lateness."""
        sums, (late,) = scan(servers, self._jobs, [self._probes], _SUMS)
        for scale in self._scales[1:]:
            jobs = self._jobs._replace(size=scale * self._jobs.size)
            probes = self._probes._replace(later_work=scale * self._probes.later_work)
            late = np.maximum(late, scan(servers, jobs, [probes], wanted=())[1][0])
        return sums.energy_above_idle(self._costs), (late + 1) / (self._allowed + 1)


def _spread_probes(trace: Recording, seconds: float) -> Probes:
    """Probes whose late weights add up to about the sum of the response times over `seconds`.

    A response time is the integral over d of whether the job is late for d. The probes sample d
    evenly in d / (d + seconds), and their weights undo that.
    """
    count = len(trace.sizes)
    each = -(-_LEAST_PROBES // count)
    shares = (np.arange(each)[:, None] + (0.5 + _GOLDEN * np.arange(count)) % 1) / each
    return Probes.at(trace, seconds * shares / (1 - shares), 1 / (1 - shares) ** 2 / each)

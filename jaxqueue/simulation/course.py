"""One trace, made ready for many batches of policies."""

from collections.abc import Collection, Sequence

import jax
import numpy as np

from jaxqueue.model.jobs import PhaseType
from jaxqueue.numerics.precision import Numbers, Real
from jaxqueue.simulation.events import follow_many
from jaxqueue.simulation.intervals import Sums
from jaxqueue.simulation.recording import Recording
from jaxqueue.simulation.scan import Probes, scan
from jaxqueue.simulation.server import Server


class Course:
    """It takes the scan where the rules and the speeds allow, and otherwise goes event by event.

    Args:
        limits: the response times above which jobs are to be counted.
        usual: if given, the response times are added up too. The scan only estimates their sum,
            best if they are near this.
    """

    def __init__(
        self,
        trace: Recording,
        wake_time: Real | PhaseType | None,
        job_mean: float,
        limits: Sequence[float],
        usual: float | None = None,
    ) -> None:
        self._trace, self._jobs, self._job_mean = trace, trace.jobs(wake_time), job_mean
        self._limits, self._usual = limits, usual
        if trace.is_plain:
            self._probes = [Probes.at(trace, limit) for limit in limits]
            self._probes += [] if usual is None else [Probes.spread(trace, usual)]

    def run(self, servers: Server, wanted: Collection[str]) -> tuple[Sums, Sequence[Numbers]]:
        """Each policy's sums; and its late jobs for each limit, then any sum of response times.

        A sum that is not `wanted` may be left at zero.
        """
        if not self._trace.is_plain:
            sums, end, late = self._by_events(servers)
        else:
            sums, end, late = self._by_scan(servers, wanted)
            if (coarse := np.flatnonzero(servers.loses_digits(self._trace.sizes))).size:

                def mended(scanned: np.ndarray, followed: np.ndarray) -> np.ndarray:
                    both = np.array(scanned)
                    both[coarse] = followed
                    return both

                right = self._by_events(servers.some(coarse))
                sums, end, late = jax.tree.map(mended, (sums, end, late), right)
        return sums.until(end, self._trace.servers, servers.never_sleeps), late

    def _by_scan(self, servers: Server, wanted: Collection[str]) -> tuple[Sums, Numbers, list]:
        with_end = self._trace.servers > 1 and "empty_time" in wanted
        sums, end, late = scan(servers, self._jobs, self._probes, [*wanted, *["end"] * with_end])
        zeros = np.zeros_like(servers.threshold, float)
        sums = Sums._make(zeros if total is None else total for total in sums)
        return sums, zeros if end is None else end, late

    def _by_events(self, servers: Server) -> tuple[Sums, Numbers, list]:
        found = follow_many(servers, self._trace, self._jobs, self._job_mean, self._limits)
        gone = found.departures
        return found.sums, found.end, [*gone.late.T, *([] if self._usual is None else [gone.total])]

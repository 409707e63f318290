"""Sums over a stretch of the path that ends when the server is empty."""

from typing import NamedTuple

import numpy as np

from jaxqueue.numerics.precision import Real
from jaxqueue.simulation.backlog import Backlog
from jaxqueue.simulation.server import Intervals, Server


class Totals(NamedTuple):
    """Every estimate is a ratio of sums of these."""

    arrivals: Real
    wakings: Real
    active_time: Real
    inactive_time: Real
    empty_time: Real
    area: Real
    energy: Real
    departures: Real
    response_time: Real


class Batch:
    """Starts empty, takes `quota` arrivals, and goes on until the server is empty again.

    Cutting the last cycle short, or leaving it out, would under-count long cycles. Finishing it
    makes the number of cycles a stopping time, and by Wald's identity the expected totals are then
    in exactly their long-run ratios.
    """

    def __init__(self, server: Server, quota: int) -> None:
        self.quota = quota
        self.arrivals = 0
        self.workload = 0.0
        self.finished = False
        self.totals = np.zeros(len(Totals._fields))
        self._backlog = Backlog(server)
        self._cycle_start = 0
        self._squared_cycles = 0.0

    def take(self, run: Intervals) -> tuple[np.ndarray, Intervals]:
        """Add as much of the run as belongs here. Returns the response times, and the rest."""
        ends = self.arrivals + 1 + np.flatnonzero(run.trough == 0)
        ends = ends[: ends.searchsorted(self.quota) + 1]
        self.finished = len(ends) > 0 and ends[-1] >= self.quota
        count = int(ends[-1]) - self.arrivals if self.finished else len(run.size)
        run, rest = run.between(0, count), run.between(count, None)
        responses, self.workload = self._backlog.advance(run), run.trough[-1]
        self.totals += Totals(
            arrivals=count,
            wakings=np.count_nonzero(run.woke),
            active_time=run.active_time.sum(),
            inactive_time=run.inactive_time.sum(),
            empty_time=(run.inactive_time * (run.trough == 0)).sum(),
            area=run.area.sum(),
            energy=run.energy.sum(),
            departures=len(responses),
            response_time=responses.sum(),
        )
        bounds = np.append(self._cycle_start, ends)
        self._squared_cycles += np.square(np.diff(bounds), dtype=float).sum()
        self._cycle_start, self.arrivals = int(bounds[-1]), self.arrivals + count
        return responses, rest

    @property
    def squared_cycles(self) -> float:
        """The sum over cycles, an unfinished one too, of the squared number of arrivals."""
        return self._squared_cycles + (self.arrivals - self._cycle_start) ** 2


def effective_cycles(batches: list[Batch]) -> float:
    """Kish's effective sample size: a few long cycles among many short ones count as few."""
    return sum(b.arrivals for b in batches) ** 2 / sum(b.squared_cycles for b in batches)

"""Response times, first come first served.

A job leaves when the work done reaches the total that had arrived with it. Jobs that outlast one
run of intervals are kept for the next, however many they are.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from jaxqueue.simulation.intervals import Intervals
from jaxqueue.simulation.server import Server


class _Jobs(NamedTuple):
    """Jobs of one run. Time and work count from the run's start, which keeps their digits."""

    time: np.ndarray
    work: np.ndarray  # arrived up to and including the job
    start_time: float
    start_work: float


class Backlog:
    """The jobs that have arrived and not yet left."""

    def __init__(self, server: Server) -> None:
        self._server = server
        self._waiting: deque[_Jobs] = deque()
        self._time = self._work = 0.0

    def advance(self, run: Intervals) -> np.ndarray:
        """The response times of the jobs that leave during this run, in no set order."""
        time = np.append(0.0, np.cumsum(run.duration))
        work = np.cumsum(run.size)
        service = _Service(self._server, run, time, work)
        # A job of size zero that finds no work leaves at once.
        queued = np.flatnonzero(run.peak > 0)
        responses = [np.zeros(len(work) - len(queued))]
        newest = _Jobs(time[queued], work[queued], self._time, self._work)
        self._waiting.append(newest)
        while self._waiting:
            jobs = self._waiting.popleft()
            served = service.response_times(
                jobs.time - (self._time - jobs.start_time),
                jobs.work - (self._work - jobs.start_work),
                queued if jobs is newest else np.zeros(len(jobs.time), int),
            )
            responses.append(served)
            if (count := len(served)) < len(jobs.time):
                self._waiting.appendleft(
                    jobs._replace(time=jobs.time[count:], work=jobs.work[count:])
                )
                break
        self._time, self._work = self._time + time[-1], self._work + work[-1]
        return np.concatenate(responses)


class _Service:
    """The intervals of one run in which the server works."""

    def __init__(self, server: Server, run: Intervals, time: np.ndarray, work: np.ndarray) -> None:
        works = run.works
        active = np.flatnonzero(works)
        self._server, self._time, self._work = server, time[active], work[active]
        self._trough, self._drain, self._wait = (
            c[active] for c in (run.trough, run.drain, run.wait)
        )
        self._done = np.maximum.accumulate(self._work - self._trough)
        # For each interval of the run, the first active one from there on; and for each active
        # one, the first from there on that empties the server.
        self._next_active = np.cumsum(works) - works
        ends = np.where(self._trough == 0, np.arange(len(active)), len(active))
        self._next_end = np.minimum.accumulate(np.append(ends, len(active))[::-1])[::-1]

    def response_times(self, time: np.ndarray, work: np.ndarray, since: np.ndarray) -> np.ndarray:
        """For as many of these jobs as leave. `since` is the first interval that each one sees."""
        # Rounding in the sums of work must not carry a job across a sleep, in either direction.
        earliest = self._next_active[since]
        leaves = np.minimum(
            np.maximum(self._done.searchsorted(work), earliest), self._next_end[earliest]
        )
        count = leaves.searchsorted(len(self._done))
        leaves = leaves[:count]
        behind = np.maximum(self._work[leaves] - work[:count], self._trough[leaves])
        working = self._drain[leaves] - self._server.time_to_empty(behind)
        waiting = np.maximum(self._time[leaves] - time[:count], 0.0) + self._wait[leaves]
        return waiting + np.maximum(working, 0.0)

"""How a policy uses its speeds on a trace."""

from typing import NamedTuple

import numpy as np

from jaxqueue.model.model import Model
from jaxqueue.simulation.recording import Recording, runs_of
from jaxqueue.simulation.server import Server


class Usage(NamedTuple):
    """Totals over all the servers."""

    highest_backlog: float
    speed_changes: int  # also from one active period's last speed to the next one's first
    time_in_step: np.ndarray


def usage(model: Model, trace: Recording, seed: int = 0) -> Usage:
    server = Server.of(model)
    edges, foot = server.level[1 : server.rows], server.time[: server.rows]
    highest, changes, last, time_below = 0.0, 0, 0, np.zeros(server.rows + 1)
    for run in runs_of(server, trace.jobs(model.wake_time, seed)):
        highest, worked = max(highest, run.peak.max()), run.active_time > 0
        # Each interval runs down through the steps, from its first to its last.
        first = edges.searchsorted(run.peak[worked])
        lasts = np.append(last, np.minimum(edges.searchsorted(run.trough[worked], "right"), first))
        changes += int((first - lasts[1:]).sum() + np.count_nonzero(first != lasts[:-1]))
        last = lasts[-1]
        time_below += _below(run.drain[worked], foot)
        time_below -= _below((run.drain - run.active_time)[worked], foot)
    return Usage(float(highest), changes, np.maximum(np.diff(time_below), 0.0))


def _below(times: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """The sum of min(time, mark) for each mark, and then the sum of the times."""
    times = np.sort(times)
    sums, shorter = np.append(0.0, np.cumsum(times)), times.searchsorted(marks)
    capped = np.where(shorter < len(times), marks, 0.0) * (len(times) - shorter)
    return np.append(sums[shorter] + capped, sums[-1])

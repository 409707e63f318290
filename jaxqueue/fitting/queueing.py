"""What a fit of arrivals aims at: how a server with one speed queues, at a range of loads.

Gaps and sizes have a mean of one here, so the speed is one over the load.
"""

from typing import NamedTuple

import numpy as np

LOADS = np.array([0.9, 0.8, 0.65, 0.5, 0.35, 0.2, 0.1, 0.05, 0.02, 0.01])
NEAR, FAR = 5.0, 50.0


class Queueing(NamedTuple):
    """Averages over time. Each has an entry for each load, along its last axis.

    The mean workload rests on rare long backlogs. `near` and `far` tell how often there is a
    backlog of a few jobs, or of dozens, which is where a policy changes its speed.
    """

    mean_workload: np.ndarray
    near: np.ndarray  # the mean of 1 − exp(−workload / NEAR)
    far: np.ndarray  # the same with FAR
    wake_rate: np.ndarray
    idle_left: np.ndarray  # how long an empty server has still to wait for a job


def replayed(gaps: np.ndarray, sizes: np.ndarray) -> Queueing:
    """From the first arrival until the last job is done. A gap follows each job but the last."""
    rows, lifts = [], {scale: -scale * np.expm1(-sizes / scale) for scale in (NEAR, FAR)}
    for speed in 1 / LOADS:
        # Lindley's recursion: the workload is a walk's height above its lowest point so far.
        walk = np.concatenate([[0.0], np.cumsum(sizes[:-1] - speed * gaps)])
        lowest = np.minimum.accumulate(walk)
        found, idle = walk - lowest, -np.diff(lowest) / speed
        span = gaps.sum() + (found[-1] + sizes[-1]) / speed
        # The workload falls once through each level that a job lifts it through.
        areas = [np.sum(sizes * (found + sizes / 2))]
        areas += [np.sum(sizes - np.exp(-found / scale) * lift) for scale, lift in lifts.items()]
        wakings = 1 + np.count_nonzero(idle)
        idle_left = np.sum(idle**2) / (2 * idle.sum()) if idle.any() else np.nan
        rows.append((*np.divide(areas, speed * span), wakings / span, idle_left))
    return Queueing(*np.transpose(rows))

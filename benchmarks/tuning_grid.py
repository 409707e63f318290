"""`tune_grid` on 256 problems of three parameters, beside a loop over `tune`."""

import itertools

import numpy as np

import jaxqueue as jq
from benchmarks.problems import MODEL
from benchmarks.timing import timed

BOUNDS = {"alpha": (0.1, 3), "r1": (0.01, 100), "wake_threshold": (0, 20)}
GRID = {"arrival_rate": np.linspace(0.3, 1.5, 16), "holding": np.geomspace(0.03, 3, 16)}


def run():
    def loop():
        cases = (dict(zip(GRID, case, strict=True)) for case in itertools.product(*GRID.values()))
        return np.array([jq.tune(MODEL.replace(**case), BOUNDS).metrics.cost for case in cases])

    def batch():
        return jq.tune_grid(MODEL, BOUNDS, GRID)

    # The batch runs before and after the loop, in case the machine's speed drifts.
    first, before = timed(batch)[0], timed(batch)[0]
    jq.tune(MODEL, BOUNDS)
    (looping, costs), (after, found) = timed(loop), timed(batch)
    seconds, excess = (before + after) / 2, float(np.max(found.cost.values.ravel() / costs - 1))
    return {
        "problems": len(costs),
        "seconds": seconds,
        "loop_seconds": looping,
        "speedup": looping / seconds,
        "compile_seconds": first - seconds,
        "converged": int(found.converged.sum()),
        "largest_excess": excess,
        "answers_agree": excess < 1e-6,
    }

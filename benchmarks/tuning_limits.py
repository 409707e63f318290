"""`tune_grid` along sixteen limits on the mean response time, beside a loop over `tune`."""

import numpy as np

import jaxqueue as jq
from benchmarks.first_calls import THREE_SPEEDS
from benchmarks.timing import race

BOUNDS = {"speeds": (1, 5), "wake_threshold": (0, 20)}
LIMITS = np.geomspace(1.5, 12, 16)


def run():
    def grid():
        axis = {"max_mean_response_time": LIMITS}
        return jq.tune_grid(THREE_SPEEDS, BOUNDS, axis, objective="mean_power").objective.values

    def loop():
        goals = ({"objective": "mean_power", "limits": {"mean_response_time": x}} for x in LIMITS)
        return np.array([jq.tune(THREE_SPEEDS, BOUNDS, **goal).objective for goal in goals])

    found = race({"grid": grid, "loop": loop}, rounds=2)
    (seconds, compiling, powers), (looping, _, expected) = found.values()
    difference = float(np.max(np.abs(powers / expected - 1)))
    return {
        "seconds": seconds,
        "loop_seconds": looping,
        "speedup": looping / seconds,
        "compile_seconds": compiling,
        "largest_difference": difference,
        "answers_agree": difference < 1e-3 and bool(np.all(np.diff(powers) <= 0)),
    }

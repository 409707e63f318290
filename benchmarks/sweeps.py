"""Sweeps and a search beside the last release, and what is left of them with a free device.

A free device is one whose every compiled program returns its first answer again at once. The time
that is left is the host's, which bounds what any GPU could gain. It is no timing of a GPU.
"""

import functools
import statistics
import time

import jax
import numpy as np

import jaxqueue as jq
from benchmarks.problems import MODEL, points
from benchmarks.release import both_versions
from benchmarks.timing import peak_gb

ROUNDS = 9
THRESHOLDS = np.linspace(0, 20, 201)


def curves(count):
    return {
        "wake_threshold": THRESHOLDS,
        "alpha": np.linspace(0.5, 2, count),
        "r1": np.geomspace(0.3, 10, count),
    }


def weights(count):
    return {"holding": np.geomspace(0.01, 1, count), "switching": np.linspace(0, 100, count)}


def run(rounds=ROUNDS):
    found = {}
    # Each pair of processes has a peak memory of its own.
    with both_versions() as versions:
        found["search, against a sweep and its minimum"] = _raced(versions, "least", rounds)
        found["search, against a sweep and its minimum"] |= {
            "peak_gb": versions["now"](peak_gb),
            "peak_gb_before": versions["before"](peak_gb),
        }
    with both_versions() as versions:
        for name in ("points", "grid"):
            found[name] = _raced(versions, name, rounds)
        for call in versions.values():
            call(_free_the_device)
        for name in ("points", "grid"):
            found[f"{name}, with a free device"] = _raced(versions, name, rounds, compares=False)
        now = versions["now"]
        now(_take_large_batches)
        for name in ("points", "grid"):
            host = statistics.median([now(_once, name)[0] for _ in range(rounds + 1)][1:])
            found[f"{name}, with a free device and large batches"] = {
                "seconds": host,
                "most_gain_over_one_core": found[name]["processor_seconds"] / host,
            }
    return found


def _raced(versions, name, rounds, compares=True):
    """The versions take turns, after a first call that compiles."""
    answers = [call(_once, name)[2] for call in versions.values()]
    turns = [[call(_once, name)[:2] for call in versions.values()] for _ in range(rounds)]
    (now, processor), (before, processor_before) = np.median(turns, axis=0).tolist()
    found = {
        "seconds": now,
        "seconds_before": before,
        "speedup": before / now,
        "processor_seconds": processor,
        "processor_speedup": processor_before / processor,
    }
    agree = bool(np.allclose(*answers, rtol=1e-11, atol=0))
    return found | {"answers_agree": agree} if compares else found


def _once(name):
    work = _prepared(name)
    start = time.perf_counter()
    processor_start = time.process_time()
    costs = work()
    seconds = time.perf_counter() - start
    return seconds, time.process_time() - processor_start, costs.ravel()[::31].copy()


@functools.cache
def _prepared(name):
    if name == "least":
        return _least
    grid, table = (curves(150), None) if name == "grid" else (None, points(100_000))
    return lambda: jq.sweep(MODEL, grid, table, ["cost"]).cost.values


def _least():
    if hasattr(jq, "search"):
        return jq.search(MODEL, curves(20), weights(32)).cost.values
    swept = jq.sweep(MODEL, curves(20) | weights(32), metrics=["cost"])
    return swept.cost.min(list(curves(20))).values


def _free_the_device():
    compute = jax.stages.Compiled.__call__
    firsts = {}

    def first_answer(program, *arguments):
        if program not in firsts:
            firsts[program] = jax.block_until_ready(compute(program, *arguments))
        return firsts[program]

    jax.stages.Compiled.__call__ = first_answer


def _take_large_batches():
    """16,392 points or 8,200 curves of a grid. A GPU's are larger still."""
    from jaxqueue.batch import price, sizing

    sizing._CPU_ROWS = 2**13
    sizing._MANY_ROWS = sizing._MANY_CURVES = np.inf
    sizing._CPU_BYTES = 2**30
    price._CPU_PIECE = price._GPU_PIECE

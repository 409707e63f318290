"""Clocks and memory gauges."""

import multiprocessing
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import jax


def timed(call):
    """Seconds until the result is ready, and the result."""
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def race(calls, rounds=7):
    """Each call's median time, the extra that its first run took, and its result.

    The calls take turns, so that a busy moment on the machine does not fall on one side only.
    """
    firsts = {name: timed(call) for name, call in calls.items()}
    times = [{name: timed(call)[0] for name, call in calls.items()} for _ in range(rounds)]
    found = {}
    for name, (first, result) in firsts.items():
        seconds = statistics.median(row[name] for row in times)
        found[name] = seconds, max(first - seconds, 0.0), result
    return found


def peak_gb():
    """The most memory that this process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e9 if sys.platform == "darwin" else peak * 1024 / 1e9


def in_new_process(function, *arguments):
    """For a measurement with its own peak memory, and with nothing compiled yet."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()

"""A replayed sweep of 1,024 policies of 13 speeds, beside a scalar loop in C on one core."""

import ctypes
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import jaxqueue as jq
from benchmarks.timing import in_new_process, peak_gb, race

SPEEDS = np.linspace(1.0, 5.0, 13)
LOAD, LIMIT = 0.3, 3.0
COSTS = jq.Costs(holding=0.1, active=1.0, idle=0.6, switching=3.0)
METRICS = ["mean_power", "mean_workload", "p_active", "wake_rate", f"late({LIMIT:g})"]


def run(policies=1024, jobs=20_000):
    """The times are for the whole of `sweep`, and for the C loop alone with its events ready."""
    found = {"all_cores": in_new_process(_beside_c, policies, jobs, False)}
    if hasattr(os, "sched_setaffinity"):
        found["one_core"] = in_new_process(_beside_c, policies, jobs, True)
    short, long = (in_new_process(_alone, policies, count) for count in (jobs, 10 * jobs))
    growth = {"runs": [short, long], "time_ratio": long["seconds"] / short["seconds"]}
    return found | {"ten_times_the_jobs": growth}


def _beside_c(policies, jobs, one_core):
    if one_core:
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    points, trace = _problem(policies, jobs)
    found = race({"sweep": lambda: _swept(points, trace), "c": _c_loop(points, trace)}, rounds=5)
    (ours, compiling, answers), (theirs, _, expected) = found["sweep"], found["c"]
    return {
        "policies": policies,
        "jobs": jobs,
        "sweep_ns_per_job_and_policy": 1e9 * ours / jobs / policies,
        "c_ns_per_job_and_policy": 1e9 * theirs / jobs / policies,
        "speedup": theirs / ours,
        "compile_seconds": compiling,
        "answers_agree": bool(np.allclose(answers, expected, rtol=1e-9, atol=0)),
    }


def _alone(policies, jobs):
    points, trace = _problem(policies, jobs)
    seconds = race({"sweep": lambda: _swept(points, trace)}, rounds=3)["sweep"][0]
    return {"jobs": jobs, "seconds": seconds, "peak_gb": peak_gb()}


def _problem(policies, jobs):
    """Bursts of jobs, and policies from eager to lazy around the limit."""
    rng = np.random.default_rng(0)
    gaps = rng.exponential(np.resize(np.repeat(rng.choice([0.4, 1.6], jobs), 50), jobs))
    sizes = rng.gamma(1.5, LOAD * SPEEDS[-1] / 1.5, jobs)
    widths = rng.exponential(LIMIT * SPEEDS[-1] / 12, (policies, 12))
    points = {
        "edges": np.cumsum(widths * rng.uniform(0.2, 2, (policies, 1)), axis=1),
        "wake_threshold": rng.uniform(0, 1, policies),
    }
    return points, (np.cumsum(gaps), sizes)


def _swept(points, trace):
    steps = jq.Steps(points["edges"][0], SPEEDS)
    model = jq.Model(1.0, jq.PhaseType.exponential(1.0), steps, 0.0, COSTS)
    found = jq.sweep(model, points=points, metrics=METRICS, trace=trace)
    return np.array([found[name].values for name in METRICS])


def _c_loop(points, trace):
    times, sizes = trace
    jobs, policies = len(times), len(points["edges"])
    arrived, moments = np.cumsum(sizes), np.append(times, times + LIMIT)
    later = arrived[times.searchsorted(times + LIMIT, "right") - 1] - arrived
    order = np.argsort(moments, kind="stable")
    events = order >= jobs, order % jobs, np.append(sizes, later)[order]
    gaps = np.diff(moments[order], append=np.inf)
    speeds, levels = np.tile(SPEEDS, (policies, 1)), np.pad(points["edges"], ((0, 0), (1, 0)))
    tables = levels, speeds, COSTS.power(speeds), points["wake_threshold"]
    replay, sums = _built(), np.zeros((policies, 6))

    def call():
        arguments = (policies, len(SPEEDS), *tables, 2 * jobs, jobs, *events, gaps, sums)
        replay(*map(_as_c, arguments))
        active, end, area, energy, wakings, late = sums.T
        energy = energy + COSTS.idle * (end - active) + COSTS.switching * wakings
        return np.array([energy / end, area / end, active / end, wakings / end, late / jobs])

    return call


def _as_c(value):
    return ctypes.c_long(value) if isinstance(value, int) else ctypes.c_void_p(value.ctypes.data)


def _built():
    with tempfile.TemporaryDirectory() as folder:
        library, source = Path(folder, "loop.so"), Path(__file__).with_name("replay_loop.c")
        flags = ["-O3", "-march=native", "-fPIC", "-shared"]
        subprocess.run(["cc", *flags, source, "-o", library], check=True)
        return ctypes.CDLL(str(library)).replay

"""Sweeps beside those of version 0.1, and cost weights beside NumPy's arithmetic."""

import functools
import statistics

import jax
import numpy as np

import jaxqueue as jq
from benchmarks.problems import GRID, MODEL, own_edges, points, unequal_widths
from benchmarks.release import both_versions
from benchmarks.timing import race, timed

COUNT, ROUNDS = 10_000, 7


def run(names=None):
    with both_versions() as versions:
        found = {name: _compared(name, versions) for name in names or WORK}
    return found | {"cost weights": _weights()}


def _swept(model, grid=None, table=None):
    return lambda: jq.sweep(model, grid, table).cost.values


def _phases(phases, count):
    return _swept(MODEL.replace(jobs=jq.PhaseType.erlang(phases, 2.0)), None, points(count))


def _mapped():
    mapped, table = jax.jit(jax.vmap(lambda one: jq.evaluate(MODEL.replace(**one)))), points(COUNT)
    return lambda: mapped(table).cost


def _gradient():
    model = MODEL.replace(speed=MODEL.speed.steps())
    speeds = model.speed.speeds * np.random.default_rng(2).uniform(1, 1.5, (512, 201))
    both = jax.value_and_grad(lambda speeds: jq.evaluate(model.replace(speeds=speeds)).cost)
    compiled = jax.jit(jax.vmap(both))
    return lambda: compiled(speeds)[0]


# Each makes a call that gives costs.
WORK = {
    "points": lambda: _swept(MODEL, None, points(COUNT)),
    "grid, on the edges": lambda: _swept(MODEL, GRID),
    "grid, between the edges": lambda: _swept(
        MODEL, GRID | {"wake_threshold": np.linspace(0.03, 19.93, 201)}
    ),
    "unequal widths": lambda: _swept(*unequal_widths(COUNT)),
    "own edges for each point": lambda: _swept(*own_edges(COUNT)),
    "own jobs for each point": lambda: _swept(
        MODEL, None, points(2048) | {"job_mean": np.linspace(1, 2, 2048)}
    ),
    "10 phases": lambda: _phases(10, 2048),
    "20 phases": lambda: _phases(20, 1024),
    "jit(vmap(evaluate))": _mapped,
    "value and gradient": _gradient,
}


def _compared(name, versions):
    """The versions take turns. Each keeps its own clock, so that sending results is left out."""
    firsts = {version: call(_once, name) for version, call in versions.items()}
    turns = [{v: call(_once, name)[0] for v, call in versions.items()} for _ in range(ROUNDS)]
    now, before = (statistics.median(turn[version] for turn in turns) for version in versions)
    error = float(np.max(np.abs(firsts["now"][1] / firsts["before"][1] - 1)))
    return {
        "seconds": now,
        "seconds_before": before,
        "speedup": before / now,
        "compile_seconds": firsts["now"][0] - now,
        "compile_seconds_before": firsts["before"][0] - before,
        "relative_error": error,
        "answers_agree": error < 1e-11,
    }


def _once(name):
    jax.config.update("jax_enable_x64", True)
    seconds, costs = timed(_prepared(name))
    return seconds, np.ravel(costs)[::7]


@functools.cache
def _prepared(name):
    return WORK[name]()


def _weights():
    curves = {"wake_threshold": GRID["wake_threshold"], "r1": np.geomspace(0.3, 10, 8)}
    weights = {"holding": np.geomspace(0.01, 1, 50), "switching": np.linspace(0, 100, 50)}
    base = jq.sweep(MODEL.replace(switching=0.0), curves)
    workload, power, wakings = (
        base[name].values[..., None, None] for name in ("mean_workload", "mean_power", "wake_rate")
    )
    holding, rest = weights["holding"][:, None], power + weights["switching"] * wakings
    # Whole arrays on the result's shape: one multiplication and one addition for each entry.
    operands = [array.copy() for array in np.broadcast_arrays(holding, workload, rest)]
    found = race(
        {
            "numpy": lambda: operands[0] * operands[1] + operands[2],
            "cost alone": lambda: jq.sweep(MODEL, curves | weights, metrics=["cost"]).cost.values,
            "every metric": _swept(MODEL, curves | weights),
        },
        rounds=15,
    )
    baseline, _, expected = found.pop("numpy")
    return {"numpy_seconds": baseline} | {
        name: {
            "seconds": seconds,
            "ratio_to_numpy": seconds / baseline,
            "compile_seconds": compiling,
            "answers_agree": bool(np.allclose(costs, expected, rtol=1e-12, atol=0)),
        }
        for name, (seconds, compiling, costs) in found.items()
    }

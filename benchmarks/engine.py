"""Sweeps and derivatives beside those of the last release, and cost weights beside NumPy."""

import functools
import statistics

import jax
import numpy as np
import xarray  # noqa: F401  Only one version would import it within its first call.

import jaxqueue as jq
from benchmarks.problems import GRID, MODEL, bursts, own_edges, points, unequal_widths
from benchmarks.release import both_versions
from benchmarks.timing import race, timed

COUNT, ROUNDS, SLOW_SECONDS = 10_000, 9, 2.0


def run(names=None):
    found = {name: _compared(name) for name in names or WORK}
    return found if names else found | {"cost weights": _weights()}


def _swept(model, grid=None, table=None, metric="cost"):
    sweep = jq.sweep
    return lambda: sweep(model, grid, table, None if metric == "cost" else [metric])[metric].values


def _phases(phases, count):
    return _swept(MODEL.replace(jobs=jq.PhaseType.erlang(phases, 2.0)), None, points(count))


def _mapped(transform, count, model=MODEL):
    """A transformation of the cost in α, r1 and the threshold, on unrelated points."""
    evaluate, table = jq.evaluate, points(count)
    mapped = jax.jit(jax.vmap(transform(lambda one: evaluate(model.replace(**one)).cost)))
    return lambda: mapped(table)


def _by_speeds():
    model = MODEL.replace(speed=MODEL.speed.steps())
    speeds = model.speed.speeds * np.random.default_rng(2).uniform(1, 1.5, (512, 201))
    compiled = jax.jit(jax.vmap(jax.grad(lambda own: jq.evaluate(model.replace(speeds=own)).cost)))
    return lambda: compiled(speeds)


def _quantile_twice():
    def level(alpha):
        return jq.workload(MODEL.replace(alpha=alpha, wake_threshold=3.33)).quantile(0.99)

    compiled = jax.jit(lambda alpha: jax.jvp(jax.grad(level), (alpha,), (1.0,)))
    return lambda: compiled(1.2)


def _few_steps():
    speeds = np.sort(np.random.default_rng(3).uniform(1, 8, (COUNT, 7))) + 2 * np.eye(7)[-1]
    model = MODEL.replace(speed=jq.Steps(3.0 * np.arange(1, 7), speeds[0]))
    return _swept(
        model, None, {"wake_threshold": points(COUNT)["wake_threshold"], "speeds": speeds}
    )


# Each makes a call that gives arrays.
WORK = {
    "points": lambda: _swept(MODEL, None, points(COUNT)),
    "10 phases": lambda: _phases(10, 2048),
    "20 phases": lambda: _phases(20, 2048),
    "50 phases": lambda: _phases(50, 512),
    "jit(vmap(evaluate))": lambda: _mapped(lambda cost: cost, 1024),
    "gradient": lambda: _mapped(jax.grad, 1024),
    "Hessian": lambda: _mapped(jax.hessian, 64),
    "gradient with bursts": lambda: _mapped(jax.grad, 256, MODEL.replace(arrivals=bursts())),
    "bursts and a fixed wake time": lambda: _swept(
        MODEL.replace(arrivals=bursts(), wake_time=2.0), None, points(512)
    ),
    "gradient in 201 speeds": _by_speeds,
    "two derivatives of a quantile": _quantile_twice,
    "grid, on the edges": lambda: _swept(MODEL, GRID),
    "grid, between the edges": lambda: _swept(
        MODEL, GRID | {"wake_threshold": np.linspace(0.03, 19.93, 201)}
    ),
    "unequal widths": lambda: _swept(*unequal_widths(COUNT)),
    "own edges for each point": lambda: _swept(*own_edges(COUNT)),
    "own jobs for each point": lambda: _swept(
        MODEL, None, points(2048) | {"job_mean": np.linspace(1, 2, 2048)}
    ),
    "6 wide steps": _few_steps,
    "tails": lambda: _swept(MODEL, None, points(COUNT), "workload_sf(15)"),
    "quantiles": lambda: _swept(MODEL, None, points(COUNT), "workload_quantile(0.99)"),
}


def _compared(name):
    """The versions take turns. Each keeps its own clock, so that sending results is left out."""
    with both_versions() as versions:
        firsts = {version: call(_once, name) for version, call in versions.items()}
        turns = []
        while len(turns) < ROUNDS and (len(turns) < 3 or max(turns[-1].values()) < SLOW_SECONDS):
            turns.append({version: call(_once, name)[0] for version, call in versions.items()})
    now, before = (statistics.median(turn[version] for turn in turns) for version in versions)
    pairs = zip(firsts["now"][1], firsts["before"][1], strict=True)
    # A slope may pass through zero, so it is compared on the scale of the typical one.
    error = max(np.max(np.abs(a - b) / (np.abs(b) + np.median(np.abs(b)))) for a, b in pairs)
    return {
        "seconds": now,
        "seconds_before": before,
        "speedup": before / now,
        "first_seconds": firsts["now"][0],
        "first_seconds_before": firsts["before"][0],
        "first_speedup": firsts["before"][0] / firsts["now"][0],
        "relative_error": float(error),
        "answers_agree": bool(error < 1e-10),
    }


def _once(name):
    jax.config.update("jax_enable_x64", True)
    seconds, found = timed(_prepared(name))
    return seconds, [np.ravel(leaf)[::7] for leaf in jax.tree.leaves(found)]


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

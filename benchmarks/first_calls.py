"""How soon a first answer comes, beside the last release: from an empty cache, and in a second
process that finds what the first one kept."""

import statistics
import tempfile

import jax
import numpy as np

import jaxqueue as jq
from benchmarks.problems import MODEL, bursts, points, row
from benchmarks.release import both_versions
from benchmarks.timing import timed

ROWS, ROUNDS, SLOW_SECONDS = 1024, 15, 0.3
THREE_SPEEDS = MODEL.replace(speed=jq.Steps([4, 12], [1.5, 2.5, 4]))


def run(names=None):
    return {name: _compared(name) for name in names or WORK}


def _derived(transform, model=MODEL, table=None):
    evaluate = jq.evaluate
    function = transform(lambda one: evaluate(model.replace(**one)).cost)
    values = row(points(5), 1) if table is None else table
    return lambda: function(values)


def _within_a_response_time():
    tune, bounds = jq.tune, {"speeds": (1, 5), "wake_threshold": (0, 20)}
    goal = {"objective": "mean_power", "limits": {"mean_response_time": 4}}
    return lambda: tune(THREE_SPEEDS, bounds, **goal).objective


def _another_learning_rate():
    import optax

    bounds = {"alpha": (0.1, 3), "r1": (0.01, 100), "wake_threshold": (0, 20)}
    jq.tune(MODEL, bounds, optimizer=optax.adam(0.05))
    return lambda: jq.tune(MODEL, bounds, optimizer=optax.adam(0.03)).objective


# Each makes the call that is timed. Then come the digits to which the versions must agree, and
# whether a second process is tried.
WORK = {
    "vmap(grad)": (lambda: _derived(lambda f: jax.vmap(jax.grad(f)), table=points(ROWS)), 10, True),
    "grad with bursts": (lambda: _derived(jax.grad, MODEL.replace(arrivals=bursts())), 10, True),
    "jit(grad)": (lambda: _derived(lambda f: jax.jit(jax.grad(f))), 10, False),
    "jit(vmap(grad))": (
        lambda: _derived(lambda f: jax.jit(jax.vmap(jax.grad(f))), table=points(ROWS)),
        10,
        False,
    ),
    "tune within a response time": (_within_a_response_time, 4, True),
    "tune at another learning rate": (_another_learning_rate, 6, False),
}


def _compared(name):
    _, digits, has_second = WORK[name]
    found, answers = {}, []
    with tempfile.TemporaryDirectory() as caches:
        for process in ["empty_cache", "second_process"][: 1 + has_second]:
            with both_versions(caches) as versions:
                firsts = [call(_once, name) for call in versions.values()]
                found[process] = _ratio(*(seconds for seconds, _ in firsts))
                answers += [answer for _, answer in firsts]
                if process == "empty_cache":
                    found["later_calls"] = _later(name, versions)
    scale = np.abs(answers[0]) + np.median(np.abs(answers[0]))
    error = float(np.max(np.ptp(answers, axis=0) / scale))
    return found | {"relative_error": error, "answers_agree": error < 10**-digits}


def _later(name, versions):
    turns = []
    while len(turns) < ROUNDS and (not turns or max(turns[-1]) < SLOW_SECONDS):
        turns.append([call(_once, name)[0] for call in versions.values()])
    return _ratio(*map(statistics.median, zip(*turns, strict=True)))


def _ratio(now, before):
    return {"seconds": now, "seconds_before": before, "speedup": before / now}


_prepared = {}


def _once(name):
    if name not in _prepared:
        jax.config.update("jax_enable_x64", True)
        jax.devices()
        _prepared[name] = WORK[name][0]()
    seconds, found = timed(_prepared[name])
    return seconds, np.ravel(jax.tree.leaves(found))

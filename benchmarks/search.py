"""A search of 1e10 configurations, beside one of a hundredth of the choices."""

import numpy as np

import jaxqueue as jq
from benchmarks.problems import MODEL
from benchmarks.sweeps import curves, weights
from benchmarks.timing import in_new_process, peak_gb, timed
from tests.oracles import printed

WEIGHTS = 48


def run(counts=(15, 150)):
    return {f"201 × {n} × {n} choices": in_new_process(_searched, n) for n in counts}


def _searched(count):
    choices = curves(count)
    seconds, found = timed(lambda: jq.search(MODEL, choices, weights(WEIGHTS)))
    memory = peak_gb()
    one = found.isel(holding=WEIGHTS // 2, switching=WEIGHTS // 3)
    best = MODEL.replace(**{name: one[name].item() for name in (*one.coords, *choices)})
    least = jq.sweep(best, choices, metrics=["cost"]).cost.min().item()
    expected = [least, printed.metrics(best)["cost"]]
    return {
        "configurations": 201 * count**2 * WEIGHTS**2,
        "seconds_with_compilation": seconds,
        "peak_gb": memory,
        "answers_agree": bool(np.allclose(one.cost.item(), expected, rtol=1e-10, atol=0)),
    }

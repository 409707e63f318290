"""A tail and a quantile of the workload on unrelated points, against the cost alone."""

import functools

import numpy as np

import jaxqueue as jq
from benchmarks.problems import MODEL, bursts, points, row
from benchmarks.timing import race

FEW = 3
TAILS = {
    "workload_sf(15)": lambda z: z.sf(15),
    "workload_quantile(0.99)": lambda z: z.quantile(0.99),
}


def run():
    return {
        "poisson": _compared(MODEL, points(10_000)),
        "bursts": _compared(MODEL.replace(arrivals=bursts()), points(2048)),
    }


def _compared(model, table):
    sweep = functools.partial(jq.sweep, model, None, table)
    found = race({name: functools.partial(sweep, [name]) for name in ("cost", *TAILS)}, rounds=5)
    workloads = [jq.workload(model.replace(**row(table, i))) for i in range(FEW)]
    rows = {}
    for name, alone in TAILS.items():
        seconds, compiling, result = found[name]
        expected = [alone(workload) for workload in workloads]
        rows[name] = {
            "seconds_each": seconds / result.status.size,
            "ratio_to_cost": seconds / found["cost"][0],
            "compile_seconds": compiling,
            "all_ok": not result.status.any(),
            "answers_agree": bool(np.allclose(result[name][:FEW], expected, rtol=1e-8, atol=0)),
        }
    return rows

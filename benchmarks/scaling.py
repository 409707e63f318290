"""How time, memory and compilation grow with the steps, the batch and the phases."""

import jaxqueue as jq
from benchmarks.problems import GRID, MODEL, points
from benchmarks.timing import in_new_process, peak_gb, race


def run():
    cases = {
        "steps": [(steps, 2048, 2) for steps in (200, 2_000, 20_000)],
        "points": [(200, count, 2) for count in (10_000, 100_000, 1_000_000)],
        "phases": [(200, 2048, phases) for phases in (2, 5, 10, 20, 50)],
    }
    found = {name: [in_new_process(_points, *case) for case in cases[name]] for name in cases}
    return found | {"grid": in_new_process(_measured, MODEL, GRID, None)}


def _points(steps, count, phases):
    model = MODEL.replace(step=20 / steps, jobs=jq.PhaseType.erlang(phases, 2.0))
    return {"steps": steps, "points": count, "phases": phases} | _measured(
        model, None, points(count)
    )


def _measured(model, grid, table):
    def call():
        return not jq.sweep(model, grid, table).status.any()

    seconds, compiling, all_ok = race({"sweep": call}, rounds=3)["sweep"]
    return {
        "seconds": seconds,
        "compile_seconds": compiling,
        "peak_gb": peak_gb(),
        "all_ok": all_ok,
    }

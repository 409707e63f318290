"""Run benchmarks by name, each in a process of its own, and write JSON and a chart."""

import argparse
import importlib
import inspect
import json
import os
import platform
import subprocess
import sys
import tempfile
from pathlib import Path

NAMES = (
    *(
        "kernel",
        "engine",
        "sweeps",
        "search",
        "gpu",
        "start_up",
        "scaling",
        "store",
        "bursts",
        "tails",
    ),
    *("response", "first_calls"),
    *("tuning", "tuning_quality", "tuning_grid", "tuning_limits", "tuning_release"),
    *("simulation", "replay", "advice"),
    *("reading", "fit", "prediction", "traces", "refusals", "program_cache"),
)


def main():
    parser = argparse.ArgumentParser("scripts/benchmark", description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"from {', '.join(NAMES)}, or all (default: kernel)"
    )
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    parser.add_argument(
        "--traces", nargs="+", metavar="FILE[:SIZE_COLUMN]", help="for replay, prediction or advice"
    )
    parser.add_argument("--power", metavar="TABLE", help="for advice")
    options = parser.parse_args()
    names = NAMES if "all" in options.names else options.names or NAMES[:1]
    files = {name: value for name in ("traces", "power") if (value := getattr(options, name))}
    if unknown := set(names) - set(NAMES):
        parser.error(f"there is no benchmark {unknown.pop()!r}")
    if len(names) > 1 and not files:
        command = [sys.executable, "-m", "benchmarks", "--out", options.out]
        sys.exit(max(subprocess.run([*command, name]).returncode != 0 for name in names))
    with tempfile.TemporaryDirectory() as cache:
        # With an empty cache, the first call's extra time is that of compiling.
        os.environ["XDG_CACHE_HOME"] = cache
        os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
        run = importlib.import_module(f"benchmarks.{names[0]}").run
        if len(names) > 1 or files.keys() - inspect.signature(run).parameters.keys():
            parser.error(
                "--traces goes with one of replay, prediction and advice; --power with advice"
            )
        found = run(**files) | {"machine": _machine()}
    text = json.dumps(found, indent=2)
    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / f"{names[0]}.json").write_text(text + "\n")
    if names[0] == "kernel":
        _chart(found["two_phases"], options.out / "kernel.png")
    print(text)
    if '"answers_agree": false' in text or '"all_ok": false' in text:
        sys.exit("Some answers do not agree.")


def _machine():
    import jax

    from jaxqueue.batch.machine import cpu_cores

    return {
        "device": jax.devices()[0].device_kind,
        "cores": cpu_cores(),
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        "jax": jax.__version__,
    }


def _chart(rows, path):
    from jaxqueue.plots.canvas import panels, save

    figure, (panel,) = panels()
    figure.set_size_inches(7.5, 4.6)
    names = sorted(rows, key=lambda name: rows[name]["speedup"])
    colours = ["C0" if name.startswith(("sweep", "jit")) else "0.65" for name in names]
    bars = panel.barh(names, [1 / rows[name]["seconds_each"] for name in names], color=colours)
    ratios = (rows[name]["speedup"] for name in names)
    panel.bar_label(bars, [f"{r:,.0f}×" if r >= 1 else f"{r:.2f}×" for r in ratios], padding=3)
    panel.set(xscale="log", xlabel="configurations a second (labels: against the printed formulas)")
    panel.set_xlim(0.3, 20 * panel.get_xlim()[1])
    panel.set_title("200 steps, 2 phases; jaxqueue in blue")
    save(figure, path)


if __name__ == "__main__":
    main()

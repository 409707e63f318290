"""Whole commands on the example study, with an empty cache and again, against starting JAX."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.timing import timed

STUDY = Path(__file__).parents[1] / "examples" / "paper.toml"
START_JAX = ["-c", "import jax.numpy as jnp; print(jnp.ones(2) + jnp.ones(2))"]
# How to find the cost in each command's JSON, and that cost by the printed formulas.
COMMANDS = {
    "evaluate": (lambda found: found["cost"], 5.547288213),
    "sweep": (lambda found: found["best"]["metrics"]["cost"], 5.547288213),
    "tune": (lambda found: found["metrics"]["cost"], 5.526524609),
}


def run(rounds=3):
    return {name: _measured(name, rounds) for name in COMMANDS}


def _measured(name, rounds):
    command, (cost_in, expected) = ["-m", "jaxqueue", name, STUDY, "--json"], COMMANDS[name]
    turns = []
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as cache:
            turns.append([_launched(words, cache) for words in (START_JAX, command, command)])
    jax, first, second = (statistics.median(turn[k][0] for turn in turns) for k in range(3))
    costs = [cost_in(json.loads(output)) for turn in turns for _, output in turn[1:]]
    return {
        "jax_seconds": jax,
        "empty_cache": {"seconds": first, "ratio": first / jax},
        "second_run": {"seconds": second, "ratio": second / jax},
        "answers_agree": all(abs(cost / expected - 1) < 1e-9 for cost in costs),
    }


def _launched(arguments, cache):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    options = {"env": environment | {"XDG_CACHE_HOME": cache}, "stderr": subprocess.DEVNULL}
    return timed(lambda: subprocess.check_output([sys.executable, *arguments], **options))

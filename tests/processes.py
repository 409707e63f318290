"""Running jaxqueue as its users do."""

import json
import os
import subprocess
import sys

import jax

from jaxqueue.cli.main import COMPILING
from tests.models import ROOT

STUDY = ROOT / "examples" / "paper.toml"


def python(*arguments, env=None, cwd=ROOT):
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | (env or {})
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, capture_output=True, text=True, env=environment, cwd=cwd, timeout=500
    )


def messages(done):
    """The lines of standard error, without the word on compiling, which depends on the clock."""
    return [line for line in done.stderr.splitlines() if line != COMPILING]


def unoptimised(function):
    """`jit` for an oracle, whose machine code is not what is being tested."""
    options = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}
    return jax.jit(function, compiler_options=options)


def strict_json(text):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(text, parse_constant=refuse)

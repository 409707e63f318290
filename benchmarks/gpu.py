"""Launches, waits and memory of one batch on an A100. They are a compiler's counts, not timings."""

import json
import os
import subprocess
import sys
import venv
from pathlib import Path

import jax

ROOT = Path(__file__).parents[1]
# The CUDA compiler takes 1.4 GB, and its plugin would look for a GPU in every other benchmark.
ENVIRONMENT = Path(os.environ.get("JAXQUEUE_CUDA_VENV", ROOT / ".venv" / "cuda"))


def run():
    python = ENVIRONMENT / "bin" / "python"
    if not python.exists():
        venv.create(ENVIRONMENT, with_pip=True)
    packages = [f"{name}=={jax.__version__}" for name in ("jax", "jax-cuda13-plugin")]
    install = [python, "-m", "pip", "install", "-q", *packages, "nvidia-cuda-nvcc", "lazy-loader"]
    subprocess.run(install, check=True, stdout=sys.stderr)
    settings = {"JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1", "JAX_PLATFORMS": "cpu"}
    command = [python, "-m", "benchmarks.gpu_programs"]
    return json.loads(subprocess.check_output(command, env=os.environ | settings, cwd=ROOT))

import gc
import os
import subprocess
import sys
import warnings
from pathlib import Path

import hypothesis
import jax
import pytest

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25)
hypothesis.settings.load_profile("seeded")

# Compiling is most of the suite's time. Test processes and the commands they start share it.
CACHE = Path(__file__).parents[1] / ".pytest_cache" / "compiled"
os.environ["JAX_COMPILATION_CACHE_DIR"] = str(CACHE)
jax.config.update("jax_compilation_cache_dir", str(CACHE))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)
# While the cores are busy, OpenBLAS's threads spin, and SciPy's small matrices take far longer.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Tracing makes millions of objects that live long, and a traceback for each operation.
gc.set_threshold(100_000)
jax.config.update("jax_traceback_in_locations_limit", 0)

# With these flags, a test's own `jit` compiles as the package's programs do, in half the time.
QUICK_CODE = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"


def pytest_configure():
    """XLA aborts on a flag that it does not know, so another process tries it first."""
    flags = os.environ.get("XLA_FLAGS", "")
    if QUICK_CODE not in flags:
        changed = {"XLA_FLAGS": f"{flags} {QUICK_CODE}"}
        trial = [sys.executable, "-c", "import jax; jax.devices()"]
        if subprocess.run(trial, env=os.environ | changed, capture_output=True).returncode == 0:
            os.environ.update(changed)


@pytest.fixture(scope="module", autouse=True)
def optimiser(request):
    """XLA's optimiser takes longer than most tests run, so only marked modules keep it."""
    skipped = request.node.get_closest_marker("optimised") is None
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(skipped)
    jax.config.update("jax_disable_most_optimizations", skipped)
    yield
    # Traces would pile up to gigabytes, and the next module finds the programs on disk.
    jax.clear_caches()
    gc.collect()


@pytest.fixture
def x64():
    """For tests that use jit, vmap or grad themselves. The others run with JAX's default."""
    with jax.enable_x64(True):
        yield


@pytest.fixture
def cli(monkeypatch, capsys, tmp_path):
    """Runs the command line in this process and an empty folder: (exit code, stdout, stderr)."""
    from jaxqueue.cli.main import main

    monkeypatch.chdir(tmp_path)
    # What a command prints must not depend on how busy the machine is.
    monkeypatch.setattr("jaxqueue.progress.PATIENCE_SECONDS", 1e6)
    monkeypatch.setattr(sys, "unraisablehook", sys.unraisablehook)  # `main` sets its own.

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["jaxqueue", *map(str, arguments)])
        with warnings.catch_warnings(), pytest.raises(SystemExit) as stopped:
            warnings.simplefilter("default", UserWarning)
            main()
        return stopped.value.code, *capsys.readouterr()

    return run

"""The last release as a rival: its code comes out of git, and runs in a process of its own."""

import io
import multiprocessing
import os
import subprocess
import sys
import tempfile
import zipfile
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

COMMIT = "278cb3b"
ROOT = Path(__file__).parents[1]


@contextmanager
def both_versions(caches=None):
    """For "now" and "before", a function that runs `function(*arguments)` with that version.

    Each is a new process with an empty cache, unless a folder for their `caches` is given.
    """
    command = ["git", "archive", "--format=zip", COMMIT, "jaxqueue"]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True)
    if archive.returncode:
        sys.exit(f"This benchmark needs a clone with commit {COMMIT}. Try git fetch --unshallow.")
    with tempfile.TemporaryDirectory() as folder:
        zipfile.ZipFile(io.BytesIO(archive.stdout)).extractall(folder)
        with (
            _process(ROOT, Path(caches or folder, "now")) as now,
            _process(Path(folder), Path(caches or folder, "before")) as before,
        ):
            yield {"now": now, "before": before}


@contextmanager
def _process(folder, cache):
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with pool:
        pool.submit(_import_from, folder, cache).result()
        yield lambda function, *arguments: pool.submit(function, *arguments).result()


def _import_from(folder, cache):
    os.environ["XDG_CACHE_HOME"] = str(cache)
    sys.path.insert(0, str(folder))
    import jaxqueue

    if not Path(jaxqueue.__file__).is_relative_to(folder):
        raise ImportError(f"jaxqueue came from {jaxqueue.__file__}, not from {folder}.")

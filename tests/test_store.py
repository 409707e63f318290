import shutil
import signal

import numpy as np
import pytest
import xarray as xr

import jaxqueue as jq
from benchmarks import printed
from jaxqueue.batch.ends import chunks
from jaxqueue.batch.ends.store_format import PENDING
from tests.models import ROOT, THREE_SPEEDS
from tests.processes import python

GRID = {"arrival_rate": np.linspace(0.25, 2.5, 10), "wake_threshold": [0.0, 1.5, 3.0]}
METRICS = ["cost", "p_empty"]

# Dies just before its n-th file goes into place. Python reports each of those as "os.rename".
DOOMED = """
import os, signal, sys
import jaxqueue as jq
from jaxqueue.batch.ends import chunks
from tests.test_store import GRID, METRICS, THREE_SPEEDS

path, left = sys.argv[1], [int(sys.argv[2])]

def watch(event, arguments):
    if event == "os.rename" and ".zarr" in str(arguments[1]):
        left[0] -= 1
        if not left[0]:
            os.kill(os.getpid(), signal.SIGKILL)

sys.addaudithook(watch)
chunks.CHUNK_CONFIGURATIONS = 3
jq.sweep(THREE_SPEEDS, GRID, metrics=METRICS, out=path)
"""


@pytest.fixture(autouse=True)
def ten_chunks(monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_CONFIGURATIONS", 3)


def sweep(path, model=THREE_SPEEDS, grid=GRID, metrics=METRICS):
    return jq.sweep(model, grid, metrics=metrics, out=path)


def files(folder):
    found = (path for path in folder.rglob("*") if path.is_file())
    return {
        path.relative_to(folder): (path.read_bytes(), path.stat().st_mtime_ns) for path in found
    }


def test_a_store_is_lazy_and_holds_what_memory_would(tmp_path):
    stored, in_memory = sweep(tmp_path / "a.zarr"), sweep(None)
    assert not stored.cost.variable._in_memory
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "a.zarr"), in_memory)
    assert stored.attrs.items() >= (in_memory.attrs | {"complete": True}).items()


def test_killed_at_several_moments_it_resumes_to_the_same_store(tmp_path):
    path, expected, finished = tmp_path / "a.zarr", sweep(tmp_path / "whole.zarr").load(), {}
    # While the store is made, among the first chunks, within a chunk, and before a status.
    for moment in (2, 22, 5, 6):
        assert python("-c", DOOMED, path, moment).returncode == -signal.SIGKILL
        if moment == 2:
            assert not path.exists()
            continue
        partial, now = xr.open_zarr(path).load(), files(path)
        done = partial.status != PENDING
        assert not partial.attrs["complete"]
        assert len(finished) < done.sum() < done.size
        xr.testing.assert_equal(partial.where(done), expected.where(done))
        assert now.items() >= finished.items()
        rows = {str(row) for row in np.flatnonzero(done[:, 0])}
        finished = {
            f: now[f]
            for f in now
            if f.parts[0] in partial and f.parent.name in rows and f.name == "0"
        }
    xr.testing.assert_identical(sweep(path), expected)
    assert files(path).items() >= finished.items()
    assert files(path).keys() == files(tmp_path / "whole.zarr").keys()


def test_a_chunk_that_lacks_one_variable_is_done_again(tmp_path):
    expected = sweep(tmp_path / "a.zarr").load()
    (tmp_path / "a.zarr/cost/c/2/0").unlink()
    xr.testing.assert_identical(sweep(tmp_path / "a.zarr"), expected)


@pytest.mark.parametrize(
    "other",
    [
        {"model": THREE_SPEEDS.replace(idle=0.61)},
        {"grid": GRID | {"wake_threshold": [0.0, 1.5, 3.1]}},
        {"metrics": ["cost"]},
    ],
)
def test_another_sweeps_store_is_left_untouched(tmp_path, other):
    sweep(tmp_path / "a.zarr")
    before = files(tmp_path)
    with pytest.raises(jq.ModelError, match="holds another sweep"):
        sweep(tmp_path / "a.zarr", **other)
    assert files(tmp_path) == before


@pytest.mark.parametrize(
    ("path", "message"),
    [(".", "not a jaxqueue store"), ("notes", "not a jaxqueue store"), ("no/a.zarr", "no folder")],
)
def test_what_is_not_a_store_is_left_untouched(tmp_path, path, message):
    (tmp_path / "notes").write_text("mine")
    before = files(tmp_path)
    with pytest.raises(jq.ModelError, match=message):
        sweep(tmp_path / path)
    assert files(tmp_path) == before


def test_a_store_of_format_1_opens_and_resumes(tmp_path):
    path = shutil.copytree(ROOT / "tests/data/format1.zarr", tmp_path / "a.zarr")
    kept = xr.open_zarr(path).load()
    expected = printed.metrics(THREE_SPEEDS.replace(arrival_rate=1.0, wake_threshold=1.5))
    assert kept.cost.sel(arrival_rate=1.0, wake_threshold=1.5) == pytest.approx(expected["cost"])
    assert kept.status.values.tolist() == [[0, 0], [1, 1]]
    (path / "status/c/0/0").unlink()
    grid = {"arrival_rate": [1.0, 3.0], "wake_threshold": [0.0, 1.5]}
    xr.testing.assert_allclose(sweep(path, grid=grid), kept, rtol=1e-12)

import os
import shutil
import signal

import numpy as np
import pytest
import xarray as xr

import jaxqueue as jq
from jaxqueue.batch.ends import chunks
from jaxqueue.batch.ends.store_format import PENDING
from jaxqueue.batch.summary import summarise
from tests.models import ROOT, THREE_SPEEDS
from tests.oracles import printed
from tests.processes import python

pytestmark = pytest.mark.usefixtures("small_batches")

GRID = {"arrival_rate": np.linspace(0.25, 2.5, 10), "wake_threshold": [0.0, 1.5, 3.0]}
METRICS = ["cost", "p_empty"]

# Dies just before its n-th file goes into place. Python reports each of those as "os.rename".
DOOMED = """
import os, signal, sys
import jaxqueue as jq
from jaxqueue.batch import sizing
from jaxqueue.batch.ends import chunks
from tests.batch.test_store import GRID, METRICS, THREE_SPEEDS

path, left = sys.argv[1], [int(sys.argv[2])]

def watch(event, arguments):
    if event == "os.rename" and ".zarr" in str(arguments[1]):
        left[0] -= 1
        if not left[0]:
            os.kill(os.getpid(), signal.SIGKILL)

sys.addaudithook(watch)
chunks.CHUNK_CONFIGURATIONS = 3
sizing._CPU_ROWS = 8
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
    # While the store is made, among the first chunks, and within a later one.
    for moment in (2, 30, 10):
        assert python("-c", DOOMED, path, moment).returncode == -signal.SIGKILL
        if moment == 2:
            assert not path.exists()
            assert list(tmp_path.glob(".a.zarr.*.partial"))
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
    assert sorted(os.listdir(tmp_path)) == ["a.zarr", "whole.zarr"]


def flipped(content, bit):
    return content[: bit // 8] + bytes([content[bit // 8] ^ 1 << bit % 8]) + content[bit // 8 + 1 :]


DAMAGE = {
    "missing": lambda file: file.unlink(),
    "empty": lambda file: file.write_bytes(b""),
    "cut short": lambda file: file.write_bytes(file.read_bytes()[:-5]),
    "zeroed": lambda file: file.write_bytes(bytes(file.stat().st_size)),
    "flipped": lambda file: file.write_bytes(flipped(file.read_bytes(), 83)),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("name", ["cost/c/2/0", "status/c/9/0", "arrival_rate/c/0"])
def test_a_damaged_chunk_and_no_other_is_written_again(tmp_path, name, damage):
    path = tmp_path / "a.zarr"
    expected, before = sweep(path).load(), files(path)
    DAMAGE[damage](path / name)
    xr.testing.assert_identical(sweep(path), expected)
    rewritten = {file.parts[1:] for file, _ in files(path).items() - before.items()}
    assert rewritten - {()} == {tuple(name.split("/")[1:])}


def test_any_reader_notices_any_flipped_bit(tmp_path):
    sweep(tmp_path / "a.zarr")
    file, opened = tmp_path / "a.zarr/cost/c/2/0", xr.open_zarr(tmp_path / "a.zarr", chunks=None)
    content = file.read_bytes()
    for bit in range(0, 8 * len(content), 7):
        file.write_bytes(flipped(content, bit))
        with pytest.raises(ValueError, match="checksum"):
            opened.cost[2].load()


def test_a_damaged_description_is_refused(tmp_path):
    sweep(tmp_path / "a.zarr")
    (tmp_path / "a.zarr/cost/zarr.json").write_text("")
    with pytest.raises(jq.ModelError, match=r"cost/zarr\.json is missing or damaged"):
        sweep(tmp_path / "a.zarr")


def test_a_chunks_numbers_are_flushed_before_its_status_exists(tmp_path, monkeypatch):
    flushed, fsync = {}, os.fsync

    def watch(handle):
        flushed[os.fstat(handle).st_ino] = (tmp_path / "a.zarr/status/c/4/0").exists()
        fsync(handle)

    monkeypatch.setattr(os, "fsync", watch)
    sweep(tmp_path / "a.zarr")
    # A file is flushed before it is renamed into place, and its folder afterwards.
    for place, expected in (("c/4/0", [False, False, False]), ("c/4", [False, False, True])):
        found = (tmp_path / "a.zarr" / name / place for name in (*METRICS, "status"))
        assert [flushed[path.stat().st_ino] for path in found] == expected


def test_a_stores_result_is_saved_as_netcdf(tmp_path):
    result = sweep(tmp_path / "a::b.zarr")
    assert f"{result.attrs['complete']}" == "True"
    result.to_netcdf(tmp_path / "a.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "a.nc"), result)


def test_the_best_in_a_store_is_found_without_dask_unless_it_was_changed(tmp_path, monkeypatch):
    result, expected = sweep(tmp_path / "a.zarr"), sweep(None)
    assert (
        summarise(result.assign(cost=-result.cost)).best
        == summarise(expected.assign(cost=-expected.cost)).best
    )
    monkeypatch.setattr(type(result.cost.data), "__getitem__", None)
    assert summarise(result) == summarise(expected)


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


@pytest.mark.parametrize("address", ["s3://bucket/x.zarr", "simplecache::gs://bucket/x.zarr"])
def test_an_address_is_refused(address):
    with pytest.raises(jq.ModelError, match="is an address"):
        sweep(address)


@pytest.mark.parametrize("damage", ["missing", "cut short"])
@pytest.mark.parametrize("version", [1, 2])
def test_a_store_of_every_format_opens_and_resumes(tmp_path, version, damage):
    path = shutil.copytree(ROOT / f"tests/data/format{version}.zarr", tmp_path / "a.zarr")
    kept = xr.open_zarr(path).load()
    expected = printed.metrics(THREE_SPEEDS.replace(arrival_rate=1.0, wake_threshold=1.5))
    assert kept.cost.sel(arrival_rate=1.0, wake_threshold=1.5) == pytest.approx(expected["cost"])
    assert kept.status.values.tolist() == [[0, 0], [1, 1]]
    DAMAGE[damage](path / "cost/c/0/0")
    resumed = sweep(path, grid={"arrival_rate": [1.0, 3.0], "wake_threshold": [0.0, 1.5]})
    xr.testing.assert_allclose(resumed, kept, rtol=1e-12)
    assert resumed.attrs == kept.attrs
    assert resumed.attrs["format_version"] == version
    resumed.to_netcdf(tmp_path / "a.nc")

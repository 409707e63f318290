"""A store of a study that is fitted to a trace, on a processor that rounds otherwise."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr

import jaxqueue as jq
from jaxqueue.model.samples import as_fitted
from tests.batch.test_store import files
from tests.models import ROOT, THREE_SPEEDS
from tests.processes import python

pytestmark = pytest.mark.slow

TRACE = ROOT / "examples/generated_trace.csv"


@pytest.fixture
def study(tmp_path):
    shutil.copy(TRACE, tmp_path / "trace.csv")
    return shutil.copy(ROOT / "tests/data/format2_fitted.toml", tmp_path / "study.toml")


def sweep(study, path):
    opened = jq.load_study(study)
    return jq.sweep(opened.model, opened.grid, metrics=["cost"], out=path)


def store_of(version, study):
    path = study.with_name("a.zarr")
    if version == "new":
        sweep(study, path)
        return path
    # It was made with XLA_FLAGS=--xla_cpu_max_isa=AVX, and does not say what it was fitted to.
    return shutil.copytree(ROOT / "tests/data/format2_fitted.zarr", path)


def test_an_old_store_from_another_processor_resumes_with_its_own_fit(study):
    path = store_of("old", study)
    expected = xr.open_zarr(path).load()
    (path / "cost/c/0").unlink()
    resumed = sweep(study, path)
    xr.testing.assert_allclose(resumed, expected, rtol=1e-11)
    assert resumed.attrs["model"] == expected.attrs["model"]


def test_a_new_store_resumes_in_a_process_that_rounds_otherwise(study):
    path = store_of("new", study)
    expected = xr.open_zarr(path).load()
    (path / "cost/c/0").unlink()
    command = "-m", "jaxqueue", "sweep", study, "--metrics", "cost", "--out", path
    done = python(*command, env={"XLA_FLAGS": "--xla_cpu_max_isa=AVX"})
    assert done.returncode == 0, done.stderr
    xr.testing.assert_allclose(xr.open_zarr(path), expected, rtol=1e-11)


@pytest.mark.parametrize("column", [0, 1], ids=["a time", "a size"])
@pytest.mark.parametrize("version", ["old", "new"])
def test_a_changed_trace_is_refused(study, version, column):
    path = store_of(version, study)
    before = files(path)
    lines = TRACE.read_text().splitlines()
    cells = lines[1000].split(",")
    cells[column] = str(float(cells[column]) + 0.01)
    study.with_name("trace.csv").write_text(
        "\n".join([*lines[:1000], ",".join(cells), *lines[1001:]])
    )
    with pytest.raises(jq.ModelError, match="holds another sweep"):
        sweep(study, path)
    assert files(path) == before


def test_only_a_fit_to_the_same_samples_and_the_last_digits_of_an_axis_may_differ(tmp_path):
    def sweep(mean, samples, rates):
        jobs = jq.PhaseType.erlang(2, mean)
        model = THREE_SPEEDS.replace(jobs=as_fitted(jobs, samples) if samples else jobs)
        return jq.sweep(model, {"arrival_rate": rates}, out=tmp_path / "a.zarr").load()

    rates = np.array([0.5, 1.0])
    expected = sweep(2.0, [1, 3], rates)
    assert json.loads(expected.attrs["fitted_to"]).keys() == {"jobs"}
    (tmp_path / "a.zarr/cost/c/0").unlink()
    xr.testing.assert_identical(sweep(2.001, [1, 3], np.nextafter(rates, 2)), expected)
    for other in (
        (2 + 1e-15, [3, 1], rates),
        (2 + 1e-15, None, rates),
        (2.0, [1, 3], rates + 1e-12),
    ):
        with pytest.raises(jq.ModelError, match="holds another sweep"):
            sweep(*other)

"""Choosing from a sweep, drawing it and writing it, on results that are made by hand."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxqueue as jq
from jaxqueue.batch.summary import configuration, edge_notes, grid_edges, summarise
from jaxqueue.files.results import write_result
from jaxqueue.plots.sweep import sweep_figure

TAIL, LATE = "workload_quantile(0.99)", "late(5)"


def swept(**axes):
    """The power is least at a threshold of 3 and an r1 of 2. Thresholds above 8 are unstable."""
    grid = xr.Dataset(coords={"wake_threshold": np.arange(11.0), "r1": [1.0, 2, 4]} | axes)
    threshold, r1 = xr.broadcast(*(grid[name] for name in grid.coords))[:2]
    power = (1 + (threshold - 3) ** 2 + (r1 - 2) ** 2).where(threshold <= 8)
    status = (threshold > 8).astype(np.int8)
    result = grid.assign(
        {"mean_power": power, TAIL: 8 / r1, LATE: threshold / 20, "status": status}
    )
    result.status.encoding["chunks"] = (4, *(2,) * (status.ndim - 1))
    return result


@pytest.mark.parametrize(
    ("objective", "limits", "best", "allowed", "edges"),
    [
        (None, None, (3, 1), 27, {}),
        (None, {TAIL: 2, LATE: 0.1}, (2, 2), 3, {"r1": "highest"}),
        (LATE, None, (0, 0), 27, {}),
        (None, {TAIL: 1}, (), 0, {}),
    ],
)
def test_the_best_within_limits(objective, limits, best, allowed, edges):
    summary = summarise(swept(), objective, limits)
    assert (summary.best, summary.allowed) == (best, allowed)
    assert grid_edges(swept(), summary) == edges


@pytest.mark.parametrize(
    ("values", "end"), [([9, 3, 5], "lowest"), ([-1, 1, np.inf, 0], "highest"), ([3, 5], None)]
)
def test_an_edge_goes_by_value(values, end):
    result = swept(r1=values)
    notes = edge_notes(grid_edges(result, summarise(result)))
    assert [f"at the {end} r1." in note for note in notes] == ([True] if end else [])


@pytest.mark.parametrize(
    ("objective", "limits", "message"),
    [("cost", None, "does not hold 'cost'"), (None, {TAIL: np.nan}, "finite"), (None, 3, "a dict")],
)
def test_a_bad_goal(objective, limits, message):
    with pytest.raises(jq.ModelError, match=message):
        summarise(swept(), objective, limits)


def test_a_configuration_has_every_variable():
    metrics = {"mean_power": 2, TAIL: 8, LATE: 0.15, "status": jq.Status.OK}
    assert configuration(swept(), (3, 0)) == ({"wake_threshold": 3, "r1": 1}, metrics)


def test_the_picture_shows_each_axis_around_the_best():
    result = swept(idle=[0.0, 1.0])
    figure = sweep_figure(result, summarise(result, limits={TAIL: 2}))
    threshold, r1, _ = figure.axes
    assert figure.get_suptitle().startswith("Least mean_power 5 at wake_threshold = 3, r1 = 4")
    np.testing.assert_equal(
        threshold.lines[0].get_ydata(), [14, 9, 6, 5, 6, 9, 14, 21, 30] + [np.nan] * 2
    )
    np.testing.assert_equal(
        [line.get_ydata() for line in r1.lines[:2]], [[np.nan, np.nan, 5], [2, 1, 5]]
    )
    assert (threshold.get_title(), r1.get_title()) == ("", "On the grid's edge: try higher values")
    assert figure._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("result", "labels"),
    [
        (swept(r1=[2.0]), ["wake_threshold"]),
        (swept(r1=[2.0], wake_threshold=[1.0]), ["wake_threshold"]),
        (swept(), ["wake_threshold", "r1", "wake_threshold"]),
        (swept(r1=np.linspace(1, 4, 2500)), ["r1", "r1", "wake_threshold", ""]),
        (swept().rename_dims(r1="point").drop_indexes("r1"), ["wake_threshold", "r1"]),
        (swept(r1=[2.0, 3.0]).drop_vars("r1"), ["wake_threshold", "r1 (by position, from 0)"]),
    ],
)
def test_each_layout_is_drawn(result, labels):
    figure = sweep_figure(result, summarise(result))
    assert [panel.get_xlabel() for panel in figure.axes] == labels


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("a.csv", pd.read_csv),
        ("a.parquet", pd.read_parquet),
        ("a.nc", lambda path: xr.load_dataset(path).to_dataframe().reset_index()),
    ],
)
def test_any_variable_is_written(tmp_path, name, read):
    write_result(swept(), tmp_path / name)
    row = read(tmp_path / name).set_index(["wake_threshold", "r1"]).loc[4, 2]
    assert row[["mean_power", TAIL, LATE]].tolist() == [2, 4, 0.2]

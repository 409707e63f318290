"""A search gives the minimum of a sweep, whose own tests hold it to independent answers."""

import os
import threading
import tracemalloc

import numpy as np
import pytest
import xarray as xr

import jaxqueue as jq
from jaxqueue.batch import price, sizing
from jaxqueue.batch.ends import winners
from jaxqueue.batch.search import Search
from jaxqueue.model.limits import ends
from jaxqueue.model.metrics import METRIC_NAMES
from tests.models import COSTS, PAPER, THREE_SPEEDS, mm1

pytestmark = pytest.mark.usefixtures("small_batches")

# JAXQUEUE_LONG_RUN=1 draws many more searches.
DRAWS = 50 if os.environ.get("JAXQUEUE_LONG_RUN") else 1
SPEEDS = [[1.5, 2.5, 4], [3, 2, 5], [1, 1, 1.5], [1, -1, 4]]
JOBS = [jq.PhaseType.erlang(2, mean) for mean in (1.0, 2.0, 2.0)]
OTHER_COSTS = jq.Costs(1.0, 0.5, 2.0, 3.0, exponent=2.5)


def drawn(rng):
    """Axes with repeated, unstable and malformed values, in any order and on either side."""

    def some(values, most):
        return [values[i] for i in rng.integers(len(values), size=rng.integers(1, most + 1))]

    axes = {
        "arrival_rate": some([0.3, 0.5, 1, 1, 1.9, 3, -1], 6),
        "speeds": some(SPEEDS, 4),
        "wake_threshold": some([0, 0.5, 1.3, 2, 9, -1], 7),
    }
    optional = {
        "holding": some([0, 0.1, 5, np.nan], 3),
        "switching": some([0, 30, 300], 3),
        "jobs": some(JOBS, 3),
        "costs": some([COSTS, OTHER_COSTS], 2),
    }
    axes |= {name: values for name, values in optional.items() if rng.random() < 0.5}
    # One program serves all the draws, since one threshold at least lies inside a step.
    axes["wake_threshold"].append(0.7)
    names = [str(name) for name in rng.permutation(list(axes))]
    count = rng.integers(1, len(names) + 1)
    grid = {name: axes[name] for name in names[count:]}
    for key, values in {"max_mean_workload": [0, 1.1, 3.3, np.inf], "max_cost": [4.4, 9.9]}.items():
        if rng.random() < 0.4:
            grid[key] = some(values, 3)
    grid = {str(name): grid[name] for name in rng.permutation(list(grid))}
    limits = [None, {"p_empty": (0.11, 0.61)}, {"mean_workload": 2.2, "mean_power": 12.1}]
    goal = {
        "objective": some(["cost", "mean_power", "wake_rate"], 1)[0],
        "limits": some(limits, 1)[0],
    }
    return {name: axes[name] for name in names[:count]}, grid, goal


def assert_minimum_of_sweep(model, choices, grid, objective="cost", limits=None):
    found = jq.search(model, choices, grid, objective=objective, limits=limits)
    assert found.feasible.dims == tuple(grid)
    axes = {name: values for name, values in grid.items() if not name.startswith("max_")}
    swept = jq.sweep(model, axes | choices)
    for index in np.ndindex(found.feasible.shape):
        at = dict(zip(grid, index, strict=True))
        every = {name: v.values[*(at[dim] for dim in axes)] for name, v in swept.items()}
        own = [(name[4:], grid[name][at[name]]) for name in grid.keys() - axes]
        allowed = every["status"] == 0
        for name, limit in [*own, *(limits or {}).items()]:
            allowed &= (ends(limit)[0] <= every[name]) & (every[name] <= ends(limit)[1])
        here = {name: variable.values[index] for name, variable in found.items()}
        assert here.pop("feasible") == allowed.any()
        if not allowed.any():
            assert all(np.isnan(np.asarray(value, float)).all() for value in here.values())
            continue
        first = np.unravel_index(
            np.where(allowed, every[objective], np.inf).argmin(), allowed.shape
        )
        for (name, values), position in zip(choices.items(), first, strict=True):
            expected = repr(values[position]) if name in ("jobs", "costs") else values[position]
            assert np.array_equal(here[name], expected), name
        for name in METRIC_NAMES:
            assert here[name] == pytest.approx(every[name][first], rel=1e-13)
        assert here["objective"] == here[objective]
    return swept


@pytest.mark.parametrize(
    ("seed", "is_on_device"),
    [(seed, seed % 5 == 0) for seed in range(60 * DRAWS)],
)
def test_a_search_is_the_minimum_of_a_sweep(seed, is_on_device, monkeypatch, programs_run):
    monkeypatch.setattr(sizing, "_BAND", 5)
    monkeypatch.setattr(sizing, "_FEW_CURVES", 0)
    monkeypatch.setattr(price, "_CPU_PIECE", 200)
    if is_on_device:
        monkeypatch.setattr(
            winners, "pricing_device", lambda _, found: price.pricing_device(np.inf, found)
        )
    choices, grid, goal = drawn(np.random.default_rng(seed))
    swept = assert_minimum_of_sweep(THREE_SPEEDS, choices, grid, **goal)
    assert ("_winners" in programs_run) == is_on_device
    if seed % 2:
        counted = Search(THREE_SPEEDS, choices, grid, *goal.values(), METRIC_NAMES, counts=True)
        counted.run()
        assert counted.counts[0] == {status: (swept.status == status).sum() for status in jq.Status}


def test_of_equal_configurations_the_first_wins():
    choices = {"idle": [3, 1, 2], "wake_threshold": [5, 0.7, 0.7], "arrival_rate": [1, 0.5]}
    found = jq.search(THREE_SPEEDS, choices, objective="mean_workload")
    assert [found[name].item() for name in choices] == [3, 0.7, 0.5]


def test_the_least_power_at_each_limit_on_a_tail():
    """M/M/1 at the speed r has P(Z > 2) = exp(1 / r - 2) / 2r, and the mean power r / 2."""
    speeds = np.linspace(0.4, 4, 37)
    model = mm1(0.5).replace(idle=0.0, switching=0.0)
    limits = np.array([0.001, 0.03, 0.1, 0.5])
    found = jq.search(
        model, {"speeds": speeds[:, None]}, {"max_workload_sf(2)": limits}, objective="mean_power"
    )
    meets = (np.exp(1 / speeds - 2) / (2 * speeds) <= limits[:, None]) & (speeds > 0.5)
    least = np.where(meets.any(axis=1), speeds[meets.argmax(axis=1)], np.nan)
    np.testing.assert_allclose(found.mean_power, least / 2, rtol=1e-12)
    np.testing.assert_array_equal(found.speeds.isel(step=0), least)
    assert found.feasible.values.tolist() == [False, True, True, True]
    assert (found["workload_sf(2)"] <= found["max_workload_sf(2)"]).sum() == 3


def test_without_thresholds_and_with_shapes_that_differ():
    choices = {"step": [1.0, -1.0, 0.5], "idle": [2, 1]}
    assert_minimum_of_sweep(PAPER.replace(r1=1.0, cap=2.0), choices, {"holding": [0, 50]})


def test_a_result_can_be_saved(tmp_path):
    choices = {"jobs": JOBS, "wake_threshold": [0.7], "arrival_rate": [1], "speeds": SPEEDS}
    found = jq.search(THREE_SPEEDS, choices, {"max_cost": [0, 99]})
    found.to_netcdf(tmp_path / "a.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "a.nc").cost, found.cost)


def test_memory_does_not_grow_with_the_choices():
    def peak(count):
        weights = {name: np.arange(count) for name in ("idle", "holding", "switching")}
        tracemalloc.start()
        jq.search(THREE_SPEEDS, {"arrival_rate": [0.5, 1], "wake_threshold": [0.7, 2]} | weights)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(64)
    # A sweep's costs alone would take 67 MB.
    assert peak(128) < 2e7


def test_an_interrupted_search_leaves_nothing_behind(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(winners.Best, "take", interrupt)
    threads = set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt):
        jq.search(
            THREE_SPEEDS, {"arrival_rate": np.linspace(0.1, 1, 10**6), "wake_threshold": [0.7]}
        )
    assert set(threading.enumerate()) <= threads
    assert not os.listdir()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"choices": {}}, "at least one name"),
        ({"choices": None}, "at least one name"),
        ({"choices": {"r1": []}}, "at least one value"),
        ({"choices": {"max_cost": [1]}}, "belongs in the grid"),
        ({"grid": {"r1": [1]}}, "r1 is in both the choices and the grid"),
        ({"grid": [1]}, "grid must map"),
        ({"grid": {"alpa": [1]}}, "Did you mean 'alpha'"),
        ({"grid": {"max_power": [1]}}, "Did you mean 'mean_power'"),
        ({"grid": dict.fromkeys(["alpha", "r0", "idle"], range(9000))}, "Use a smaller grid"),
        ({"objective": "costs"}, "Did you mean 'cost'"),
        ({"objective": "status"}, "metric"),
        ({"objective": len}, "metric"),
        ({"limits": {"power": 3}}, "Did you mean 'mean_power'"),
        ({"limits": {"cost": (3, 1)}}, "lower limit first"),
        ({"limits": 3}, "must be a dict"),
        ({"client": "tcp://127.0.0.1:1"}, "must be a dask.distributed.Client"),
    ],
)
def test_bad_input_is_refused_before_any_work(arguments, message, programs_run):
    with pytest.raises(jq.ModelError, match=message):
        jq.search(PAPER, **{"choices": {"r1": [1]}} | arguments)
    assert not programs_run

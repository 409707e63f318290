import threading
import time

import jax
import numpy as np
import pytest

import jaxqueue as jq
from benchmarks import printed
from jaxqueue.batch import chunk, kernels, plan, runner
from jaxqueue.batch.summary import configuration, least_cost, summarise
from jaxqueue.batch.threads import in_threads
from jaxqueue.plots.sweep import sweep_figure
from jaxqueue.policy.paper import figure_tables
from tests.models import PAPER, THREE_SPEEDS, Ramp

RATES = {"arrival_rate": [0.5, 1.0, 1.5]}


def assert_printed(model, result):
    for index in np.ndindex(result.status.shape):
        parameters, metrics = configuration(result, index)
        assert metrics.pop("status") == jq.Status.OK
        assert metrics == pytest.approx(printed.metrics(model.replace(**parameters)), rel=1e-10)


@pytest.mark.parametrize(
    ("grid", "points"),
    [
        (RATES | {"wake_threshold": [0, 1, 1.3, 2, 7], "holding": [0, 2]}, None),
        ({"wake_threshold": np.linspace(0, 5, 19), "idle": [1, 2]} | RATES, None),
        (None, RATES | {"wake_threshold": [0, 2, 4], "switching": [0, 1, 2]}),
        ({"wake_threshold": [1, 3]}, RATES | {"active": [1, 2, 3]}),
        (RATES, {"wake_threshold": [1, 3], "holding": [1, 2]}),
        ({"speeds": [[1, 2, 3], [3, 2, 5]], "job_mean": [1, 2], "exponent": [2, 2.5]}, None),
        ({"wake_threshold": [0.5, 3]}, None),
    ],
)
def test_every_configuration_matches_the_printed_formulas(grid, points):
    result = jq.sweep(THREE_SPEEDS, grid, points)
    assert result.cost.dims == (*(grid or ()), *(["point"] if points else []))
    assert_printed(THREE_SPEEDS, result)


def test_a_users_curve_by_its_fields():
    model = PAPER.replace(speed=Ramp(1.0, 3.0))
    expected = [printed.metrics(PAPER.replace(speed=Ramp(1, x).by_hand()))["cost"] for x in (3, 4)]
    assert jq.sweep(model, {"high": [3, 4]}).cost.values == pytest.approx(expected, rel=1e-10)


def test_axes_that_change_the_shapes():
    model = PAPER.replace(r1=1.0, cap=2.0)
    result = jq.sweep(model, {"step": [1.0, -1.0, 0.5]})
    assert result.status.values.tolist() == [0, jq.Status.INVALID, 0]
    assert_printed(model, result.isel(step=[0, 2]))


def test_bad_configurations_get_a_status_and_disturb_no_other():
    grid = {"arrival_rate": [1, 2, -1, np.nan], "wake_threshold": [2, -1, 1e300], "idle": [0.6, -1]}
    result = jq.sweep(THREE_SPEEDS, grid)
    assert result.status[:, 0, 0].values.tolist() == [0, 1, 2, 2]
    assert result.status[0, :, 0].values.tolist() == [0, 2, 3]
    assert (result.status[:, :, 1] == jq.Status.INVALID).all()
    assert result.cost[0, 0, 0] == pytest.approx(printed.metrics(THREE_SPEEDS)["cost"], rel=1e-12)
    assert result.cost[1, 0, 0] == np.inf
    assert np.isfinite(result.cost).sum() == 1


def test_small_chunks_give_the_same_result(monkeypatch):
    grid = {"wake_threshold": np.linspace(0, 5, 7), "arrival_rate": np.linspace(0.5, 1.5, 5)}
    monkeypatch.setattr(plan, "CHUNK_CONFIGURATIONS", 4)
    assert_printed(THREE_SPEEDS, jq.sweep(THREE_SPEEDS, grid))


def test_one_pass_for_each_curve_and_no_new_compilation(monkeypatch):
    jq.sweep(THREE_SPEEDS, RATES | {"wake_threshold": [1, 2]})
    calls, batched = [], kernels.batched
    monkeypatch.setattr(kernels, "batched", lambda k, d: calls.append(k) or batched(k, d))
    grid = {"arrival_rate": np.linspace(0.1, 1, 77), "wake_threshold": range(300), "idle": range(9)}
    # Set for all threads. `jax.no_tracing()` would not reach those that run the kernels.
    jax.config.update("jax_no_tracing", True)
    try:
        jq.sweep(THREE_SPEEDS, grid)
    finally:
        jax.config.update("jax_no_tracing", False)
    assert calls.count(kernels.one_pass) == 1
    assert kernels.whole not in calls


def test_a_chunk_under_way_is_dropped_when_another_fails(monkeypatch):
    second_started, batches = threading.Event(), []

    def compute(part, advance):
        if part == "first":
            second_started.wait(10)
            raise jq.ModelError("failed")
        second_started.set()
        for batch in range(1000):
            advance(1)
            batches.append(batch)
            time.sleep(0.01)

    monkeypatch.setattr(chunk, "compute", compute)
    with pytest.raises(jq.ModelError, match="failed"):
        list(chunk.compute_all(["first", "second"], lambda amount: None))
    assert second_started.is_set()
    assert len(batches) < 1000


def test_results_do_not_pile_up_behind_a_slow_reader():
    items = iter(range(100))
    results = in_threads(str, items, threads=2)
    assert [next(results), next(results)] == ["0", "1"]
    assert next(items) < 10


def test_a_batch_that_runs_out_of_memory_is_retried_smaller(monkeypatch):
    sizes, batched = [], kernels.batched

    def scarce(kernel, devices):
        def call(model, rows):
            sizes.append(len(rows["arrival_rate"]))
            if sizes[-1] > 128:
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
            return batched(kernel, devices)(model, rows)

        return call

    monkeypatch.setattr(kernels, "batched", scarce)
    assert_printed(THREE_SPEEDS, jq.sweep(THREE_SPEEDS, RATES))
    assert sizes == [512, 256, 128]


def test_batches_follow_the_devices_memory(monkeypatch):
    def rows(memory):
        device = type("Gpu", (), {"memory_stats": lambda self: {"bytes_limit": memory}})()
        monkeypatch.setattr(jax, "local_devices", lambda: [device])
        return runner.batch_for(10, 200, {"alpha"}, 10**6, 201).rows

    assert rows(2**35) == 16 * rows(2**31)


def test_metrics_names_the_variables():
    assert set(jq.sweep(THREE_SPEEDS, RATES, metrics=["p_empty"])) == {"p_empty", "status"}


def test_reductions_go_chunk_by_chunk():
    result = jq.sweep(THREE_SPEEDS, {"wake_threshold": range(7), "arrival_rate": [3, 1, 0.5]})
    result.status.encoding["chunks"], cost = (2, 2), result.cost.values
    summary = summarise(result)
    assert summary.best == np.unravel_index(cost.argmin(), cost.shape)
    assert list(summary.counts.values()) == [14, 7, 0, 0]
    least = least_cost(result, {"wake_threshold": 3})
    assert least.values.tolist() == [cost[:3].min(), cost[3:6].min(), cost[6:].min()]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "nothing to sweep"),
        ({"grid": {"wake_treshold": [1]}}, "Did you mean 'wake_threshold'"),
        ({"grid": {"alpha": []}}, "at least one value"),
        ({"grid": {"alpha": [1]}, "metrics": ["costs"]}, "Did you mean 'cost'"),
        ({"grid": {"alpha": [1]}, "points": {"alpha": [1]}}, "both the grid and the points"),
        ({"points": {"alpha": [1], "r1": [1, 2]}}, "equal lengths"),
        ({"grid": {"alpha": range(10**10)}}, "the limit is 100,000,000"),
        ({"grid": dict.fromkeys(["alpha", "r1", "r0"], range(1, 9000))}, "half of the memory"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(jq.ModelError, match=message):
        jq.sweep(PAPER, **arguments)


def test_the_papers_best_thresholds():
    expected = {
        3: [None, (8, 7.7), (3, 2.7), (0, 0.3)],
        4: [(4, 3.7), (4, 3.7), (1, 1.1), (0, 0.1)],
        5: [(3, 2.7), (1, 1.3), (0, 0.3), (0, 0)],
    }
    tables = figure_tables()
    for number, by_r1 in expected.items():
        for (_, rows), best in zip(tables[number].groupby("r1"), by_r1, strict=True):
            cost = rows.set_index("wake_threshold")["cost"]
            assert set(rows["status"]) == {"ok" if best else "unstable"}
            assert not best or (cost.iloc[::10].idxmin(), cost.idxmin()) == best
    row = tables[7].set_index("alpha").loc[0.5]
    assert (row["whole_threshold"], row["wake_threshold"]) == (8, 7.7)
    assert (tables[6]["status"] == "unstable").sum() == 7  # 0.1 * 20**0.7 < 1 < 0.1 * 20**0.8


def test_a_plots_title_names_a_winner_that_is_not_a_number():
    result = jq.sweep(THREE_SPEEDS, {"jobs": [jq.PhaseType.erlang(2, m) for m in (1.0, 0.5)]})
    assert "at jobs no. 1 " in sweep_figure(result, summarise(result)).get_suptitle()

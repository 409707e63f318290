from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqueue as jq
from jaxqueue.batch.kernels import exact
from jaxqueue.batch.summary import configuration, least_cost, summarise
from jaxqueue.plots.sweep import sweep_figure
from tests.models import PAPER, THREE_SPEEDS, Ramp
from tests.oracles import printed

pytestmark = pytest.mark.usefixtures("small_batches")

RATES = {"arrival_rate": [0.5, 1.0, 1.5]}


def assert_printed(model, result):
    for index in np.ndindex(result.status.shape):
        parameters, metrics = configuration(result, index)
        assert metrics.pop("status") == jq.Status.OK
        assert metrics == pytest.approx(printed.metrics(model.replace(**parameters)), rel=1e-10)


@pytest.mark.parametrize(
    ("grid", "points"),
    [
        (RATES | {"wake_threshold": [0, 1, 1.3, 2, 7], "holding": [2]}, None),
        ({"wake_threshold": [0.4, 5], "idle": [1, 2]} | RATES, None),
        (None, RATES | {"wake_threshold": [0, 2, 4], "switching": [0, 1, 2]}),
        ({"wake_threshold": [1, 3]}, RATES | {"active": [1, 2, 3]}),
        (RATES, {"wake_threshold": [1, 3], "holding": [1, 2]}),
        ({"speeds": [[1, 2, 3], [3, 2, 5]], "job_mean": [1, 2], "exponent": [2, 2.5]}, None),
        ({"wake_threshold": [0.5, 3]}, None),
        ({"job_mean": [1, 2], "wake_threshold": [0, 2, 9]} | RATES, None),
        ({"edges": [[1, 2], [0.5, 7]], "wake_threshold": [0, 1, 2, 9]}, None),
    ],
)
def test_every_configuration_matches_the_printed_formulas(grid, points, programs_run):
    result = jq.sweep(THREE_SPEEDS, grid, points)
    # Thresholds share one pass unless they are paired with what needs a pass of its own.
    paired = {*(points or ())} >= {"wake_threshold", "arrival_rate"}
    shares = "wake_threshold" in result.coords and not paired
    assert ("_one_pass" in programs_run, "_whole" in programs_run) == (shares, not shares)
    assert result.cost.dims == (*(grid or ()), *(["point"] if points else []))
    assert_printed(THREE_SPEEDS, result)


def test_a_users_curve_by_its_fields():
    model = PAPER.replace(speed=Ramp(1.0, 3.0))
    expected = [printed.metrics(PAPER.replace(speed=Ramp(1, x).by_hand()))["cost"] for x in (3, 4)]
    assert jq.sweep(model, {"high": [3, 4]}).cost.values == pytest.approx(expected, rel=1e-10)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stretched:
    """Its fields move the edges, the speeds or both. One has the name of a field of `Model`."""

    span: float
    sleep_delay: float

    def steps(self):
        return jq.Steps(
            self.span * jnp.array([0.5, 1.0]), jnp.array([1.5, 2.5, 4]) * self.sleep_delay
        )


@pytest.mark.parametrize(
    ("grid", "points", "edges_vary"),
    [
        ({"wake_threshold": [0, 1, 2, 7], "span": [2, 2.7, 30]}, None, True),
        ({"wake_threshold": [0, 1, 2, 7]}, {"span": [2.7], "sleep_delay": [2]}, True),
        ({"wake_threshold": [0, 1, 2, 7], "span": [2], "sleep_delay": [1, 2]}, None, False),
        (None, {"wake_threshold": [1, 2], "span": [2, 0.7]}, True),
    ],
)
def test_a_users_curve_shares_the_edges_only_while_it_keeps_them(
    monkeypatch, grid, points, edges_vary
):
    model = PAPER.replace(speed=Stretched(2.0, 1.0))
    varied = []

    def noted(self, solver, values, rows, solve=exact._Calls._solve):
        varied.append("edges" in values)
        return solve(self, solver, values, rows)

    monkeypatch.setattr(exact._Calls, "_solve", noted)
    with jax.enable_x64(True):
        assert_printed(model, jq.sweep(model, grid, points))
    assert set(varied) == {edges_vary}


def test_a_curves_field_is_not_taken_for_the_models_own_of_that_name():
    model = PAPER.replace(speed=Stretched(2.0, 1.0))
    grid = {"wake_threshold": [1], "sleep_delay": [1.0]}
    found = jq.sweep(model, grid, metrics=["workload_sf(3)"])["workload_sf(3)"]
    assert found.item() == pytest.approx(
        jq.workload(model.replace(wake_threshold=1)).sf(3), rel=1e-10
    )
    model = model.replace(standby=2.0)
    found = jq.sweep(model, {"model.sleep_delay": [3.0]}).cost
    expected = jq.evaluate(model.replace(**{"model.sleep_delay": 3.0})).cost
    assert found.item() == pytest.approx(expected, rel=1e-10)


def test_a_structure_is_not_judged_by_a_value_that_its_rows_replace():
    model = PAPER.replace(r1=1.0, step=1.0, cap=2.0, active=jq.PowerTable([1, 3], [1, 9]))
    result = jq.sweep(model, {"cap": [4.0], "r1": [1.0, 0.4]})
    assert result.status.values.tolist() == [[jq.Status.INVALID, jq.Status.OK]]
    assert_printed(model, result.isel(r1=[1]))


def test_axes_that_change_the_shapes():
    model = PAPER.replace(r1=1.0, cap=2.0)
    result = jq.sweep(model, {"step": [1.0, -1.0, 0.5]})
    assert result.status.values.tolist() == [0, jq.Status.INVALID, 0]
    assert_printed(model, result.isel(step=[0, 2]))


def test_whole_parts_bring_their_own_weights():
    costs = [PAPER.costs, jq.Costs(1.0, jq.PowerTable([1, 5], [2, 9]), 2.0, 3.0)]
    rates, levels = RATES["arrival_rate"], [0, 1.5]
    found = jq.sweep(THREE_SPEEDS, RATES | {"wake_threshold": levels, "costs": costs}).cost.values
    for (i, j, k), cost in np.ndenumerate(found):
        one = THREE_SPEEDS.replace(arrival_rate=rates[i], wake_threshold=levels[j], costs=costs[k])
        assert cost == pytest.approx(printed.metrics(one)["cost"], rel=1e-10)


def test_the_result_can_be_changed_in_place():
    result = jq.sweep(THREE_SPEEDS, RATES | {"holding": [1, 2], "wake_threshold": [1]})
    result.p_empty[0, 0] = 7
    assert (result.p_empty == 7).sum() == 1


def test_bad_configurations_get_a_status_and_disturb_no_other():
    grid = {"arrival_rate": [1, 2, -1, np.nan], "wake_threshold": [2, -1, 1e300], "idle": [0.6, -1]}
    result = jq.sweep(THREE_SPEEDS, grid)
    assert result.status[:, 0, 0].values.tolist() == [0, 1, 2, 2]
    assert result.status[0, :, 0].values.tolist() == [0, 2, 3]
    assert (result.status[:, :, 1] == jq.Status.INVALID).all()
    assert result.cost[0, 0, 0] == pytest.approx(printed.metrics(THREE_SPEEDS)["cost"], rel=1e-12)
    assert result.cost[1, 0, 0] == np.inf
    assert np.isfinite(result.cost).sum() == 1


def test_metrics_names_the_variables():
    result = jq.sweep(THREE_SPEEDS, RATES | {"wake_threshold": [1]}, metrics=["p_empty"])
    assert set(result) == {"p_empty", "status"}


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
        ({"grid": {"max_cost": [1]}}, "grid of search or tune_grid"),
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


def test_a_plots_title_names_a_winner_that_is_not_a_number():
    jobs = [jq.PhaseType.erlang(2, mean) for mean in (1.0, 0.5)]
    result = jq.sweep(THREE_SPEEDS, {"jobs": jobs, "wake_threshold": [1, 2]})
    assert "jobs no. 1 (from 0)" in sweep_figure(result, summarise(result)).get_suptitle()

"""Each new shape of model, set of tuned names or set of metrics compiles for seconds, so the tests
share a few. They pin a parameter, or set a slack limit, where that lets them.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import minimize, minimize_scalar

import jaxqueue as jq
from jaxqueue.tuning.search import box
from jaxqueue.tuning.search.bounds import read_bounds
from jaxqueue.tuning.search.quadratic import best_step
from tests.models import PAPER, Ramp
from tests.oracles import printed

pytestmark = pytest.mark.slow
LAW = {"alpha": (0.1, 3), "r1": (0.01, 100), "wake_threshold": (0, 20)}
JOBS, COSTS = jq.PhaseType.exponential(1), jq.Costs(0.2, 1, 0.3, 10)
THREE = jq.Model(0.8, JOBS, jq.Steps([2, 8], [1, 1.5, 3]), 1, COSTS)
FREE = {"speeds": (0.5, 5), "edges": (0, 30), "wake_threshold": (0, 20)}
TABLE = jq.PowerTable([0.5, 1, 2, 4], [0.5, 1.1, 4, 16])
# One speed, written as three so that it shares the program of FREE.
ONE_SPEED = {"speeds": [(2, 2)] * 3, "edges": [(1, 1), (2, 2)], "wake_threshold": (0, 50)}


def one_speed_cost(threshold, rate=0.8, holding=0.2, speed=2.0):
    """M/M/1 under the D-policy, in closed form."""
    workload = rate / (speed - rate) + threshold**2 / (2 * (1 + threshold))
    asleep = 1 - rate / speed
    return holding * workload + rate * speed + asleep * (0.3 + 10 * rate / (1 + threshold))


def least(function, high=50):
    return minimize_scalar(function, bounds=(0, high), options={"xatol": 1e-10})


@pytest.mark.parametrize(("alpha", "seed"), [(1.0, 0), (0.5, 1)], ids=["stable", "unstable"])
def test_the_best_power_law(alpha, seed):
    found = jq.tune(PAPER.replace(alpha=alpha), LAW, seed=seed)
    assert found.converged
    assert found.notes == ()
    assert printed.metrics(found.model)["cost"] == pytest.approx(5.5265246089, abs=1e-9)
    assert found.history[-1] == pytest.approx(found.metrics.cost, rel=1e-12)
    assert found.metrics.status is jq.Status.OK


def test_the_units_do_not_matter():
    time = 1e-9
    model = PAPER.replace(
        arrival_rate=1 / time,
        r0=1 / time,
        r1=0.1 / time,
        costs=jq.Costs(0.1e-6, 1e-6 * time**2, 0.6e-6, 30e-6 * time),
    )
    found = jq.tune(model, LAW | {"r1": (0.01 / time, 100 / time)})
    assert found.converged
    assert found.metrics.cost == pytest.approx(5.5265246089e-6, abs=1e-15)


def test_an_optimum_on_a_bound_is_reached_exactly():
    found = jq.tune(PAPER.replace(switching=0, idle=5), LAW)
    assert found.converged
    assert found.model.wake_threshold == 0


def test_a_stable_corner_that_no_draw_meets_is_found():
    # Only the last millionth of each range gives a top speed above the load of 2.
    top = 1.00001 / 20**0.5
    found = jq.tune(PAPER, LAW | {"alpha": (0.01, 0.5), "r1": (1e-6, top)})
    assert (found.model.speed.alpha, found.model.speed.r1) == (0.5, top)
    assert "nearly unstable" in found.notes[-1]


@pytest.mark.parametrize("edges", [(0, 30), (0, 1e6)])
def test_bounds_far_beyond_the_workload_do_no_harm(edges):
    found = jq.tune(THREE, FREE | {"edges": edges})
    assert found.converged
    assert found.metrics.cost == pytest.approx(1.647694, abs=1e-6)
    assert found.notes[0] == "speeds[0] is on its low bound. A wider one may do better."


def test_a_speed_bound_may_be_as_high_as_a_float():
    found = jq.tune(THREE, FREE | {"speeds": (0.5, 1e300)})
    assert found.converged
    assert found.metrics.cost == pytest.approx(1.647694, abs=1e-6)
    assert jq.tune(THREE, FREE | {"speeds": (0, 1e300)}).metrics.cost < 1.647694
    assert jq.tune(PAPER, LAW | {"r1": (0.01, 1e300)}).metrics.cost == pytest.approx(5.5265246089)


def on_table(edges):
    """Twenty speeds, with these edges pinned."""
    model = THREE.replace(active=TABLE, speed=jq.Steps(edges, np.linspace(1, 3, 20)))
    pinned = np.column_stack([edges, edges])
    return model, {"speeds": (0.5, 4), "edges": pinned, "wake_threshold": (0, 20)}


def test_an_optimum_on_the_kinks_of_a_power_table_converges():
    model, bounds = on_table(np.array([2, 8, *range(100, 117)]))
    found = jq.tune(model, bounds | {"speeds": [(0.5, 4)] * 3 + [(2, 2)] * 17})
    assert found.converged
    assert found.metrics.cost == pytest.approx(1.853206, abs=1e-6)
    assert found.model.speed.speeds[:3].tolist() == [0.5, 1, 2]


def test_twenty_speeds_on_a_power_table():
    found = jq.tune(*on_table(0.5 * np.arange(1, 20)))
    assert found.converged
    assert printed.metrics(found.model)["cost"] <= 1.81627


def test_the_lower_of_two_local_optima_is_found():
    costs = jq.Costs(0.1, 1, 0.1, 30, 0.5)
    model = jq.Model(0.5, jq.PhaseType.erlang(2, 1), jq.PowerLaw(1, 0.5, step=0.5), 2, costs)
    found = jq.tune(model, LAW | {"wake_threshold": (0, 40)})
    assert found.converged
    assert printed.metrics(found.model)["cost"] <= 1.76190


def test_edges_meet_the_optimal_policy_and_skip_a_useless_speed():
    speeds = [0.6, 0.3, 1.5]
    found = jq.tune(
        THREE, FREE | {"speeds": [(speed, speed) for speed in speeds], "edges": (0, 99)}
    )
    best = jq.optimal_policy(THREE, speeds[::2])
    assert found.model.speed.speeds.tolist() == speeds
    assert found.metrics.cost <= best.metrics.cost * (1 + 1e-9)
    assert found.metrics.cost >= jq.optimal_policy(THREE, speeds).metrics.cost * (1 - 1e-9)
    assert any("never runs at" in note for note in found.notes)


def test_each_element_keeps_to_its_own_bounds():
    own = {"speeds": [(0.5, 0.5), (1.2, 2), (2, 5)], "edges": [(0, 2), (1, 1e3)]}
    found = jq.tune(THREE, FREE | own)
    (first, second), speeds = found.model.speed.edges, found.model.speed.speeds

    def cost(x):
        steps = jq.Steps([x[0], x[0] + x[1]], [0.5, x[2], x[3]])
        return printed.metrics(THREE.replace(speed=steps, wake_threshold=x[4]))["cost"]

    ends = [(0.1, 2), (1, 20), (1.2, 2), (2, 5), (0.1, 9)]
    rival = minimize(cost, [1, 5, 1.5, 3, 1], bounds=ends, tol=1e-13)
    assert (first, speeds[0], speeds[1]) == (2, 0.5, 1.2)
    assert second == pytest.approx(rival.x[:2].sum(), rel=1e-3)
    assert found.metrics.cost == pytest.approx(rival.fun, rel=1e-8)


def test_a_step_that_is_never_reached_is_noted():
    found = jq.tune(THREE, FREE | {"edges": [(0, 30), (1e4, 1e5)]})
    assert "never reaches the steps of speeds[2] and edges[1]" in " ".join(found.notes)


def test_pinning_everything_evaluates_the_model():
    found = jq.tune(THREE, ONE_SPEED | {"wake_threshold": (3, 3)})
    assert found.metrics.cost == pytest.approx(one_speed_cost(3))
    assert "nothing to tune" in found.notes[0]


def test_a_speed_bound_of_zero_gets_a_note():
    found = jq.tune(THREE, FREE | {"speeds": (0, 5)})
    assert "A speed cannot be zero" in found.notes[0]
    assert found.metrics.cost < 1.647694


def test_another_objective_within_a_limit():
    found = jq.tune(THREE, ONE_SPEED, objective="mean_power", limits={"mean_workload": 2 / 3 + 1.6})
    assert found.converged
    assert found.model.wake_threshold == pytest.approx(4, rel=1e-7)  # 16 / (2 * 5) is 1.6
    assert found.metrics.mean_workload <= 2 / 3 + 1.6
    assert found.history[-1] == pytest.approx(one_speed_cost(4, holding=0))


@pytest.mark.parametrize("high", [np.inf, 2 / 3 + 3.6])
def test_a_lower_limit(high):
    # At a threshold of 3.6 + √20.16, the sleep adds 3.6 to the workload.
    found = jq.tune(THREE, ONE_SPEED, limits={"mean_workload": (2 / 3 + 3.6, high)})
    assert found.converged
    assert found.model.wake_threshold == pytest.approx(3.6 + 20.16**0.5, rel=1e-7)


def test_a_lower_limit_that_cannot_be_met():
    with pytest.warns(UserWarning, match=f"came up to {2 / 3 + 2500 / 102:.6g}, not 30"):
        assert not jq.tune(THREE, ONE_SPEED, limits={"mean_workload": (30, 99)}).feasible


def test_a_limit_at_peak_load():
    def at_peak(model):
        return jq.evaluate(model.replace(arrival_rate=1.5)).mean_workload

    # The peak is unstable for much of the range. Without sleep, its workload is 1.5 / (r - 1.5).
    bounds = ONE_SPEED | {"speeds": (0.9, 5), "wake_threshold": (0, 0)}
    limits = {at_peak: 1.0, lambda model: jnp.diff(model.speed.speeds).max(): 0, "cost": 99}
    found = jq.tune(THREE, bounds, objective=lambda model: model.speed.speeds[0], limits=limits)
    assert found.feasible
    assert found.objective == found.model.speed.speeds[0] == pytest.approx(3, rel=1e-6)
    assert f"objective       {found.objective:.8g}" in str(found)


def test_limits_on_the_tail_hold_when_evaluated_afresh():
    by_quantile = jq.tune(THREE, FREE, limits={"workload_quantile(0.99)": 6})
    by_tail = jq.tune(THREE, FREE, seed=1, max_tail=(6, 0.01))
    assert by_quantile.converged
    assert 0.01 * (1 - 1e-6) < jq.workload(by_quantile.model).sf(6) <= 0.01
    assert by_tail.metrics.cost == pytest.approx(by_quantile.metrics.cost, rel=1e-8)


def test_limits_that_cannot_be_met_say_how_close_it_came():
    with pytest.warns(UserWarning, match="mean workload came down to 0.25, not 0.1"):
        found = jq.tune(THREE, FREE | {"speeds": (0.5, 4)}, 2, 0, 0.1)
    assert not found.feasible
    assert not found.converged


def test_an_objective_with_a_kink_of_its_own():
    def objective(model):
        speed = model.speed.speeds
        return jnp.abs(speed[0] - speed[1] ** 2) + (speed[0] - 4) ** 2 / 100 + speed[1] / 100 - 1

    bounds = ONE_SPEED | {"speeds": [(0.5, 5), (0.5, 5), (3, 3)], "wake_threshold": (1, 1)}
    found = jq.tune(THREE, bounds, objective=objective)
    valley = least(lambda y: (y**2 - 4) ** 2 / 100 + y / 100 - 1)
    assert found.converged
    assert found.history[-1] == pytest.approx(valley.fun, abs=1e-8)


def test_a_formula_keeps_within_its_power_table():
    model = THREE.replace(speed=Ramp(1.0, 2.0), active=TABLE, holding=30)
    found = jq.tune(model, {"low": (0.1, 9), "high": (0.1, 9)})

    def cost(low):
        return printed.metrics(model.replace(speed=Ramp(low + 0.5, 4).by_hand()))["cost"]

    assert found.converged
    assert 4 - 1e-7 < found.model.speed.high <= 4
    assert found.metrics.cost == pytest.approx(least(cost, 3.5).fun, rel=1e-7)


def test_the_search_for_many_parameters_finds_the_same_optima(monkeypatch):
    limited = jq.tune(THREE, FREE, max_mean_workload=2)
    monkeypatch.setattr(box, "SMALL", 0)
    for limit, cost in (99, 1.6476937), (2, limited.metrics.cost):
        found = jq.tune(THREE, FREE, max_mean_workload=limit)
        assert found.converged
        assert found.metrics.mean_workload <= limit
        assert found.metrics.cost == pytest.approx(cost, rel=3e-7)


def test_a_model_without_a_timer_starts_from_the_longest():
    space = box.Box(THREE, read_bounds(THREE, {"wake_timer": (1, 50)})[0], [])
    assert space.values(space.own) == {"wake_timer": 50}


def test_a_sleep_delay_and_a_wake_time_under_bursts():
    bursts = jq.MarkovArrivals.modulated([0.1, 3.0], [[-0.02, 0.02], [0.2, -0.2]])
    model = THREE.replace(arrivals=bursts, arrival_rate=0.3, standby=1.5, speeds=[2, 3, 4])
    bounds = {"sleep_delay": (0, 1e4), "wake_time": (0.5, 2), "wake_threshold": (0, 0)}
    found = jq.tune(model, bounds, objective="mean_power", limits={"mean_workload": 3})
    assert found.converged
    assert jq.evaluate(found.model).mean_workload <= 3
    tried = [
        jq.evaluate(found.model.replace(sleep_delay=delay, wake_time=time))
        for delay in found.model.sleep_delay * np.array([0, 0.5, 0.99, 1.01, 2, 9])
        for time in (0.5, 1, found.model.wake_time, 2)
    ]
    rival = min(metrics.mean_power for metrics in tried if metrics.mean_workload <= 3)
    assert found.metrics.mean_power < rival < found.metrics.mean_power * 1.001


def test_a_grid_of_problems_meets_the_closed_form():
    grid = {"arrival_rate": [0.2, 0.5, 1, 1.9, 2.5], "holding": np.geomspace(0.01, 30, 6)}
    with pytest.warns(UserWarning, match="At 6 of 30 points"):
        found = jq.tune_grid(THREE, ONE_SPEED, grid, max_mean_workload=1e3)
    for rate in grid["arrival_rate"][:-1]:
        for holding in grid["holding"]:
            point = found.sel(arrival_rate=rate, holding=holding)
            best = least(lambda x, given=(rate, holding): one_speed_cost(x, *given))
            assert point.converged
            assert float(point.cost) == pytest.approx(best.fun, rel=1e-9)
            assert float(point.wake_threshold) == pytest.approx(best.x, abs=1e-3)
    overloaded = found.sel(arrival_rate=2.5)
    assert not overloaded.feasible.any()
    assert overloaded.wake_threshold.isnull().all()
    assert (overloaded.status == jq.Status.UNSTABLE).all()
    assert found.speeds.dims == ("arrival_rate", "holding", "step")
    labels = [panel.get_ylabel() for panel in jq.plot(found).axes]
    assert labels == ["cost", "speeds", "edges", "wake_threshold"]


def test_an_axis_of_limits_meets_the_closed_form():
    # The mean workload is 2/3 + L² / (2 + 2L), and a longer sleep always saves power.
    limits = np.array([3.0, 0.5, np.inf, 1.5, 40.0, 50.0])
    grid = {"max_mean_workload": limits, "switching": [10.0, 20.0]}
    with pytest.warns(UserWarning, match="At 2 of 12 points"):
        found = jq.tune_grid(THREE, ONE_SPEED, grid, objective="mean_power")
    assert found.objective.dims == ("max_mean_workload", "switching")
    assert found.feasible.values.tolist() == [[limit != 0.5] * 2 for limit in limits]
    room = limits[[0, 3]] - 2 / 3
    thresholds = found.wake_threshold.sel(switching=10).values
    assert thresholds[[0, 3]] == pytest.approx(room + np.sqrt(room * (room + 2)), rel=1e-7)
    assert thresholds[[2, 4, 5]].tolist() == [50] * 3


def test_a_grid_finds_what_a_loop_finds():
    grid = {"arrival_rate": np.linspace(0.1, 3, 5), "holding": np.geomspace(0.01, 3, 5)}
    found = jq.tune_grid(THREE, FREE, grid, limits={"mean_workload": 4})
    for i, j in [(0, 1), (1, 3), (2, 1), (3, 0), (4, 3)]:
        model = THREE.replace(arrival_rate=grid["arrival_rate"][i], holding=grid["holding"][j])
        alone = jq.tune(model, FREE, max_mean_workload=4).metrics.cost
        assert float(found.cost[i, j]) == pytest.approx(alone, rel=1e-7)


def test_a_grid_over_whole_parts_meets_the_closed_form():
    costs = [COSTS, jq.Costs(0.2, 1, 0.8, 10)]
    grid = {"arrival_rate": [0.5, 1], "costs": costs, "holding": [1.0]}
    found = jq.tune_grid(THREE, ONE_SPEED, grid, max_mean_workload=1e3).isel(holding=0)
    assert found.cost.dims == ("arrival_rate", "costs")
    assert jq.plot(found.transpose("costs", ...)).axes[0].get_xlabel() == "costs"
    for i, rate in enumerate(grid["arrival_rate"]):
        best = least(lambda x, rate=rate: one_speed_cost(x, rate, 1.0)).fun
        np.testing.assert_allclose(found.cost[i], [best, best + 0.5 * (1 - rate / 2)], rtol=1e-9)


def test_a_grid_over_variability_meets_the_printed_formulas():
    found = jq.tune_grid(PAPER, LAW | {"alpha": (1, 1), "r1": (0.1, 0.1)}, {"job_scv": [0.5, 4]})
    for point in (found.sel(job_scv=scv) for scv in (0.5, 4)):
        model, best = PAPER.replace(job_scv=float(point.job_scv)), float(point.wake_threshold)
        below, at, above = (
            printed.metrics(model.replace(wake_threshold=best + change))["cost"]
            for change in (-1e-3, 0, 1e-3)
        )
        assert min(below, above) > at == pytest.approx(float(point.cost), rel=1e-9)


def test_curves_of_different_lengths_in_a_grid_end_in_nan():
    curves = [jq.Steps([], [2.0]), THREE.speed]
    found = jq.tune_grid(THREE, {"speeds": (2, 2)}, {"speed": curves})
    np.testing.assert_array_equal(found.speeds, [[2, np.nan, np.nan], [2, 2, 2]])
    np.testing.assert_allclose(found.cost, one_speed_cost(1))


@pytest.mark.parametrize("seed", range(3))
def test_the_quadratic_step_agrees_with_scipy(seed):
    rng = np.random.default_rng(seed)
    root, rows, excess = rng.normal(size=(5, 5)), rng.normal(size=(3, 5)), rng.normal(size=2) / 3
    hessian, ends = root @ root.T + np.eye(5) / 10, np.full((1, 5), 0.5)
    rival = minimize(
        lambda d: rows[0] @ d + d @ hessian @ d / 2,
        np.zeros(5),
        bounds=[(-0.5, 0.5)] * 5,
        constraints={"type": "ineq", "fun": lambda d: -excess - rows[1:] @ d},
        tol=1e-14,
    )
    step = best_step(hessian[None], rows[None], excess[None], -ends, ends)
    assert step.found
    assert step.move[0] == pytest.approx(rival.x, abs=1e-5)


def test_a_solution_prints_as_a_table():
    found = jq.tune(THREE, FREE)
    assert "\n  cost            1.6476937\n" in str(found)
    assert "Note: speeds[0] is on its low bound" in str(found)
    vars(found)["notes"] = ("<script>",)
    assert "<li>&lt;script&gt;</li>" in found._repr_html_()


def test_the_command_saves_a_study_that_can_be_tuned_again(cli):
    jq.save_study(THREE, "three.toml")
    bounds = "".join(f"{name} = {list(ends)}\n" for name, ends in FREE.items())
    with open("three.toml", "a") as study:
        study.write(f"[sweep]\nholding = [1, 2]\n[tune]\n{bounds}")
    goal = "--objective", "mean_power", "--limit", "mean_workload=2"
    code, out, _ = cli("tune", "three.toml", *goal, "--out", "tuned.toml")
    saved = jq.load_study("tuned.toml")
    assert code == 0
    assert (saved.objective, saved.limits) == ("mean_power", {"mean_workload": 2})
    assert printed.metrics(saved.model)["mean_workload"] == pytest.approx(2, rel=1e-7)
    assert (list(saved.grid), saved.bounds) == (["holding"], FREE)
    assert out.splitlines()[-1].startswith("The least mean_power is")
    assert cli("tune", "tuned.toml")[1].splitlines()[-1] == out.splitlines()[-1]
    assert "--limit needs a metric" in cli("tune", "tuned.toml", "--limit", "mean_power")[2]


@pytest.mark.parametrize(
    ("model", "bounds", "message"),
    [
        (PAPER, {"alhpa": (0, 1)}, "Did you mean 'alpha'"),
        (PAPER, {"alpha": (3, 1)}, "low below high"),
        (PAPER, {"step": (0.1, 1)}, "Sweep it instead"),
        (PAPER, {"speeds": (1, 2)}, "Only Steps has speeds"),
        (PAPER, {"sleep_delay": (0, 2)}, "needs standby"),
        (PAPER, LAW | {"alpha": (0.005, 0.2), "r1": (0.001, 0.1)}, "Allow a top speed above 2"),
        (THREE, {"speeds": [(1, 2), (2, 3)]}, "each of its 3 elements, not a list of 2"),
        (THREE, {"speeds": [(0, 0), (1, 2), (2, 3)]}, "A speed cannot be zero"),
        (THREE, {"edges": [(5, 6), (1, 2)]}, "positive and increase"),
        (THREE.replace(active=TABLE), {"speeds": (0.1, 4)}, "within the power table"),
        (THREE.replace(wake_time=JOBS), {"wake_time": (0, 1)}, "Make it a number"),
    ],
)
def test_bad_bounds(model, bounds, message):
    with pytest.raises(jq.ModelError, match=message):
        jq.tune(model, bounds)


@pytest.mark.parametrize(
    ("goal", "message"),
    [
        ({"objective": "power"}, "Unknown metric 'power'"),
        ({"objective": 3}, "name of a metric"),
        ({"objective": lambda model: model.speed.speeds}, r"an array of shape \(3,\)"),
        ({"objective": lambda model: model.speed.speeds.argmax()}, "has no derivative"),
        ({"objective": lambda model: float(model.wake_threshold)}, "cannot differentiate"),
        ({"limits": {"mean_wrokload": 1}}, "Did you mean 'mean_workload'"),
        ({"limits": {"mean_power": 0}}, "must be positive"),
        ({"limits": {"p_empty": (0.5, 0.4)}}, "lower limit first"),
        ({"limits": {"p_empty": (0.1, 0.2, 0.3)}}, "one number, or a pair"),
        ({"limits": {lambda model: model.speed.speeds: 1}}, r"an array of shape \(3,\)"),
        ({"optimizer": "adam"}, "must be an optax optimiser"),
        ({"optimizer": optax.adam}, "Call it, with its learning rate"),
        ({"limits": [("mean_power", 1)]}, "must map metrics"),
    ],
)
def test_bad_goals(goal, message):
    with pytest.raises(jq.ModelError, match=message):
        jq.tune(THREE, FREE, **goal)


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"wake_threshold": [1, 2]}, "both the bounds and the grid"),
        ({"holding": [1, -1]}, "holding must be zero or more"),
        ({"job_scv": [1, -2]}, "job_scv must be positive"),
        ({"jobs": [1, 2]}, "jobs must be a PhaseType"),
        ({"holding": 1}, "at least one number"),
        ({"holding": np.ones(1000), "idle": np.ones(1000)}, "limit is 100,000"),
    ],
)
def test_bad_grids(grid, message):
    with pytest.raises(jq.ModelError, match=message):
        jq.tune_grid(THREE, FREE, grid)


def test_tuning_under_vmap_advises_tune_grid(x64):
    with pytest.raises(jq.ModelError, match="use tune_grid"):
        jax.vmap(lambda rate: jq.tune(THREE.replace(arrival_rate=rate), FREE))(np.ones(2))

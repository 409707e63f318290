import numpy as np
import pytest

import jaxqueue as jq
from benchmarks import printed
from tests.models import PAPER, Ramp, random_model

LAW = {"alpha": (0.1, 3), "r1": (0.01, 100), "wake_threshold": (0, 20)}
FOUR_SPEEDS = PAPER.replace(speed=jq.Steps([1, 2, 3], [1, 2, 3, 4]))
EDGES = {"edges": (0, 60), "wake_threshold": (0, 20)}


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("alpha", [1.0, 0.5], ids=["stable", "unstable"])
def test_the_best_power_law(alpha, seed):
    found = jq.tune(PAPER.replace(alpha=alpha), LAW, seed=seed)
    assert found.converged
    assert found.metrics.cost == pytest.approx(5.5265246089, abs=1e-7)
    assert found.history[-1] == pytest.approx(found.metrics.cost)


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
    assert found.metrics.cost == pytest.approx(5.5265246089e-6, abs=1e-13)


def test_an_optimum_on_a_bound_is_reached_exactly():
    found = jq.tune(PAPER.replace(switching=0, idle=5), LAW)
    assert found.converged
    assert found.model.wake_threshold == 0


def test_edges_meet_the_optimal_policy():
    found = jq.tune(FOUR_SPEEDS, EDGES)
    assert found.metrics.cost == pytest.approx(5.5238869957, abs=1e-6)
    assert (np.diff(found.model.speed.edges) > 0).all()


@pytest.mark.parametrize("seed", range(4))
def test_no_tuned_curve_beats_the_optimal_policy(seed):
    model = random_model(seed, phases=2)
    speeds = model.arrival_rate * model.jobs.mean * np.array([0.6, 1.1, 1.7, 3])
    model = model.replace(speed=jq.Steps([1, 2, 3], speeds))
    best = jq.optimal_policy(model, speeds).metrics.cost
    assert best * (1 - 1e-10) <= jq.tune(model, EDGES).metrics.cost < best * (1 + 1e-5)


def test_201_free_speeds():
    model = PAPER.replace(speed=jq.Steps(0.2 * np.arange(1, 201), np.full(201, 3.0)))
    found = jq.tune(model, {"speeds": (1, 10), "wake_threshold": (0, 20)}, starts=2)
    assert 5.4420913 < found.metrics.cost < 5.4420913 * 1.001


@pytest.mark.parametrize("seed", range(3))
def test_constraints_hold_when_evaluated_afresh(seed):
    model = random_model(seed, phases=2).replace(holding=0.01)
    load, mean = model.arrival_rate * model.jobs.mean, model.jobs.mean
    model = model.replace(speed=Ramp(load, 2 * load))
    bounds = {"low": (load / 2, 20 * load), "high": (load / 2, 20 * load), "wake_threshold": (0, 9)}
    found = jq.tune(model, bounds, starts=3, max_mean_workload=2 * mean, max_tail=(6 * mean, 0.03))
    result = found.model.replace(speed=found.model.speed.by_hand())
    used = (
        printed.metrics(result)["mean_workload"] / (2 * mean),
        jq.workload(result).sf(6 * mean) / 0.03,
    )
    assert found.converged
    assert 1 - 1e-6 < max(used) <= 1


def test_constraints_that_cannot_be_met_say_how_close_it_came():
    bounds = {"low": (0.1, 4), "high": (0.1, 4), "wake_threshold": (0, 9)}
    with pytest.warns(UserWarning, match="mean workload came down to 1.5, not 1"):
        found = jq.tune(
            PAPER.replace(speed=Ramp(*np.array([2.0, 3.0]))), bounds, 2, 0, 1, max_tail=(100, 0.5)
        )
    assert not found.feasible
    assert not found.converged


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"alhpa": (0, 1)}, "Did you mean 'alpha'"),
        ({"alpha": (3, 1)}, "low below high"),
        ({"step": (0.1, 1)}, "Sweep it instead"),
        ({"speeds": (1, 2)}, "Only Steps has speeds"),
        (LAW | {"alpha": (0.005, 0.2), "r1": (0.001, 0.1)}, "Allow a top speed above 2"),
    ],
)
def test_bad_input(bounds, message):
    with pytest.raises(jq.ModelError, match=message):
        jq.tune(PAPER, bounds)

import jax
import numpy as np
import pytest

import jaxqueue as jq
from jaxqueue.plots.policy import frontier_figure
from tests.models import PAPER, random_model
from tests.oracles import printed

pytestmark = pytest.mark.slow
COSTS = jq.Costs(0.2, 1, 0.3, 10, standby=0.5)
SMALL = jq.Model(0.8, jq.PhaseType.exponential(1), jq.Steps([], [2]), 1, COSTS)


def test_the_best_policy_on_four_speeds():
    found = jq.optimal_policy(PAPER, speeds=[4, 1, 2, 3])
    assert found.converged
    assert printed.metrics(found.model)["cost"] == pytest.approx(5.5238869957, abs=1e-8)
    assert found.model.speed.edges == pytest.approx([4.804984, 12.249119, 33.738862], rel=1e-6)
    assert found.model.wake_threshold == pytest.approx(3.019372, abs=1e-6)


def test_the_best_policy_on_a_range():
    found = jq.optimal_policy(PAPER, speed_range=(1, 10))
    assert found.converged
    assert found.metrics.cost == pytest.approx(5.4420913, abs=1e-5)


@pytest.mark.parametrize("crawl", [1e-6, 1e-9])
def test_a_crawl_avoids_an_enormous_switching_cost(crawl):
    found = jq.optimal_policy(PAPER.replace(switching=1e7), speeds=[crawl, 4])
    # The server sleeps only if no job comes while it crawls through the first step.
    assert found.converged
    assert 20 < found.model.speed.edges[0] / crawl < 50
    # It then runs as M/G/1 at speed 4, with no idle power.
    assert found.metrics.cost == pytest.approx(0.1 * 1.5 + 16 / 2, abs=5 * crawl)


def test_the_search_beyond_the_paper_meets_policy_iteration_where_both_apply():
    found = jq.optimal_policy(SMALL.replace(sleep_delay=0.0), [0.5, 1, 2])
    assert found.converged
    assert found.objective == pytest.approx(jq.optimal_policy(SMALL, [0.5, 1, 2]).objective)
    found = jq.optimal_policy(SMALL.replace(sleep_delay=0.0), speed_range=(0.5, 3))
    best = jq.optimal_policy(SMALL, speed_range=(0.5, 3))
    assert found.objective == pytest.approx(best.objective, rel=1e-4)


def test_no_nearby_policy_beats_it_with_a_sleep_delay():
    model, rng = SMALL.replace(sleep_delay=5.0), np.random.default_rng(0)
    found = jq.optimal_policy(model, [0.5, 1, 2])
    policy, changes = found.model, rng.lognormal(0, 0.05, (3, 200))
    assert (policy.sleep_delay, policy.speed.speeds.tolist()) == (5, [0.5, 1, 2])
    assert "local optimum" in found.notes[0]
    edges, thresholds = policy.speed.edges * changes[:2].T, policy.wake_threshold * changes[2]
    rivals = jq.sweep(policy, points={"edges": edges, "wake_threshold": thresholds})
    assert found.objective < rivals.cost.min() < found.objective * 1.0001
    blind = jq.optimal_policy(SMALL, [0.5, 1, 2]).model.replace(sleep_delay=5.0)
    assert found.objective < jq.evaluate(blind).cost * 0.999
    curve = jq.frontier(model, [0.5, 1, 2], holding=[0.2, 1])
    assert float(curve.mean_power.sel(holding=0.2)) == pytest.approx(found.metrics.mean_power, 1e-5)


def test_the_models_own_timer_is_kept():
    # At one speed only the threshold is free. Backlog is cheap, so the timer does the waking.
    model = SMALL.replace(wake_timer=1.0, holding=0.01)
    found = jq.optimal_policy(model, speeds=[2])
    assert found.model.wake_timer == 1
    assert found.objective == pytest.approx(jq.evaluate(model.replace(wake_threshold=np.inf)).cost)
    curve = jq.frontier(model, [2], holding=[0.01])
    assert curve.mean_power.item() == pytest.approx(found.metrics.mean_power)


@pytest.mark.parametrize("function", [jq.optimal_policy, jq.frontier])
def test_a_derivative_is_refused_with_advice(function, x64):
    with pytest.raises(jq.ModelError, match="differentiate evaluate at the policy"):
        jax.grad(lambda rate: function(PAPER.replace(arrival_rate=rate), [1, 4]))(1.0)


def test_the_advice_gives_the_derivative_of_the_least_cost(x64):
    best, low, high = (
        jq.optimal_policy(PAPER.replace(arrival_rate=rate), [1, 2, 3, 4])
        for rate in (1.0, 0.9999, 1.0001)
    )
    slope = jax.grad(lambda rate: jq.evaluate(best.model.replace(arrival_rate=rate)).cost)(1.0)
    assert slope == pytest.approx((high.objective - low.objective) / 0.0002, rel=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_no_random_policy_beats_it(seed):
    model, rng = random_model(seed, phases=2, edges=3), np.random.default_rng(seed)
    speeds = model.arrival_rate * model.jobs.mean * np.array([0.5, 1, 1.6, 3])
    # Power that rises by random amounts is seldom convex.
    table = jq.PowerTable(speeds, (np.cumsum(rng.uniform(0.2, 3, 4)) if seed % 2 else speeds) ** 2)
    model = model.replace(speeds=speeds, active=table)
    found = jq.optimal_policy(model, speeds)
    used = found.model.speed
    near = np.append(used.edges, used.edges.max(initial=0) + np.arange(1, 4))[:3]
    rivals = {
        "edges": np.sort(
            np.vstack([rng.exponential(5, (1000, 3)), near * rng.normal(1, 0.01, (1000, 3))])
        ),
        "speeds": np.vstack(
            [rng.choice(speeds, (1000, 4)), [np.pad(used.speeds, (0, 4), "edge")[:4]] * 1000]
        ),
        "wake_threshold": found.model.wake_threshold * rng.uniform(0.9, 1.1, 2000)
        + rng.exponential(0.02, 2000),
    }
    least = float(jq.sweep(model, points=rivals).cost.min())
    assert found.converged
    assert found.metrics.cost * (1 - 1e-12) <= least < found.metrics.cost * 1.01


def test_the_frontier_falls_and_is_convex():
    found = jq.frontier(PAPER, speeds=[1, 2, 3, 4])
    slopes = np.diff(found.mean_power) / np.diff(found.mean_workload)
    # Each point is best for its own holding cost, so that cost lies between the slopes beside it.
    assert (-found.holding.values[:-1] <= slopes).all()
    assert (slopes <= -found.holding.values[1:]).all()
    assert found.mean_workload[0] == pytest.approx(1.5, rel=1e-3)  # M/G/1 at speed 4
    gaps = np.hypot(*np.diff(np.log([found.mean_workload, found.mean_power])))
    assert gaps.max() < 1.5 * gaps.min()
    assert len(frontier_figure(found).axes[1].get_legend().texts) == 4
    point = found.isel(holding=15)
    steps = jq.Steps(point.edges.dropna("edge").values, point.speeds.dropna("step").values)
    policy = PAPER.replace(speed=steps, wake_threshold=float(point.wake_threshold))
    assert printed.metrics(policy)["mean_power"] == pytest.approx(float(point.mean_power), rel=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either speeds"),
        ({"speeds": [1, 2]}, "Allow a speed above 2"),
        ({"speeds": [0, 3]}, "must be positive"),
        ({"speed_range": (5, 1)}, "low below high"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(jq.ModelError, match=message):
        jq.optimal_policy(PAPER, **arguments)

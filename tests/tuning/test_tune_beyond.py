"""Tuning with timers, wake times and response times, on M/M/1 at one speed.

Each of these solvers is slow to compile, so each has one test.
"""

import numpy as np
import pytest

import jaxqueue as jq
from tests.tuning.test_tune import least

pytestmark = pytest.mark.slow
RATE, SPEED, HOLDING, IDLE, SWITCHING = 0.8, 2.0, 0.2, 0.3, 10.0
COSTS = jq.Costs(HOLDING, 1, IDLE, SWITCHING)
MODEL = jq.Model(RATE, jq.PhaseType.exponential(1), jq.Steps([], [SPEED]), 0.0, COSTS)


def cost_of_waiting(time):
    """If work starts this long after the first job came."""
    later_jobs = RATE * time
    workload = RATE / (SPEED - RATE) + later_jobs * (1 + later_jobs / 2) / (1 + later_jobs)
    asleep = IDLE + SWITCHING * RATE / (1 + later_jobs)
    return HOLDING * workload + RATE * SPEED + (1 - RATE / SPEED) * asleep


def test_the_best_timer():
    found = jq.tune(MODEL.replace(wake_threshold=100.0), {"wake_timer": (0.1, 10)}, starts=1)
    best = least(cost_of_waiting)
    assert found.converged
    assert found.objective == pytest.approx(best.fun, rel=1e-9)
    assert found.model.wake_timer == pytest.approx(best.x, rel=1e-4)


def test_a_function_sees_a_long_wake_time_that_is_not_tuned():
    # More jobs come in this time than `evaluate` allows for when tracing hides it.
    model, bounds = MODEL.replace(wake_time=100.0), {"holding": (HOLDING, HOLDING)}
    found = jq.tune(model, bounds, objective=lambda model: jq.evaluate(model).cost)
    assert found.objective == pytest.approx(cost_of_waiting(100), rel=1e-9)


def test_a_grid_trades_the_mean_response_time_against_a_limit_on_lateness():
    # The response time is exponential. A lower limit on lateness is what keeps the speed down.
    grid, limits = {"arrival_rate": [0.5, 0.6, 0.9, 1.0]}, {"late(2)": (0.1, 1)}
    found = jq.tune_grid(
        MODEL, {"speeds": (1.2, 5)}, grid, starts=1, objective="mean_response_time", limits=limits
    )
    slack = np.log(10) / 2
    assert found.converged.all()
    np.testing.assert_allclose(found.speeds[:, 0], np.add(grid["arrival_rate"], slack), rtol=1e-4)
    np.testing.assert_allclose(found.objective, 1 / slack, rtol=1e-4)

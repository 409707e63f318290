"""Response times with a fixed wake time or a timer.

Expected values are closed forms, long simulations in data/, and `simulate`. Compiling is most of
the time, so the models have few shapes.
"""

import json

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxqueue as jq
from tests.fluid_models import BURSTS
from tests.models import ROOT, THREE_SPEEDS, case_model

pytestmark = pytest.mark.slow
# A value, then its standard error.
CASES = json.loads((ROOT / "tests/data/fixed_waits_cases.json").read_text())
STANDBY = jq.Costs(0.1, 1.0, 0.6, 30.0, standby=1.5)
BOTH = THREE_SPEEDS.replace(costs=STANDBY, wake_time=0.8, wake_timer=1.5, sleep_delay=0.0)
EXPONENTIAL = jq.PhaseType([0.5, 0.5], -np.eye(2))
# Only its timer wakes it, so the timer and the wake time together are one set-up time.
SET_UP = BOTH.replace(jobs=EXPONENTIAL, speed=jq.Steps([], [1.0]), wake_threshold=np.inf)


def set_up_mean(rate, scv, time, square):
    """M/G/1 with jobs of mean one, and a set-up time with these two moments (Welch, 1964)."""
    waiting = rate * (1 + scv) / 2 / (1 - rate)
    return 1 + waiting + (2 * time + rate * square) / (2 * (1 + rate * time))


def set_up_sf(t, rate, time):
    """M/M/1's response time, plus all of a fixed set-up time or a uniform share of it."""
    slack, late = 1 - rate, np.maximum(t - time, 0.0)
    whole = np.exp(-slack * late)
    part = np.maximum(time - t, 0.0) + (whole - np.exp(-slack * t)) / slack
    return (whole + rate * part) / (1 + rate * time)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_long_simulations(case):
    model = case_model(case).replace(
        arrivals=jq.MarkovArrivals(**case["arrivals"]) if len(case["arrivals"]["d0"]) > 1 else None,
        wake_time=case["wake_time"] or None,
        wake_timer=case.get("wake_timer"),
        sleep_delay=case["sleep_delay"],
    )
    found, (mean, error) = jq.response_time(model), case["mean_response_time"]
    assert abs(found.mean - mean) < 1e-4 * mean + 4 * error
    times, tails, errors = np.transpose([late for late in case["late"] if late[1] > 1e-3])
    assert np.all(abs(found.sf(times) - tails) < 0.01 * tails + 4 * errors)


@pytest.mark.parametrize(("rate", "time"), [(1e-6, 50.0), (0.1, 0.01), (0.5, 2.0), (0.2, 12.0)])
@pytest.mark.parametrize("scv", [0.5, 4.0])
def test_the_mean_with_a_fixed_set_up_time(rate, time, scv):
    model = SET_UP.replace(arrival_rate=rate, job_scv=scv)
    expected = pytest.approx(set_up_mean(rate, scv, time, time**2), rel=1e-4)
    woken = model.replace(wake_threshold=0.0, wake_time=time, wake_timer=None)
    timed = model.replace(wake_time=time / 4, wake_timer=3 * time / 4)
    assert jq.response_time(woken).mean == expected
    assert jq.response_time(timed).mean == expected


@pytest.mark.parametrize(("rate", "time"), [(1e-4, 40.0), (0.2, 12.0)])
def test_tails_and_quantiles_with_a_fixed_set_up_time(rate, time):
    found = jq.response_time(SET_UP.replace(arrival_rate=rate, wake_time=2, wake_timer=time - 2))
    times, shares = time + np.array([-time / 2, -1, 1, 5]), [0.5, 0.99]
    assert found.sf(times) == pytest.approx(set_up_sf(times, rate, time), rel=0.01)
    assert found.sf(times) == pytest.approx(set_up_sf(times, rate, time), abs=1e-3)
    roots = [
        optimize.brentq(lambda t, p=p: 1 - set_up_sf(t, rate, time) - p, 0, 99) for p in shares
    ]
    assert found.quantile(shares) == pytest.approx(roots, rel=1e-3)


def test_jobs_that_end_closer_together_than_the_series_resolves():
    """A second job in the wait makes the first one ten times as quick, which no sum shows."""
    changes = {"arrival_rate": 1e-4, "wake_time": 1000, "wake_timer": 2000}
    found = jq.response_time(SET_UP.replace(speed=jq.Steps([2], [1, 10]), **changes))
    with pytest.raises(jq.ModelError, match="fixed wait"):
        found.sf(3000.5)
    assert found.sf(1500.0) == pytest.approx(set_up_sf(1500.0, 1e-4, 3000), abs=1e-3)


def test_a_timer_and_a_random_wake_time():
    model = SET_UP.replace(arrival_rate=0.5, wake_time=jq.PhaseType.exponential(2.0), wake_timer=3)
    assert jq.response_time(model).mean == pytest.approx(set_up_mean(0.5, 1, 5, 29), rel=1e-4)


def test_a_server_that_never_sleeps():
    found = jq.response_time(SET_UP.replace(arrival_rate=0.5, sleep_delay=np.inf))
    assert found.mean == pytest.approx(2, rel=1e-4)
    assert found.sf(6.0) == pytest.approx(np.exp(-3), rel=1e-3)


def test_a_timer_that_never_expires_and_one_of_zero():
    def mean(**changes):
        return jq.response_time(BOTH.replace(**changes)).mean

    assert mean(wake_timer=1e4) == pytest.approx(mean(wake_timer=None), rel=1e-4)
    assert mean(wake_timer=0) == pytest.approx(mean(wake_timer=None, wake_threshold=0), rel=1e-4)


def test_bursts_with_every_wait():
    waits = {"wake_time": 2.0, "wake_timer": 3.0, "sleep_delay": 1.0}
    model = BOTH.replace(arrivals=BURSTS, wake_threshold=6.0, **waits)
    run = jq.simulate(model, 2e6)
    apart = jq.response_time(model).mean - run.mean_response_time
    assert abs(apart) < 4 * run.mean_response_time_error


def test_the_gradient_agrees_with_differences(x64):
    names = ["arrival_rate", "wake_threshold", "wake_time", "wake_timer", "sleep_delay"]

    def mean(values):
        return jq.response_time(BOTH.replace(**dict(zip(names, values, strict=True)))).mean

    at = np.array([1.0, 3.0, 0.8, 1.5, 0.5])
    differences = [(mean(at + h) - mean(at - h)) / 2e-3 for h in 1e-3 * np.eye(len(at))]
    assert jax.grad(mean)(at) == pytest.approx(differences, rel=1e-3)


def test_a_sweep_of_a_model_that_has_neither():
    model = SET_UP.replace(arrival_rate=0.5, wake_threshold=0.0, wake_time=None, wake_timer=None)
    times = np.array([0.0, 1.0, 6.0])
    result = jq.sweep(model, {"wake_time": times}, metrics="mean_response_time")
    expected = set_up_mean(0.5, 1, times, times**2)
    np.testing.assert_allclose(result.mean_response_time, expected, rtol=1e-4)


def test_the_command(cli):
    jq.save_study(SET_UP.replace(arrival_rate=0.5, wake_time=1.0, wake_timer=2.0), "policy.toml")
    found = json.loads(cli("evaluate", "policy.toml", "--quantile", 0.9, "--json")[1])
    assert found["mean_response_time"] == pytest.approx(set_up_mean(0.5, 1, 3, 9), rel=1e-4)
    assert set_up_sf(found["response_time_quantiles"]["0.9"], 0.5, 3) == pytest.approx(
        0.1, rel=0.01
    )

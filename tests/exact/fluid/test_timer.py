"""The wake timer, against closed forms, against models without one, and against simulation."""

import numpy as np
import pytest
from scipy.integrate import simpson
from scipy.special import gammainc

import jaxqueue as jq
from jaxqueue.exact.fluid.method import holds_timer
from jaxqueue.model.metrics import METRIC_NAMES
from tests.fluid_models import BURSTY
from tests.models import mm1
from tests.oracles import spectral

pytestmark = pytest.mark.slow
RANDOM = jq.PhaseType.erlang(2, 0.8)
TIMED = BURSTY.replace(wake_threshold=5.0, wake_timer=1.5, wake_time=RANDOM)


def assert_same(model, expected, levels, tails):
    found = jq.evaluate(model)._asdict()
    assert [found[n] for n in METRIC_NAMES] == pytest.approx(
        [expected[n] for n in METRIC_NAMES], 1e-11
    )
    assert jq.workload(model).sf(levels) == pytest.approx(tails, rel=1e-10, abs=0)


@pytest.mark.parametrize(
    ("timer", "threshold"), [(3.0, 2.5), (1e7, 2.0), (1500.0, 740.0), (3.0, np.inf)]
)
def test_one_speed_and_exponential_jobs(timer, threshold):
    # The server sleeps with n jobs if they fit below the threshold, until the next or the timer.
    n = np.arange(1, 3000)
    waits = gammainc(n, 0.5 * timer) / 0.5
    inactive = 1 / 0.5 + waits @ gammainc(n, threshold)
    area = waits @ (n * gammainc(n + 1, threshold))
    found = jq.evaluate(mm1(0.5).replace(wake_threshold=threshold, wake_timer=timer))
    assert found.mean_inactive_period == pytest.approx(inactive, rel=1e-11)
    assert found.mean_active_period == pytest.approx(inactive, rel=1e-11)
    assert found.mean_workload == pytest.approx(1 + area / inactive, rel=1e-11)


@pytest.mark.parametrize(("timer", "threshold"), [(0.0, 0.0), (1e4, 5.0)])
def test_a_timer_that_always_or_never_expires_first_is_a_threshold(timer, threshold):
    expected, tails = spectral.solve(
        TIMED.replace(wake_timer=None, wake_threshold=threshold), [1.5, 12]
    )
    assert_same(TIMED.replace(wake_timer=timer), expected, [1.5, 12], tails)


@pytest.mark.parametrize("threshold", [1e4, np.inf])
def test_under_a_threshold_that_is_never_reached_a_timer_adds_to_the_wake_time(threshold):
    plain = BURSTY.replace(wake_threshold=0.0, wake_time=0.9)
    timed = plain.replace(wake_threshold=threshold, wake_timer=0.6, wake_time=0.3)
    assert_same(timed, jq.evaluate(plain)._asdict(), [1.5, 12], jq.workload(plain).sf([1.5, 12]))


def test_no_threshold_needs_a_timer():
    with pytest.raises(jq.ModelError, match="with no wake_timer, nothing else would wake"):
        BURSTY.replace(wake_threshold=np.inf)


def test_a_server_that_never_sleeps():
    found = jq.evaluate(
        mm1(0.5, threshold=3.0).replace(sleep_delay=np.inf, standby=0.25, wake_timer=3)
    )
    assert found.wake_rate == 0
    assert found[1:6] == pytest.approx([1, 0.5 + 0.5 * 0.25, 2, 2, 0.5], rel=1e-12)
    # In bursts, it is a server that wakes at once for nothing.
    at_once = BURSTY.replace(wake_threshold=0.0, sleep_delay=None, idle=1.5, switching=0.0)
    expected, tails = spectral.solve(at_once, [1.5, 12])
    assert_same(TIMED.replace(sleep_delay=np.inf), expected | {"wake_rate": 0}, [1.5, 12], tails)


@pytest.mark.parametrize("wake_time", [RANDOM, 0.3])
def test_the_simulator_agrees(wake_time):
    model = TIMED.replace(wake_time=wake_time, waking=9.0)
    exact, found = jq.evaluate(model), jq.simulate(model, 400_000, 1)
    for name in METRIC_NAMES:
        error = getattr(found.standard_errors, name)
        assert abs(getattr(found.metrics, name) - getattr(exact, name)) < 4.5 * error
        assert error < 0.03 * getattr(exact, name)


def test_the_distributions_parts_fit_together():
    workload, metrics = jq.workload(TIMED), jq.evaluate(TIMED)
    assert workload.atom == pytest.approx(metrics.p_empty, rel=1e-12)
    assert workload.moment(1) == pytest.approx(metrics.mean_workload, rel=1e-12)
    x = np.linspace(2.5, 5, 64 - 1)
    assert simpson(workload.pdf(x), x=x) == pytest.approx(workload.sf(2.5) - workload.sf(5), 1e-7)


@pytest.mark.parametrize("layout", ["grid", "points"])
def test_a_sweep_gives_what_evaluate_gives(layout):
    axes = {"wake_threshold": [0.0, 1.5, np.inf, 5.0], "wake_timer": [1.5, 0.0, 3.0, -1.0]}
    result = jq.sweep(TIMED, **{layout: axes}, metrics=["cost", "workload_sf(3)"])
    for row in result.to_dataframe().reset_index().to_dict("records"):
        if row["wake_timer"] < 0:
            assert row["status"] == jq.Status.INVALID
            continue
        model = TIMED.replace(**{name: row[name] for name in axes})
        assert row["cost"] == pytest.approx(jq.evaluate(model).cost, rel=1e-11)
        assert row["workload_sf(3)"] == pytest.approx(jq.workload(model).sf(3), rel=1e-11)


def test_too_many_jobs_are_flagged():
    model = mm1(0.5, threshold=1e6).replace(wake_timer=1e6)
    assert (holds_timer(model), holds_timer(model.replace(wake_threshold=9.0))) == (False, True)
    assert jq.evaluate(model).status == jq.Status.OUT_OF_RANGE
    with pytest.raises(jq.ModelError, match="Too many jobs may arrive during wake_timer"):
        jq.workload(model)

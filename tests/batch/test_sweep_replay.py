import pickle
from dataclasses import dataclass

import jax
import numpy as np
import pytest

import jaxqueue as jq
from jaxqueue.batch.kernels.replay import replay_kernel
from jaxqueue.batch.plan import Plan
from jaxqueue.model.metrics import METRIC_NAMES
from jaxqueue.simulation.recording import Recording
from jaxqueue.simulation.replay import replayed
from tests.models import PAPER, THREE_SPEEDS, Ramp

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("small_batches")]

LIMITS = {"late(0)": 0, "late(2)": 2, "late(4.5)": 4.5, "late(3e3)": 3e3}
METRICS = [*METRIC_NAMES, *LIMITS]
ROWS = 12
TIMES = ("wake_time", "sleep_delay", "standby", "waking", "wake_timer")


def random_trace(seed, count=2500):
    """Bursts of tied arrivals, and sizes over many decades, a fifth of them zero."""
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.exponential(2, count) * (rng.random(count) < 0.6))
    return times, rng.choice([0, 1e-9, 1, 1, 4], count) * rng.exponential(1, count)


def random_policies(seed):
    rng = np.random.default_rng(seed)
    return {
        "edges": np.cumsum(rng.exponential(2, (ROWS, 2)), axis=1),
        "speeds": rng.uniform(0.3, 4, (ROWS, 3)),
        "wake_threshold": rng.choice([0, 1, 5, 1e4], ROWS) * rng.random(ROWS),
    }


def assert_as_replayed(model, points, trace, **rules):
    found = jq.sweep(model, points=points, metrics=METRICS, trace=trace, **rules)
    recording = Recording.of(*trace, **rules)
    assert not found.status.any()
    for row in range(found.sizes["point"]):
        one = replayed(model.replace(**{name: v[row] for name, v in points.items()}), recording)
        swept = [found[name].values[row] for name in METRICS]
        responses = one._response_times.ordered
        late = [np.mean(responses > limit) for limit in LIMITS.values()]
        totals = {n: recording.servers * getattr(one.metrics, n) for n in ("cost", "mean_power")}
        np.testing.assert_allclose(swept, [*one.metrics._replace(**totals)[:-1], *late], rtol=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_random_policies(seed, programs_run):
    assert_as_replayed(THREE_SPEEDS, random_policies(seed), random_trace(seed))
    assert set(programs_run) == {"_policies", "_scan_run", "serve"}


def test_a_step_that_is_too_slow_for_the_scan_goes_event_by_event(programs_run):
    """Below a workload of 1 the server all but stops, so above it is a queue at the speed 2."""
    rng = np.random.default_rng(0)
    times, sizes = np.cumsum(rng.exponential(1, 2000)), rng.exponential(1, 2000)
    sizes[0] += 1
    # Lindley's recursion for the work above 1. A job is done when only later work is left.
    above = [sizes[0] - 1]
    for gap, size in zip(np.diff(times), sizes[1:], strict=True):
        above.append(max(above[-1] - 2 * gap, 0) + size)
    last = times.searchsorted(times + 2, "right") - 1
    later = np.cumsum(sizes)[last] - np.cumsum(sizes)
    left = 1 + np.maximum(np.array(above)[last] - 2 * (times + 2 - times[last]), 0)
    expected = np.mean(left > later)

    model = THREE_SPEEDS.replace(speeds=[1e-15, 2, 2], wake_threshold=0)
    points = {"speeds": [[1e-15, 2, 2], [2, 2, 2]]}
    found = jq.sweep(model, points=points, metrics=["late(2)"], trace=(times, sizes))["late(2)"]
    assert found[0] == pytest.approx(expected, abs=1e-12)
    assert set(programs_run) == {"_policies", "_scan_run", "_many"}
    responses = jq.replay(model, times, sizes)._response_times.ordered
    assert np.mean(responses > 2) == pytest.approx(expected, abs=1e-12)
    assert_as_replayed(model, points, (times, sizes))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("names", [TIMES[:3], TIMES[-1:], TIMES], ids=["delays", "timer", "all"])
def test_a_wake_time_a_sleep_delay_and_a_timer(names, seed):
    rng = np.random.default_rng(seed)
    timers = {name: rng.choice([0, 1, 10], ROWS) * rng.random(ROWS) for name in names}
    assert_as_replayed(THREE_SPEEDS, random_policies(seed) | timers, random_trace(seed))


def test_a_random_wake_time():
    model = THREE_SPEEDS.replace(wake_time=jq.PhaseType.erlang(2, 1.5))
    assert_as_replayed(model, random_policies(0), random_trace(0))
    assert_as_replayed(model, {"wake_time": [0.0, 2.0]}, random_trace(0))


def test_whole_numbers_that_tie_with_edges_timers_and_limits():
    rng = np.random.default_rng(0)
    trace = np.cumsum(rng.poisson(2, 3000)), rng.poisson(1.5, 3000)
    points = {
        "edges": np.cumsum(rng.integers(1, 4, (ROWS, 2)), axis=1),
        "speeds": 2.0 ** rng.integers(-1, 3, (ROWS, 3)),
    }
    for name in ("wake_threshold", *TIMES):
        points[name] = rng.integers(0, 3, ROWS)
    assert_as_replayed(THREE_SPEEDS, points, trace)


@pytest.mark.parametrize(
    ("model", "points"),
    [
        (PAPER, {"alpha": [0.5, 1, 2], "exponent": [2, 3, 1.5]}),
        (
            PAPER.replace(speed=Ramp(1.0, 3.0), active=jq.PowerTable([1, 5], [2, 9])),
            {"high": [2, 5]},
        ),
        (PAPER.replace(speed=jq.Steps([], [2.0])), {"idle": [0, 2]}),
    ],
    ids=["200 steps", "a user's curve and a power table", "one speed"],
)
def test_other_curves(model, points):
    assert_as_replayed(model, points, random_trace(1, 1100))


def test_a_users_curve_is_run_afresh_in_each_sweep():
    setting = {"low": 1.0}

    @jax.tree_util.register_dataclass
    @dataclass
    class Edited:
        high: float

        def steps(self):
            # A callback hides the setting from any digest of the traced code.
            low = jax.pure_callback(lambda: np.float64(setting["low"]), np.float64(0))
            return jq.Steps([2.0], jax.numpy.stack([low, self.high]))

    asked = {"metrics": METRICS, "trace": random_trace(0, 200)}
    for setting["low"] in (1.0, 2.0):
        found = jq.sweep(PAPER.replace(speed=Edited(3.0)), {"high": [3.0, 4.0]}, **asked)
        speeds = [[setting["low"], high] for high in (3.0, 4.0)]
        plain = jq.sweep(PAPER.replace(speed=jq.Steps([2], [1, 3])), {"speeds": speeds}, **asked)
        np.testing.assert_array_equal(found.cost, plain.cost)


@pytest.mark.parametrize("discipline", ["fifo", "shared"])
def test_a_malformed_configuration_disturbs_no_other(discipline):
    points = random_policies(0)
    asked = {"metrics": METRICS, "trace": random_trace(0), "discipline": discipline}
    good = jq.sweep(THREE_SPEEDS, points=points, **asked)
    points["speeds"][1, 0], points["edges"][2], points["wake_threshold"][3] = 0, [2, 1], np.nan
    found = jq.sweep(THREE_SPEEDS, points=points, **asked)
    assert list(found.status[:5]) == [0, 2, 2, 2, 0]
    assert np.isnan(found["late(2)"][1:4]).all()
    assert (found.cost[4:] == good.cost[4:]).all()


def test_a_store_is_resumed_only_with_its_own_trace(tmp_path):
    times, sizes = random_trace(0)
    asked = {"points": random_policies(0), "metrics": METRICS, "out": tmp_path / "a.zarr"}
    stored = jq.sweep(THREE_SPEEDS, trace=(times, sizes), **asked).load()
    assert stored.attrs["trace"].startswith("2500 jobs")
    assert stored.equals(jq.sweep(THREE_SPEEDS, trace=(times, sizes), **asked | {"out": None}))
    with pytest.raises(jq.ModelError, match="trace"):
        jq.sweep(THREE_SPEEDS, trace=(times, sizes), servers=2, **asked)
    sizes[-1] += 1
    with pytest.raises(jq.ModelError, match="trace"):
        jq.sweep(THREE_SPEEDS, trace=(times, sizes), **asked)


def test_the_kernel_can_be_sent_to_a_worker():
    plan = Plan.of(PAPER, {"r1": [1]}, None, METRICS)
    kernel = replay_kernel(plan, Recording.of(*random_trace(0)))[1]
    assert pickle.loads(pickle.dumps(kernel)).about == kernel.about


@pytest.mark.parametrize(
    "rules", [{}, {"discipline": "shared"}, {"control": "count"}], ids=["plain", "shared", "count"]
)
def test_jobs_dealt_to_several_servers(rules):
    points = random_policies(2) | {"wake_timer": np.arange(ROWS)}
    assert_as_replayed(THREE_SPEEDS, points, random_trace(2), servers=7, **rules)


def test_a_trace_of_several_runs_with_every_probe_in_the_last():
    times, sizes = random_trace(0, 40_000)
    assert_as_replayed(THREE_SPEEDS, {"wake_threshold": [0, 9]}, (times / 100, sizes / 10))


def test_a_few_metrics_are_what_they_are_among_all():
    asked = {"points": random_policies(0), "trace": random_trace(0)}
    every = jq.sweep(THREE_SPEEDS, metrics=METRICS, **asked)
    for name in ("mean_power", "mean_workload", "late(2)"):
        np.testing.assert_allclose(jq.sweep(THREE_SPEEDS, metrics=name, **asked)[name], every[name])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"grid": {"arrival_rate": [1, 2]}}, "arrival_rate has no effect in a replay"),
        ({"grid": {"job_scv": [1, 2]}}, "job_scv has no effect in a replay"),
        ({"metrics": ["workload_sf(1)"]}, "comes from the exact solver"),
        ({"metrics": ["late(-1)"]}, "zero or more"),
        ({"trace": None, "servers": 2}, "servers is for a replay"),
        ({"control": "guess"}, "control must be"),
        ({"trace": np.ones(5)}, "must be a pair"),
        ({"trace": ([0, 1], [1, -1])}, r"sizes\[1\] must be zero or more"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(jq.ModelError, match=message):
        jq.sweep(PAPER, **{"grid": {"r1": [1]}, "trace": ([0, 1], [1, 1])} | changes)

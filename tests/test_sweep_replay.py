import pickle

import numpy as np
import pytest

import jaxqueue as jq
from jaxqueue.batch.kernels.replay import replay_kernel
from jaxqueue.batch.plan import Plan
from jaxqueue.model.metrics import METRIC_NAMES
from jaxqueue.simulation.recording import Recording
from jaxqueue.simulation.replay import replayed
from jaxqueue.simulation.scan import Probes, scan
from jaxqueue.simulation.server import Server
from tests.models import PAPER, THREE_SPEEDS, Ramp

LIMITS = {"late(0)": 0, "late(2)": 2, "late(4.5)": 4.5, "late(3e3)": 3e3}
METRICS = [*METRIC_NAMES, *LIMITS]
ROWS = 12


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


def assert_as_replayed(model, points, trace):
    found = jq.sweep(model, points=points, metrics=METRICS, trace=trace)
    assert not found.status.any()
    for row in range(found.sizes["point"]):
        one = jq.replay(model.replace(**{name: v[row] for name, v in points.items()}), *trace)
        swept = [found[name].values[row] for name in METRICS]
        responses = one._response_times.ordered
        late = [np.mean(responses > limit) for limit in LIMITS.values()]
        np.testing.assert_allclose(swept, [*one.metrics[:-1], *late], rtol=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_random_policies(seed):
    assert_as_replayed(THREE_SPEEDS, random_policies(seed), random_trace(seed))


@pytest.mark.parametrize("seed", range(3))
def test_a_wake_time_and_a_sleep_delay(seed):
    rng = np.random.default_rng(seed)
    names = ("wake_time", "sleep_delay", "standby")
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
    for name in ("wake_threshold", "wake_time", "sleep_delay", "standby"):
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


def test_a_malformed_configuration_disturbs_no_other():
    points, trace = random_policies(0), random_trace(0)
    good = jq.sweep(THREE_SPEEDS, points=points, metrics=METRICS, trace=trace)
    points["speeds"][1, 0], points["edges"][2], points["wake_threshold"][3] = 0, [2, 1], np.nan
    found = jq.sweep(THREE_SPEEDS, points=points, metrics=METRICS, trace=trace)
    assert list(found.status[:5]) == [0, 2, 2, 2, 0]
    assert np.isnan(found["late(2)"][1:4]).all()
    assert (found.cost[4:] == good.cost[4:]).all()


def test_a_store_is_resumed_only_with_its_own_trace(tmp_path):
    times, sizes = random_trace(0)
    asked = {"points": random_policies(0), "metrics": METRICS, "out": tmp_path / "a.zarr"}
    stored = jq.sweep(THREE_SPEEDS, trace=(times, sizes), **asked).load()
    assert stored.attrs["trace"].startswith("2500 jobs")
    assert stored.equals(jq.sweep(THREE_SPEEDS, trace=(times, sizes), **asked | {"out": None}))
    sizes[-1] += 1
    with pytest.raises(jq.ModelError, match="trace"):
        jq.sweep(THREE_SPEEDS, trace=(times, sizes), **asked)


def test_the_kernel_can_be_sent_to_a_worker():
    kernel = replay_kernel(Plan.of(PAPER, {"r1": [1]}, None, METRICS), random_trace(0))[1]
    assert pickle.loads(pickle.dumps(kernel)).about == kernel.about


def test_jobs_dealt_to_several_servers():
    trace, policies = Recording.of(*random_trace(2), servers=7), random_policies(2)
    edges, speeds, thresholds = (column.T for column in policies.values())
    servers = Server.tabulated(edges, speeds, speeds**2, thresholds)
    sums, (late,) = scan(servers, trace.jobs(), [Probes.at(trace, 9.0)])
    for row in range(ROWS):
        one = replayed(THREE_SPEEDS.replace(**{n: v[row] for n, v in policies.items()}), trace)
        assert late[row] == np.sum(one._response_times.ordered > 9)
        assert sums.energy[row] == pytest.approx(one._sums.energy, rel=1e-9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"grid": {"arrival_rate": [1, 2]}}, "arrival_rate has no effect in a replay"),
        ({"grid": {"job_scv": [1, 2]}}, "job_scv has no effect in a replay"),
        ({"metrics": ["workload_sf(1)"]}, "comes from the exact solver"),
        ({"metrics": ["late(-1)"]}, "zero or more"),
        ({"trace": np.ones(5)}, "must be a pair"),
        ({"trace": ([0, 1], [1, -1])}, r"sizes\[1\] must be zero or more"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(jq.ModelError, match=message):
        jq.sweep(PAPER, **{"grid": {"r1": [1]}, "trace": ([0, 1], [1, 1])} | changes)

"""Expected values are closed forms, long simulations in data/, and `simulate`.

Compiling is most of the time, so the models have few shapes.
"""

import dataclasses
import json

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxqueue as jq
from jaxqueue.exact.response import search
from jaxqueue.exact.response_time import ResponseTime, _asked
from tests.fluid_models import BURSTS
from tests.models import COSTS, ROOT, THREE_SPEEDS, case_model

pytestmark = pytest.mark.slow
# From 300 million simulated jobs each: a value, then its standard error.
CASES = json.loads((ROOT / "tests/data/response_cases.json").read_text())
STANDBY = jq.Costs(0.1, 1.0, 0.6, 30.0, standby=1.5)
TRAP = jq.Model(1.0, jq.PhaseType.erlang(2, 1.0), jq.Steps([30, 70], [4, 0.5, 4]), 0.0, COSTS)


def mm1(load, speed=1.0):
    """Its exponential jobs have two phases, as the other models' jobs do."""
    jobs = jq.PhaseType([0.5, 0.5], -np.eye(2))
    return jq.Model(load * speed, jobs, jq.Steps([], [speed]), 0.0, COSTS)


def simulated_model(case):
    arrivals, wake_time = case["arrivals"], case["wake_time"]
    return case_model(case).replace(
        costs=STANDBY if case["sleep_delay"] else COSTS,
        arrivals=jq.MarkovArrivals(**arrivals) if len(arrivals["d0"]) > 1 else None,
        wake_time=jq.PhaseType(**wake_time) if wake_time else None,
        sleep_delay=case["sleep_delay"] or None,
    )


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_long_simulations(case):
    found, (mean, error) = jq.response_time(simulated_model(case)), case["mean_response_time"]
    assert abs(found.mean - mean) < 1e-4 * mean + 4 * error
    assert 0 < found.error <= 1e-4
    times, tails, errors = np.transpose(case["late"])
    assert np.all(abs(found.sf(times) - tails) < np.maximum(0.01 * tails, 1e-6) + 4 * errors)


@pytest.mark.parametrize("load", [1e-6, 0.5, 0.999])
@pytest.mark.parametrize("scv", [0.5, 100])
def test_pollaczek_khinchine(load, scv):
    model = mm1(load, speed=3.0).replace(job_scv=scv)
    expected = (1 + load * (1 + scv) / 2 / (1 - load)) / 3
    found = jq.response_time(model)
    assert abs(found.mean / expected - 1) <= found.error <= 1e-4


@pytest.mark.parametrize("threshold", [0.0, 1e-3, 3.0])
def test_sizes_that_are_many_orders_apart(threshold):
    """Half of the jobs bring next to no work, so the others are M/M/1's at half the rate."""
    jobs = jq.PhaseType([0.5, 0.5], np.diag([-1e8, -1.0]))
    model = mm1(0.5).replace(arrival_rate=1.0, jobs=jobs, wake_threshold=threshold)
    # A job waits for the workload that it finds, and first for the others to wake the server.
    workload = 1 + threshold**2 / 2 / (1 + threshold)
    large = (threshold + threshold**2 / 2) / (1 + threshold)
    small = (1 + 2 * threshold + threshold**2 / 2) / (1 + threshold) if threshold else 0.0
    expected = workload + 0.5 + 0.5 * (large + small) / 2 / 0.5
    assert jq.response_time(model).mean == pytest.approx(expected, rel=1e-4)


def test_a_threshold_of_thousands_of_jobs():
    """The workload's tail drops at once above it."""
    level = 3000.0
    waiting = (level + level**2 / 2) / (1 + level)
    expected = 2 + level**2 / 2 / (1 + level) + waiting
    found = jq.response_time(mm1(0.5).replace(wake_threshold=level))
    assert found.mean == pytest.approx(expected, rel=1e-4)


def test_many_phases_and_arrival_states():
    """The states all have one rate, so this is Pollaczek and Khinchine's queue again."""
    even = jq.MarkovArrivals.modulated([1, 1, 1], [[-1, 1, 0], [0, -2, 2], [3, 0, -3]])
    found = jq.response_time(mm1(0.5).replace(jobs=jq.PhaseType.erlang(10, 1.0), arrivals=even))
    assert found.mean == pytest.approx(1 + 0.5 * 1.1 / 2 / 0.5, rel=1e-4)


def test_mm1_with_an_exponential_wake_time():
    """The response time is that of M/M/1 plus a wake time."""
    found = jq.response_time(mm1(0.6).replace(wake_time=jq.PhaseType.exponential(4.0)))

    def sf(t):
        return (0.4 * np.exp(-0.25 * t) - 0.25 * np.exp(-0.4 * t)) / 0.15

    times, shares = np.array([[0.5, 6, 6.5], [7, 20, 40]]), [0.05, 0.5, 0.9, 0.999]
    assert found.mean == pytest.approx(6.5, rel=1e-4)
    assert found.sf(times) == pytest.approx(sf(times), rel=1e-3)
    assert found.cdf(6.0) == pytest.approx(1 - sf(6.0), rel=1e-3)
    expected = [optimize.brentq(lambda t, p=p: 1 - sf(t) - p, 0, 99) for p in shares]
    assert found.quantile(shares) == pytest.approx(expected, rel=1e-3)


def test_a_quantile_at_a_jump_in_the_density():
    """With next to no traffic a job takes G(size), whose density jumps at an edge."""
    model = THREE_SPEEDS.replace(arrival_rate=1e-7, wake_threshold=0, speeds=[0.5, 2.5, 4])
    sizes = np.array([1.0, 1.98, 2.0, 2.02])
    times = np.interp(sizes, [0, 1, 2, 6], [0, 2, 2.4, 3.4])
    shares = 1 - (1 + sizes) * np.exp(-sizes)
    assert jq.response_time(model).quantile(shares) == pytest.approx(times, rel=1e-3)


def test_short_times_beside_long_ones():
    times = np.array([1e-9, 1e-6, 1e-4, 1e-3, 0.01, 1, 20])
    assert jq.response_time(mm1(0.5)).sf(times) == pytest.approx(np.exp(-times / 2), rel=1e-3)


def test_times_that_fail_together_are_tried_alone(monkeypatch):
    ask = ResponseTime._ask

    def only_alone(self, method, what, times):
        if np.ptp(times) or times[0] == 1.3:
            raise jq.ModelError(what)
        return ask(self, method, what, times)

    monkeypatch.setattr(ResponseTime, "_ask", only_alone)
    found, times = jq.response_time(mm1(0.5)), np.array([1.2, 1.0, 1.1])
    assert found.sf(times) == pytest.approx(np.exp(-times / 2), rel=1e-3)
    with pytest.raises(jq.ModelError, match=r"> 1\.3"):
        found.sf([1.0, 1.3])


@pytest.mark.parametrize("digits", [7, 9, 10])
def test_far_quantiles(digits):
    found = jq.response_time(mm1(0.5)).quantile(1 - 10.0**-digits)
    assert found == pytest.approx(2 * digits * np.log(10), rel=1e-3)


def test_a_quantile_that_rounding_hides_is_withheld():
    with pytest.raises(jq.ModelError, match="rounding hides"):
        jq.response_time(mm1(0.5)).quantile(1 - 1e-14)


def test_a_workload_that_lives_beyond_a_fast_stretch():
    """No run is long enough to get there, so the replay starts there."""
    model = TRAP.replace(edges=[30, 70])
    times = np.cumsum(np.append(0.0, np.random.default_rng(0).exponential(size=200_000)))
    sizes = np.append(70.0, np.random.default_rng(1).gamma(2, 0.5, size=200_000))
    expected = jq.replay(model, times, sizes).mean_response_time
    assert jq.response_time(model).mean == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("edges", [[10, 20], [15, 25], [15, 22], [30, 70], [300, 700]])
def test_the_first_grids_do_not_miss_a_slow_band(x64, edges):
    """Coarse grids agree with each other that the band is empty."""
    found = jq.response_time(TRAP.replace(edges=edges))
    first = _asked(found._model, found._survey, method="mean", sizes=found._sizes.forms[0])
    assert np.isnan(first.value)
    assert first.is_open


def test_a_hessian_is_refused_with_the_reason(x64):
    def mean(rate):
        return jq.response_time(THREE_SPEEDS.replace(arrival_rate=rate)).mean

    with pytest.raises(jq.ModelError, match="only first derivatives"):
        jax.eval_shape(jax.hessian(mean), 1.0)


def test_the_ends_and_the_units():
    found = jq.response_time(THREE_SPEEDS)
    assert found.sf([-1, 0, 1e-300, 1e300, np.inf]) == pytest.approx([1, 1, 1, 0, 0], abs=1e-4)
    assert found.quantile([0, 1]).tolist() == [0, np.inf]
    assert found.sf([]).shape == (0,)
    second, bit = 1e-6, 1e9
    steps = jq.Steps(THREE_SPEEDS.speed.edges * bit, THREE_SPEEDS.speed.speeds * bit / second)
    scaled = THREE_SPEEDS.replace(
        arrival_rate=1 / second, job_mean=2 * bit, speed=steps, wake_threshold=2 * bit
    )
    assert jq.response_time(scaled).mean == pytest.approx(found.mean * second, rel=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_random_models_agree_with_simulate(seed):
    rng = np.random.default_rng(seed)
    speeds = np.append(rng.uniform(0.5, 3, 3), rng.uniform(1.5, 3))
    jobs = jq.PhaseType.from_moments(1.0, rng.uniform(0.5, 4))
    model = jq.Model(1.0, jobs, jq.Steps(np.cumsum(rng.uniform(0.2, 3, 3)), speeds), seed, COSTS)
    if seed % 2:
        wake_time = jq.PhaseType.exponential(rng.uniform(0.2, 2))
        model = model.replace(
            costs=STANDBY, arrivals=BURSTS, wake_time=wake_time, sleep_delay=rng.uniform(0, 2)
        )
    found, run = jq.response_time(model), jq.simulate(model, 2e6, seed)
    assert abs(found.mean - run.mean_response_time) < 4 * run.mean_response_time_error
    for p in (0.5, 0.9):
        assert found.sf(run.response_time_quantile(p)) == pytest.approx(1 - p, rel=0.04)


@pytest.mark.parametrize("name", ["mean", "quantile"])
def test_gradients_agree_with_differences(x64, name):
    def metric(v):
        changes = {"arrival_rate": v[0], "wake_threshold": v[1], "edges": v[2:4], "speeds": v[4:7]}
        found = jq.response_time(THREE_SPEEDS.replace(job_mean=v[7], **changes))
        return found.mean if name == "mean" else found.quantile(v[8])

    at = np.array([1.0, 3.0, 1.0, 2.0, 1.5, 2.5, 4.0, 2.0, 0.9])
    differences = [(metric(at + h) - metric(at - h)) / 2e-3 for h in 1e-3 * np.eye(len(at))]
    assert jax.grad(metric)(at) == pytest.approx(differences, rel=1e-3, abs=1e-5)


def test_under_vmap_a_row_without_an_answer_is_nan(x64):
    def mean(rate):
        return jq.response_time(mm1(0.5).replace(arrival_rate=rate)).mean

    found = jax.jit(jax.vmap(mean))(np.array([0.5, 1.5, -1.0, 0.9]))
    np.testing.assert_allclose(found, [2, np.nan, np.nan, 10], rtol=1e-4)


def test_rows_side_by_side_agree_with_rows_in_turn(x64, monkeypatch):
    """A GPU's way. The rows need different windows, and there is room for only three at once."""
    monkeypatch.setattr(search, "_ROOM", 3 * 8 * search.FIRST_SPLIT**2)
    rates = [0.2, 0.5, 1.0, 1.4, 1.8]
    rows = [jq.response_time(THREE_SPEEDS.replace(arrival_rate=rate)) for rate in rates]
    sizes = dataclasses.replace(rows[0]._sizes.forms[0], side_by_side=True)
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *rows)
    batch._survey.status[1] = jq.Status.UNSTABLE

    found = jax.jit(jax.vmap(lambda row: sizes.quantile(row._model, row._survey, 0.9).value))(batch)
    expected = [row.quantile(0.9) for row in rows]
    expected[1] = np.nan
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_a_sweep():
    """M/M/1 has an exponential response time."""
    names = ["mean_response_time", "late(3)", "workload_sf(1)", "response_time_quantile(0.99)"]
    result = jq.sweep(mm1(0.5), {"arrival_rate": [0.2, 0.8, 1.2]}, metrics=names)
    slack = np.array([0.8, 0.2, np.nan])
    expected = 1 / slack, np.exp(-3 * slack), (1 - slack) * np.exp(-slack), np.log(100) / slack
    for name, values in zip(names, expected, strict=True):
        np.testing.assert_allclose(result[name], values, rtol=1e-4)
    assert result.status.values.tolist() == [0, 0, jq.Status.UNSTABLE]


def test_scales_that_are_too_far_apart_are_flagged():
    model = THREE_SPEEDS.replace(edges=[1, 1e6], speeds=[0.5, 1, 4])
    with pytest.raises(jq.ModelError, match=r"too far apart.*simulate"):
        _ = jq.response_time(model).mean
    result = jq.sweep(model, {"edges": [[1, 2], [1, 1e6]]}, metrics=["mean_response_time"])
    assert result.status.values.tolist() == [jq.Status.OK, jq.Status.OUT_OF_RANGE]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jq.response_time(mm1(1.0)), "unstable"),
        (lambda: jq.response_time(mm1(0.5).replace(job_scv=1 / 200)), "allow 128"),
        (lambda: jq.response_time(mm1(0.5)).quantile(99), "p must be"),
        (lambda: jq.response_time(mm1(0.5)).sf(np.nan), "t must be a number"),
        (lambda: jq.response_time(COSTS), "must be a Model"),
        (lambda: jq.sweep(mm1(0.5), metrics="response_time_quantile(99)"), "from 0 up to"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jq.ModelError, match=message):
        call()


def test_the_picture():
    t, tail = jq.plot(jq.response_time(mm1(0.5))).axes[1].get_lines()[0].get_data()
    assert tail == pytest.approx(np.exp(-t / 2), rel=1e-3)
    assert tail[-1] == pytest.approx(1e-3, rel=0.01)


def test_the_command(cli):
    jq.save_study(mm1(0.5), "solved.toml")
    found = json.loads(cli("evaluate", "solved.toml", "--quantile", 0.9, "--json")[1])
    assert found["mean_response_time"] == pytest.approx(2, rel=1e-4)
    assert found["response_time_quantiles"] == {"0.9": pytest.approx(2 * np.log(10), rel=1e-3)}
    code, out, err = cli("evaluate", "solved.toml", "--quantile", 1 - 1e-12)
    assert (code, "workload quantile" in out, "response time quantile" in out) == (0, True, False)
    assert "rounding hides" in err

import dataclasses
import warnings

import jax
import numpy as np
import pytest
from scipy import stats

import jaxqueue as jq
from jaxqueue.model.metrics import METRIC_NAMES
from jaxqueue.simulation.intervals import State
from jaxqueue.simulation.path import random_trace
from jaxqueue.simulation.quantiles import Histogram, count_into, no_counts
from jaxqueue.simulation.sampling import Bursts, Law, Traffic
from jaxqueue.simulation.server import Server
from jaxqueue.simulation.simulate import REPLICATIONS, advance, simulate
from tests.models import CASES, COSTS, PAPER, THREE_SPEEDS, case_model, mm1, random_model

pytestmark = [pytest.mark.slow, pytest.mark.optimised]

TABLE = jq.Costs(0.1, jq.PowerTable([1, 3, 5], [2, 3, 11]), 0.6, 30.0)
BURSTS = jq.MarkovArrivals.modulated([0.4, 3.0], [[-0.1, 0.1], [0.4, -0.4]])


def scores(estimates, exact):
    """How many standard errors each metric is from its exact value."""
    pairs = zip(METRIC_NAMES, estimates.metrics, estimates.standard_errors, strict=False)
    return np.array([(value - getattr(exact, name)) / error for name, value, error in pairs])


@pytest.mark.parametrize(
    ("model", "arrivals"),
    [
        (PAPER, 100_000),
        (THREE_SPEEDS.replace(costs=TABLE, jobs=jq.PhaseType.from_moments(2.0, 4.0)), 50_000),
        (random_model(1, phases=2), 50_000),
    ],
    ids=["paper", "variable jobs and a power table", "dense generator"],
)
def test_intervals_cover_the_exact_values(model, arrivals):
    exact, seeds = jq.evaluate(model), 40
    found = np.array([scores(simulate(model, arrivals, seed), exact) for seed in range(seeds)])
    covered = np.sum(np.abs(found) < 1.96, axis=0)
    assert covered.min() >= stats.binom.ppf(0.001, seeds, 0.95)
    # The errors are not too wide either, and there is no bias.
    assert np.all(np.abs(found.std(axis=0) - 1) < 4 / np.sqrt(2 * seeds))
    assert np.all(np.abs(found.mean(axis=0)) < 4 / np.sqrt(seeds))


@pytest.mark.filterwarnings("ignore:Too few")
def test_short_replications_have_no_warm_up_bias():
    # Each replication's share is 10 jobs, and the server does not wake before about 50.
    model = mm1(0.5, threshold=50.0)
    mean = np.mean([simulate(model, 320, seed).metrics.mean_workload for seed in range(40)])
    # The M/M/1 workload, 1, plus the mean workload while asleep.
    assert mean == pytest.approx(1 + 50**2 / 2 / 51, rel=0.01)


def test_response_times_of_mm1_are_exponential():
    found, rate = simulate(mm1(0.5, speed=2.0)), 2.0 - 1.0
    assert abs(found.mean_response_time - 1 / rate) < 4 * found.mean_response_time_error < 0.02
    p = np.array([[0.01, 0.1, 0.5], [0.9, 0.99, 0.999]])
    np.testing.assert_allclose(found.response_time_quantile(p), -np.log1p(-p) / rate, rtol=0.04)
    assert found.response_time_quantile(0.5) == pytest.approx(np.log(2), rel=0.01)


def test_response_times_with_thousands_of_jobs_waiting():
    # A job waits for the wake-up if there is to be one, and then for the work that it found.
    level, load = 5000.0, 0.5
    with pytest.warns(UserWarning, match="Too few cycles"):
        found = simulate(mm1(load, threshold=level), 300_000)
    workload = load / (1 - load) + level**2 / 2 / (level + 1)
    until_waking = (1 - load) * (level + level**2 / 2) / (level + 1) / load
    assert found.mean_response_time == pytest.approx(workload + 1 + until_waking, rel=0.01)


def test_a_model_that_never_empties_warns_and_drops_its_warm_up():
    model = PAPER.replace(speed=jq.Steps([1000.0], [1.0, 4.0]))
    with pytest.warns(UserWarning, match="32 of 32 replications"):
        found = simulate(model, 100_000)
    # Two laws with tails of a few jobs' length meet at the edge.
    assert found.metrics.mean_workload == pytest.approx(jq.evaluate(model).mean_workload, abs=0.1)
    assert found.mean_response_time == pytest.approx(1000 / 2, rel=0.01)
    assert found.cycles == 0
    assert 0 < found.standard_errors.mean_workload < 0.05
    assert np.isnan([found.metrics.mean_active_period, found.standard_errors.p_empty]).all()


def test_a_server_that_never_wakes_has_no_response_times_or_errors():
    with pytest.warns(UserWarning, match="Too few cycles"):
        found = simulate(mm1(0.5, threshold=1e9), 10)
    assert np.isnan([found.mean_response_time, found.response_time_quantile(0.5)]).all()
    assert np.isnan(found.standard_errors[:-1]).all()


def test_many_short_cycles_do_not_hide_a_few_long_ones():
    with pytest.warns(UserWarning, match="Too few cycles"):
        assert simulate(mm1(0.95), 50_000).cycles > 1000


def test_jobs_too_rare_to_be_seen_get_a_warning():
    jobs = jq.PhaseType.hyperexponential([1 - 1e-9, 1e-9], [1.0, 1e6])
    with pytest.warns(UserWarning, match="Too few large jobs"):
        simulate(mm1(0.5).replace(jobs=jobs), 50_000)


@pytest.mark.parametrize("case", CASES, ids=range(len(CASES)))
def test_the_table_of_sizes_keeps_the_moments(case):
    law, rates = Law.of(case_model(case).jobs), -np.array(case["generator"])
    size, chances = law.value[: law.rows], np.diff(law.cdf[: law.rows])
    low, high = size[:-1], size[1:]
    remaining = np.linalg.solve(rates, np.ones(len(rates)))
    exact = (
        np.array(case["initial"]) @ np.array([remaining, 2 * np.linalg.solve(rates, remaining)]).T
    )
    found = chances @ (low + high) / 2, chances @ (low**2 + low * high + high**2) / 3
    np.testing.assert_allclose(found, exact, rtol=1e-6)


def test_sizes_from_a_generator_with_a_fast_cycle():
    # A billion jumps for each job, half the time in a phase that ends it at rate two.
    jobs = jq.PhaseType([1, 0], [[-1e9, 1e9], [1e9, -1e9 - 2]])
    times, sizes = random_trace(PAPER.replace(jobs=jobs, arrival_rate=4.0), 20_000, seed=1)
    assert stats.kstest(sizes, "expon").pvalue > 0.01
    assert stats.kstest(4 * np.diff(times), "expon").pvalue > 0.01


@pytest.mark.parametrize("states", [1, 3, 8])
def test_the_table_of_gaps_keeps_the_moments(states):
    rng = np.random.default_rng(states)
    d0, d1 = 10 ** rng.uniform(-3, 3, (2, states, states))
    d1[1:2] = 0
    d0 -= np.diag((d0 + d1).sum(axis=1))
    arrivals, until = jq.MarkovArrivals(d0, d1), np.linalg.inv(-d0)
    moves, gaps = Bursts.of(arrivals, arrivals.rate)
    np.testing.assert_allclose(moves, until @ d1, rtol=1e-7)
    gap, cdf = (column[: gaps.rows].reshape(states, states, -1) for column in gaps[1:])
    means = (np.diff(cdf) * (gap[..., 1:] + gap[..., :-1]) / 2).sum(axis=2)
    np.testing.assert_allclose(means * moves, until @ until @ d1, rtol=1e-4)


def test_a_server_that_never_sleeps_still_has_cycles():
    found = simulate(mm1(0.5, threshold=9.0).replace(sleep_delay=1e9, standby=2.0), 50_000)
    assert abs(found.metrics.mean_workload - 1) < 4 * found.standard_errors.mean_workload < 0.2
    assert abs(found.metrics.mean_power - 1.5) < 4 * found.standard_errors.mean_power < 0.02
    assert found.metrics.wake_rate == 0


def test_a_state_too_rare_to_be_seen_gets_a_warning():
    slow = jq.MarkovArrivals.modulated([0.5, 1.5], [[-1e-8, 1e-8], [1e-8, -1e-8]])
    with pytest.warns(UserWarning, match="Too few bursts"):
        simulate(mm1(0.5).replace(arrivals=slow), 50_000)


def test_units_do_not_matter():
    work, time = 1e-6, 1e-15
    scaled = THREE_SPEEDS.replace(
        arrival_rate=1 / time,
        jobs=jq.PhaseType.erlang(2, 2 * work),
        speed=jq.Steps(np.array([1, 2]) * work, np.array([1.5, 2.5, 4]) * work / time),
        wake_threshold=2 * work,
    )
    plain, found = simulate(THREE_SPEEDS, 50_000), simulate(scaled, 50_000)
    assert found.metrics.mean_workload / work == pytest.approx(plain.metrics.mean_workload, 1e-9)
    assert found.mean_response_time / time == pytest.approx(plain.mean_response_time, 1e-9)
    quantile = plain.response_time_quantile(0.9)
    assert found.response_time_quantile(0.9) / time == pytest.approx(quantile, 2 / 256)


def test_a_curve_of_the_users_own():
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Doubling:
        slow: float

        def steps(self):
            return jq.Steps([1.0], self.slow * jax.numpy.array([1.0, 2.0]))

    own, plain = PAPER.replace(speed=Doubling(2.1)), PAPER.replace(speed=jq.Steps([1], [2.1, 4.2]))
    assert simulate(own, 50_000).metrics == simulate(plain, 50_000).metrics


def test_a_seed_repeats_in_float64_whatever_the_setting():
    first = simulate(THREE_SPEEDS, 50_000, seed=7)
    assert not jax.config.jax_enable_x64
    with jax.enable_x64(True):
        assert simulate(THREE_SPEEDS, 50_000, seed=7).metrics == first.metrics
    assert simulate(THREE_SPEEDS, 50_000, seed=7 + 2**32).metrics != first.metrics
    assert type(first.metrics.cost) is np.float64
    assert first.metrics.status is jq.Status.OK
    assert 50_000 <= first.arrivals < 51_000
    assert "mean_response_time" in repr(first)


def test_free_power_is_exactly_zero():
    found = simulate(THREE_SPEEDS.replace(active=0, idle=0, switching=0), 50_000)
    assert found.metrics.mean_power == found.standard_errors.mean_power == 0


def test_one_program_serves_every_length_and_model():
    simulate(THREE_SPEEDS, 50_000)
    compiled = len(advance._calls)
    simulate(random_model(1, phases=2), 150_000, seed=3)
    assert len(advance._calls) == compiled


def test_the_kernel_lowers_for_cuda(x64):
    model = PAPER.replace(arrivals=BURSTS, wake_time=jq.PhaseType.erlang(2, 1.0))
    zeros = np.zeros(REPLICATIONS)
    states = State(zeros, zeros > 0, zeros), np.zeros(REPLICATIONS, np.int32)
    arguments = Server.of(model), Traffic.of(model), states, np.int64(0), 0
    exported = jax.export.export(jax.jit(advance), platforms=["cuda"])(*arguments)
    assert exported.platforms == ("cuda",)
    assert "callback" not in exported.mlir_module()


def test_a_timer_alone_is_a_set_up_time():
    # M/M/1 that starts a time d after its first job: the mean wait grows by (2d + λd²) / 2(1 + λd).
    model = mm1(0.5, threshold=1e9).replace(wake_timer=3.0, wake_time=1.0, waking=9.0)
    found, rate, d, costs = simulate(model), 0.5, 4.0, model.costs
    mean = 2 + (2 * d + rate * d**2) / (2 + 2 * rate * d)
    assert abs(found.mean_response_time - mean) < 4 * found.mean_response_time_error < 0.05
    wakings = 0.5 / (1 / rate + d)
    power = 0.5 * costs.power(1.0) + wakings * (costs.switching + 9.0 + costs.idle * (1 / rate + 3))
    assert abs(found.metrics.mean_power - power) < 4 * found.standard_errors.mean_power < 0.05


def test_the_histogram_keeps_its_stated_resolution():
    values, counts = np.random.default_rng(0).lognormal(0, 20, 1001), no_counts()
    count_into(counts, values)
    p = np.linspace(0, 1, 38)
    exact = np.quantile(values, p, method="inverted_cdf")
    np.testing.assert_allclose(Histogram.of(counts).quantile(p), exact, rtol=1 / 256)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((mm1(1.0),), "unstable.*top speed above 1"),
        ((PAPER, 0), "arrivals must be a whole number"),
        ((PAPER, 10.5), "arrivals must be a whole number"),
        ((PAPER, np.inf), "arrivals must be a whole number"),
        ((PAPER, 10, -1), "seed must be a whole number"),
        ((PAPER, 10, "one"), "seed must be one number"),
        ((COSTS,), "model must be a Model"),
        ((PAPER.replace(speed=jq.Steps([1.0], [1e-20, 4.0])),), "Raise the lowest speeds"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(jq.ModelError, match=message):
        simulate(*arguments)


def test_a_traced_model_is_refused(x64):
    with pytest.raises(jq.ModelError, match="outside jit"):
        jax.jit(simulate)(PAPER)


@pytest.mark.parametrize("p", [-0.1, 99, np.nan, [0.5, 1.5]])
def test_a_probability_out_of_range(p):
    with warnings.catch_warnings(action="ignore"):
        found = simulate(mm1(0.5), 10)
    with pytest.raises(jq.ModelError, match="from 0 to 1"):
        found.response_time_quantile(p)

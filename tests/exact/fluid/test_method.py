"""The fluid solver's sizes, and the numerical base under it."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

from jaxqueue.exact.fluid.method import Fluid
from jaxqueue.numerics.elimination import occupation, stationary
from jaxqueue.numerics.loops import repeat
from tests.fluid_models import BURSTS, BURSTY
from tests.models import mm1
from tests.oracles import spectral


@pytest.mark.parametrize("size", [1, 2, 3, 6])
def test_elimination_keeps_every_digit_of_a_stiff_chain(size, x64):
    rng = np.random.default_rng(size)
    jumps, exits = 10 ** rng.uniform(-9, 9, (size, size)), 10 ** rng.uniform(-20, -5, size)
    with mp.workdps(80):
        moves = mp.matrix(jumps)
        leaving = mp.diag(moves * mp.ones(size, 1)) - moves
        times = np.array(mp.inverse(leaving + mp.diag(exits)).tolist(), float)
        shares = np.array((mp.inverse(leaving + mp.eye(size) / 10**40) / 10**40).tolist(), float)[0]
    for run in (lambda function: function, jax.jit):
        assert run(occupation)(jumps, exits) == pytest.approx(times, rel=1e-14, abs=0)
        assert run(stationary)(jumps) == pytest.approx(shares, rel=1e-14, abs=0)
    batch = occupation(jumps[..., None], np.column_stack([exits, 2 * exits]))
    assert batch[..., 0] == pytest.approx(times, rel=1e-14, abs=0)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_elimination_has_derivatives_when_the_chain_hardly_ever_exits(size, x64):
    # Every state exits at one rate, so the chain lasts for its reciprocal.
    def log_time(log_rate):
        return jnp.log(
            occupation(np.ones((size, size)), jnp.exp(log_rate) * np.ones(size))[0].sum()
        )

    for mode in (jax.grad, jax.jacfwd):
        assert mode(log_time)(-500.0) == pytest.approx(-1, rel=1e-12)


@pytest.mark.parametrize("count", [0, 3, 37, 100])
def test_a_loop_of_unknown_length_has_derivatives_in_both_modes(count, x64):
    def power(x):
        return repeat(jnp.multiply, jnp.asarray(count), jnp.ones(()), x)

    for mode in (jax.grad, jax.jacfwd):
        expected = count * (count - 1) * 1.01 ** (count - 2)
        assert mode(jax.grad(power))(1.01) == pytest.approx(expected, rel=1e-12)


def test_the_blocks_follow_the_values_that_rows_may_take():
    short, long = (Fluid.of(BURSTY.replace(wake_time=time)) for time in (0.1, 20.0))
    assert short.blocks < long.blocks
    fitted = Fluid.of(BURSTY, {"wake_time": np.array([0.1, np.nan, 20.0, -1.0])}).blocks
    assert long.blocks / 2 < fitted <= long.blocks
    smooth = BURSTY.replace(d0=np.array([[-2.0, 1], [1, -2]]), d1=np.eye(2), wake_time=20.0)
    patterns = {name: np.array([np.eye(2), getattr(BURSTS, name)]) for name in ("d0", "d1")}
    assert Fluid.of(smooth).blocks < Fluid.of(smooth, patterns).blocks == fitted


def test_a_long_traced_wake_time_needs_max_wake_arrivals(x64):
    model = mm1(0.3)

    def mean_workload(wake_time, most):
        traced = model.replace(wake_time=wake_time)
        method = Fluid.of(traced, max_wake_arrivals=most)
        found = method.solve(traced, method.screen(traced), jnp.zeros(0)).averages
        return jnp.where(found.status == 0, found.mean_workload, jnp.nan)

    # That of M/M/1, and the mean work that is present while the server is inactive.
    expected = 0.3 / 0.7 + (200 + 0.3 * 200**2 / 2) / (1 / 0.3 + 200)
    assert jax.jit(mean_workload, static_argnums=1)(200.0, 150) == pytest.approx(expected, 1e-11)
    too_small = Fluid.of(model.replace(wake_time=1.0))
    assert "max_wake_arrivals=1" in too_small.explain(model.replace(wake_time=200.0))


def test_one_pass_serves_a_threshold_as_solving_does(x64):
    method, levels = Fluid.of(BURSTY), jnp.array([1.6, 9.0])

    @jax.jit
    def both(model):
        status = method.screen(model)
        done = method.one_pass(model, status, levels)
        return method.solve(model, status, levels), method.after_pass(model, done, levels, 1.6)

    expected, tails = spectral.solve(BURSTY, [1.6, 9.0])
    for found in both(BURSTY):
        assert found.averages.mean_workload == pytest.approx(expected["mean_workload"], rel=1e-11)
        assert np.asarray(found.sf) == pytest.approx(tails, rel=1e-11)

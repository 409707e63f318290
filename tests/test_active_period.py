import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxqueue as jq
from benchmarks import printed
from tests.models import THREE_SPEEDS, mm1, random_model


def mm1_transform(load, s):
    """The busy period of M/M/1, in the form that does not cancel."""
    total = 1 + load + s
    return 2 / (total + np.sqrt(total**2 - 4 * load))


@given(st.integers(0, 10**6), st.integers(0, 4), st.floats(0.01, 3))
def test_lemma_4_2_and_equation_4_15(seed, edges, s):
    model = random_model(seed, phases=1, edges=edges)
    expected = printed.exponential_transform(model, s)
    assert jq.active_period(model).lst(s) == pytest.approx(expected, rel=1e-9, abs=0)


def test_known_answers_for_erlang_jobs():
    found = jq.active_period(THREE_SPEEDS)
    expected = [1, 0.7263032052784923, 0.1139584810965148]
    assert found.lst([0, 0.1, 1]) == pytest.approx(expected, rel=1e-12)
    assert found.moment(1) == pytest.approx(3.541394202928764, rel=1e-12)
    assert found.moment(2) == pytest.approx(21.0507096732, rel=1e-10)


def test_large_s_and_wide_steps():
    model, s = mm1(0.6).replace(speed=jq.Steps([1e3, 1e6], [1, 1, 1])), np.logspace(-8, 12, 11)
    assert jq.active_period(model).lst(s) == pytest.approx(mm1_transform(0.6, s), rel=1e-9, abs=0)
    assert jq.active_period(model).moment(3) == pytest.approx(6 * 1.6 / 0.4**5, rel=1e-9)


def test_time_in_step_is_equation_5_2():
    _, times, _, _ = printed.solve(THREE_SPEEDS.replace(wake_threshold=1.4))
    found = jq.active_period(THREE_SPEEDS.replace(wake_threshold=1.4)).time_in_step
    assert found == pytest.approx([times[0], times[1] + times[2], times[3]], rel=1e-12)


def test_the_transforms_slope_is_minus_the_mean(x64):
    assert jax.jacfwd(jq.active_period(mm1(0.6)).lst)(0.0) == pytest.approx(-1 / 0.4, rel=1e-10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jq.active_period(mm1(1.0)), "unstable"),
        (lambda: jq.active_period(mm1(0.5)).lst(-0.1), "s must be zero or more"),
        (lambda: jq.active_period(mm1(0.5)).moment(-1), "order n must be a whole number"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jq.ModelError, match=message):
        call()

"""One problem from the adjoint to its optimum, small enough for `scripts/test --quick`."""

import jax
import pytest

import jaxqueue as jq
from tests.tuning.test_tune import ONE_SPEED, THREE, least, one_speed_cost


def test_the_adjoint_gives_the_derivative_of_the_closed_form(x64):
    def cost(level):
        return jq.evaluate(THREE.replace(speeds=[2, 2, 2], wake_threshold=level)).cost

    assert jax.grad(cost)(3.0) == pytest.approx(float(jax.grad(one_speed_cost)(3.0)), rel=1e-11)


def test_tune_follows_it_to_the_optimum():
    found = jq.tune(THREE, ONE_SPEED)
    assert found.converged
    assert found.objective == pytest.approx(least(one_speed_cost).fun, rel=1e-10)

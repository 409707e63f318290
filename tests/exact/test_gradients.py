"""Derivatives, against finite differences of the printed formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqueue as jq
from jaxqueue.model.model import parameters
from tests.models import PAPER, mm1, random_model
from tests.oracles import printed

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]
MODEL = random_model(4, phases=2, edges=3)
gradient = jax.jit(jax.grad(lambda model: jq.evaluate(model).cost))


def slope(model, name, direction=1.0, h=1e-3, metric="cost"):
    def at(t):
        moved = parameters(model)[name] + t * h * direction
        return printed.metrics(model.replace(**{name: moved}))[metric]

    return (8 * (at(1) - at(-1)) - (at(2) - at(-2))) / (12 * h)


@pytest.mark.parametrize("seed", [4, 5, 6])
def test_reverse_mode_in_every_parameter(seed):
    model, rng = random_model(seed, phases=2, edges=3), np.random.default_rng(seed)
    for name, found in parameters(gradient(model)).items():
        direction = 0.1 * rng.uniform(0.5, 1, np.shape(found))
        direction = np.array([0.1, -0.1]) if name == "initial" else direction
        assert np.sum(found * direction) == pytest.approx(slope(model, name, direction), rel=1e-7)


def one_sided(model, name, direction, h=2e-4):
    """For where the second derivative jumps."""
    start = parameters(model)[name]
    at = [printed.metrics(model.replace(**{name: start + k * h * direction})) for k in range(4)]
    return np.dot([-11, 18, -9, 2], [found["cost"] for found in at]) / (6 * h)


@pytest.mark.parametrize("side", [1, -1])
def test_a_threshold_exactly_on_an_edge(side):
    model, edge = MODEL.replace(wake_threshold=MODEL.speed.edges[1]), side * np.eye(3)[1]
    found = gradient(model)
    assert side * found.wake_threshold == pytest.approx(
        one_sided(model, "wake_threshold", side), rel=1e-7
    )
    assert edge @ found.speed.edges == pytest.approx(one_sided(model, "edges", edge), rel=1e-7)


def test_threshold_zero():
    model = MODEL.replace(wake_threshold=0.0)
    found = gradient(model)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))
    assert found.wake_threshold == pytest.approx(one_sided(model, "wake_threshold", 1), rel=1e-7)


def test_forward_mode_on_the_papers_curve():
    values = {"alpha": 1.2, "r1": 0.1, "r0": 1.0, "wake_threshold": 3.75}
    found = jax.jit(jax.jacfwd(lambda v: jq.evaluate(PAPER.replace(**v)).mean_workload))(values)
    for name in values:
        expected = slope(PAPER.replace(**values), name, h=2e-4, metric="mean_workload")
        assert found[name] == pytest.approx(expected, rel=1e-7)


def test_hessian():
    def cost(level):
        return jq.evaluate(MODEL.replace(wake_threshold=level)).cost

    at = [
        printed.metrics(MODEL.replace(wake_threshold=0.5 + k / 200))["cost"] for k in range(-2, 3)
    ]
    expected = np.dot([-1, 16, -30, 16, -1], at) * 200**2 / 12
    assert jax.jit(jax.hessian(cost))(0.5) == pytest.approx(expected, rel=1e-7)


def test_bad_rows_disturb_no_value_and_no_gradient():
    rates = MODEL.arrival_rate * np.array([1.0, 50.0, -1.0, np.nan, 0.5])

    def total(speeds, rates):
        found = jax.vmap(lambda r: jq.evaluate(MODEL.replace(speeds=speeds, arrival_rate=r)))(rates)
        return jnp.sum(jnp.where(found.status == 0, found.cost, 0)), found

    (shared, own), found = jax.jit(jax.grad(total, (0, 1), has_aux=True))(MODEL.speed.speeds, rates)
    assert found.status.tolist() == [0, jq.Status.UNSTABLE, jq.Status.INVALID, jq.Status.INVALID, 0]
    good = [MODEL.replace(arrival_rate=rate) for rate in rates[[0, 4]]]
    assert found.cost[::4].tolist() == pytest.approx(
        [printed.metrics(m)["cost"] for m in good], rel=1e-12
    )
    assert shared.sum() == pytest.approx(sum(slope(m, "speeds") for m in good), rel=1e-7)
    expected = [
        slope(good[0], "arrival_rate", h=2e-4),
        0,
        0,
        0,
        slope(good[1], "arrival_rate", h=2e-4),
    ]
    assert own.tolist() == pytest.approx(expected, rel=1e-7)


def differences(function, x, h, order):
    """Central differences on nine points."""
    steps = np.arange(-4, 5)
    weights = np.linalg.solve(np.vander(steps, increasing=True).T, np.eye(9)[order])
    return weights @ [function(x + k * h) for k in steps] * np.prod(range(1, order + 1)) / h**order


def test_reverse_mode_twice_and_forward_mode_on_that():
    model = random_model(7, phases=2, edges=1)

    def changed(x):
        return model.replace(
            edges=model.speed.edges * x,
            arrival_rate=model.arrival_rate / x,
            wake_threshold=0.05 * x,
        )

    def derivatives(x):
        return jax.jvp(jax.grad(jax.grad(lambda x: jq.evaluate(changed(x)).cost)), (x,), (1.0,))

    for order, found in enumerate(jax.jit(derivatives)(1.2), 2):
        expected = differences(lambda x: printed.metrics(changed(x))["cost"], 1.2, 5e-3, order)
        assert found == pytest.approx(expected, rel=1e-6)


def test_two_derivatives_of_a_quantile():
    def level(r1):
        return jq.workload(PAPER.replace(r1=r1, cap=3.0)).quantile(0.99)

    found = jax.jit(lambda r1: jax.jvp(jax.grad(level), (r1,), (1.0,)))(1.0)
    for order, derivative in enumerate(found, 1):
        assert derivative == pytest.approx(differences(level, 1.0, 1e-2, order), rel=1e-7)


@pytest.mark.parametrize("sleep_delay", [None, 0.0], ids=["paper", "beyond"])
def test_reverse_mode_twice_on_a_moment(sleep_delay):
    # M/M/1 at speed one has E[Z²] = 2λ / (1 - λ)².
    def moment(rate):
        return jq.workload(mm1(0.5).replace(arrival_rate=rate, sleep_delay=sleep_delay)).moment(2)

    assert jax.grad(jax.grad(moment))(0.5) == pytest.approx(4 * (2 + 0.5) / 0.5**4, rel=1e-10)


def test_under_a_conditional_whose_rows_disagree():
    """As in a line search. JAX then gives rows to all that a branch reads, even its constants."""

    def slope_if_high(level):
        def found():
            return gradient(MODEL.replace(wake_threshold=level)).wake_threshold

        return jax.lax.cond(level > 2, found, lambda: 0.0)

    expected = slope(MODEL.replace(wake_threshold=3.0), "wake_threshold")
    assert jax.vmap(slope_if_high)(np.array([1.0, 3.0])) == pytest.approx([0, expected], rel=1e-6)

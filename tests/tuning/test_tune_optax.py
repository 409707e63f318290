"""Where the slopes come from, and what follows them."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import minimize_scalar

import jaxqueue as jq
from jaxqueue.exact.solver import Solver
from jaxqueue.tuning.search.own_code import Code
from tests.models import PAPER
from tests.oracles import printed
from tests.tuning.test_tune import ONE_SPEED, THREE, least, one_speed_cost

pytestmark = pytest.mark.slow
BEST = least(one_speed_cost)


def test_the_default_search_follows_the_objectives_derivative_rule():
    @jax.custom_jvp
    def bowl(x):
        return 1 + (x - 7) ** 2

    @bowl.defjvp
    def rule(primals, tangents):
        jax.debug.callback(calls.append, *primals)
        return bowl(*primals), 2 * (primals[0] - 7) * tangents[0]

    calls = []
    found = jq.tune(THREE, ONE_SPEED, objective=lambda model: bowl(model.wake_threshold))
    assert found.model.wake_threshold == pytest.approx(7, abs=1e-5)
    assert min(abs(float(x) - 7) for x in calls) < 1e-5


def test_an_optimiser_reaches_the_closed_form():
    found = jq.tune(THREE, ONE_SPEED, optimizer=optax.adam(0.05))
    assert found.converged
    assert found.objective == pytest.approx(BEST.fun, rel=1e-9)
    assert found.history[0] > found.history[-1] == pytest.approx(found.objective)


def test_another_optimiser_does_not_trace_the_solver_again(monkeypatch):
    jq.tune(THREE, ONE_SPEED, optimizer=optax.adam(0.1))
    monkeypatch.setattr(Solver, "solve", None)
    # This one says that it takes extra arguments, and takes none.
    sam = optax.contrib.sam(optax.adam(0.05), optax.sgd(1e-3))
    for optimizer in (optax.adam(0.03), sam):
        found = jq.tune(THREE, ONE_SPEED, optimizer=optimizer)
        assert found.objective == pytest.approx(BEST.fun, rel=1e-7)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lookahead(optax.adam(0.05), 5, 0.5),
        optax.contrib.sophia(0.05),
        optax.contrib.sam(optax.adam(0.05), optax.sgd(0.01), opaque_mode=True),
    ],
    ids=["lookahead", "sophia", "opaque sam"],
)
def test_an_optimiser_that_needs_more_than_gradients_is_refused(optimizer):
    with pytest.raises(jq.ModelError, match="This one needs more"):
        jq.tune(THREE, ONE_SPEED, optimizer=optimizer)


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, init=False)
class Layer:
    """As an Equinox module is: code among its leaves, and a constructor of its own."""

    gain: float
    inner: dict
    activation: object

    def __init__(self, gain):
        inner = {"squash": jnp.tanh, "scale": np.ones(1), "is_on": True}
        vars(self).update(gain=gain, inner=inner, activation=jax.nn.relu)

    def tree_flatten(self):
        return [vars(self)], None

    @classmethod
    def tree_unflatten(cls, _, fields):
        layer = object.__new__(cls)
        vars(layer).update(*fields)
        return layer

    def steps(self):
        top = self.activation(self.gain) + self.inner["squash"](self.inner["scale"])
        return jq.Steps([2, 8], jnp.concatenate([np.array([1, 1.5]), top]))


def test_a_curve_with_functions_among_its_leaves():
    model = THREE.replace(speed=Layer(2.0))

    def cost(top):
        return printed.metrics(THREE.replace(speeds=[1, 1.5, top]))["cost"]

    swept = jq.sweep(model, {"gain": [1.0, 3.0]}).cost
    assert swept.values == pytest.approx([cost(gain + np.tanh(1)) for gain in (1, 3)], rel=1e-10)
    found = jq.tune(model, {"gain": (0.5, 5), "inner": (0, 1)})
    best = minimize_scalar(cost, bounds=(1, 5), options={"xatol": 1e-6})
    assert found.objective == pytest.approx(best.fun, rel=1e-9)
    assert found.model.speed.inner["squash"] is jnp.tanh
    with pytest.raises(jq.ModelError, match="activation is not a free number"):
        jq.tune(model, {"activation": (0, 1)})


def test_an_optimiser_keeps_to_a_limit():
    found = jq.tune(THREE, ONE_SPEED, optimizer=optax.lbfgs(), max_mean_workload=2 / 3 + 1.6)
    assert found.feasible
    assert found.model.wake_threshold == pytest.approx(4, rel=1e-5)


def test_an_optimiser_that_stands_still_and_then_diverges_gives_the_best_point_seen():
    optimizer = optax.scale_by_schedule(lambda turn: jnp.where(turn < 5, 0.0, np.nan))
    bounds = {"speeds": (0.5, 5), "edges": (0, 30), "wake_threshold": (0, 20)}
    found = jq.tune(THREE, bounds, optimizer=optimizer)
    assert not found.converged
    assert found.history == pytest.approx(found.objective, rel=1e-4)
    assert 1.647694 * 1.0001 < found.objective <= printed.metrics(THREE)["cost"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Network:
    weights: dict

    def steps(self):
        edges, w = np.arange(1.0, 41.0), self.weights
        hidden = jnp.tanh(np.append(edges - 0.5, 45)[:, None] / 10 * w["in"] + w["bias"])
        return jq.Steps(edges, 1 + jax.nn.softplus(hidden @ w["out"][0] + w["out"][1]))


def test_a_network_comes_close_to_the_best_policy():
    first, bias, last = np.random.default_rng(0).normal(size=(3, 23))
    model = PAPER.replace(speed=Network({"in": first, "bias": bias, "out": (last / 5, 0.0)}))
    found = jq.tune(model, {"weights": (-20, 20), "wake_threshold": (0, 20)})
    weights = found.model.speed.weights
    assert jax.tree.map(np.shape, weights) == {"in": (23,), "bias": (23,), "out": ((23,), ())}
    with jax.enable_x64(True):
        cost = printed.metrics(found.model.replace(speed=found.model.speed.steps()))["cost"]
    assert cost == pytest.approx(found.objective, rel=1e-9)
    assert 5.4420913 < cost < 5.4420913 * 1.001
    assert "(70 values)" in str(found)


def test_a_program_is_shared_only_by_code_that_computes_the_same():
    def code(factors, slope=1.0, calls_back=False):
        @jax.custom_jvp
        def scaled(x):
            return jax.jit(lambda x: x * factors)(x)

        scaled.defjvp(lambda x, change: (scaled(*x), slope * change[0] * factors))

        def function(tuned, fixed):
            if calls_back:
                jax.debug.callback(np.shape, tuned["gain"])
            return scaled(tuned["gain"])

        return Code(function, {"gain": np.ones(1)}, {})

    # Newer versions of JAX leave a large array out of the text, so such code is never shared.
    factors, many = np.arange(3.0), np.arange(5000.0)
    assert code(factors) == code(factors.copy())
    for array in (factors, many):
        assert code(array) != code(np.where(array == 2, 2 + 1e-15, array))
    assert code(factors) != code(factors, slope=2.0)
    assert code(factors, calls_back=True) != code(factors, calls_back=True)

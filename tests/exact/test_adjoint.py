"""The adjoint's derivatives on hard models, with XLA's optimiser on.

They are held to JAX's own forward mode through every loop, which a tangent on the jobs selects.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxqueue as jq
from jaxqueue.exact.evaluate import metrics_of
from jaxqueue.exact.solver import Solver
from tests.models import COSTS, random_model, spoilt
from tests.processes import unoptimised

pytestmark = [pytest.mark.slow, pytest.mark.optimised, pytest.mark.usefixtures("x64")]
STIFF = jq.PhaseType([0.7, 0.3], [[-3e5, 1e5], [0.2, -0.6]])
KINDS = ["plain", "stiff", "overloaded", "nearly unstable", "threshold on an edge"]


def logs(model):
    return logs_of(jq.evaluate(model))


def logs_of(found):
    return jnp.log(jnp.array([found.cost, found.mean_workload, found.mean_power, found.p_active]))


def scaled(model, own):
    """The model with each named parameter multiplied, so that slopes have no units."""
    known = {"edges": model.speed.edges, "speeds": model.speed.speeds} | vars(model)
    return model.replace(**{name: known[name] * factor for name, factor in own.items()})


def by_adjoint(model, ones):
    return jax.jacrev(lambda own: logs(scaled(model, own)))(ones)


@unoptimised
def by_forward_mode(model, ones):
    def through_every_loop(own, still):
        return logs(scaled(model, own).replace(generator=model.jobs.generator + 0 * still))

    return jax.jacfwd(through_every_loop, (0, 1))(ones, 0.0)[0]


def assert_close(found, expected):
    for name, slopes in expected.items():
        assert np.isfinite(slopes).all()
        floor = 1e-9 * max(1.0, np.abs(slopes).max())
        np.testing.assert_allclose(found[name], slopes, rtol=1e-7, atol=floor, err_msg=name)


def hard_model(seed, kind):
    model, rng = random_model(seed, phases=2, edges=4), np.random.default_rng(seed)
    if kind == "stiff":
        rate = model.arrival_rate * model.jobs.mean / STIFF.mean
        return model.replace(jobs=STIFF, arrival_rate=rate)
    load, edges, speeds = model.arrival_rate * model.jobs.mean, *vars(model.speed).values()
    if kind == "overloaded":
        slow = np.where(np.arange(5) == rng.integers(4), 0.2 * load, speeds)
        return model.replace(edges=edges * 10 ** rng.uniform(0, 3), speeds=slow)
    if kind == "nearly unstable":
        return model.replace(speeds=np.append(speeds[:-1], load * (1 + 10 ** rng.uniform(-5, -2))))
    if kind == "threshold on an edge":
        return model.replace(wake_threshold=rng.choice([0.0, *edges]))
    return model


jitted_adjoint = jax.jit(by_adjoint)


@pytest.mark.parametrize("kind", KINDS)
@given(seed=st.integers(0, 10**6))
def test_any_model(kind, seed):
    model = hard_model(seed, kind)
    ones = {"arrival_rate": 1.0, "wake_threshold": 1.0, "edges": np.ones(4), "speeds": np.ones(5)}
    assert_close(jitted_adjoint(model, ones), by_forward_mode(model, ones))


@pytest.mark.parametrize("jobs", [STIFF, jq.PhaseType.erlang(13, 1.0)], ids=["stiff", "13 phases"])
def test_a_batch_that_shares_tables(jobs):
    rng, edges = np.random.default_rng(0), np.arange(1, 25) * 0.05 * jobs.mean
    model = jq.Model(1.0, jobs, jq.Steps(edges, np.ones(25)), 1.0, COSTS)
    speeds = rng.uniform(0.25, 3, (6, 25)) * jobs.mean
    speeds[:, -1] = jobs.mean * (1 + 10 ** rng.uniform(-4, 0, 6))
    thresholds = np.array([0.0, edges[3], *rng.uniform(0, 2, 4) * edges[-1]])
    ones = {"arrival_rate": 1.0, "wake_threshold": 1.0, "speeds": np.ones(25)}

    def row(speeds, threshold):
        return model.replace(speeds=speeds, wake_threshold=threshold)

    @jax.jit
    def by_tables(solver):
        def in_row(own, *values):
            return logs_of(metrics_of(solver, scaled(row(*values), own))[0])

        return jax.vmap(jax.jacrev(in_row), (None, 0, 0))(ones, speeds, thresholds)

    solver = Solver.of(model, varying={"speeds": speeds}).attempts[0]
    found = by_tables(solver)
    assert np.all(by_tables(spoilt(solver))["arrival_rate"] != found["arrival_rate"])
    for i, own in enumerate(zip(speeds, thresholds, strict=True)):
        assert_close({n: v[i] for n, v in found.items()}, by_forward_mode(row(*own), ones))

"""The plain path beside the guarded one, which the reference models hold to 1e-12."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxqueue as jq
from benchmarks import printed
from jaxqueue.exact import plain
from jaxqueue.exact.evaluate import guarded_metrics, plain_metrics
from jaxqueue.exact.plain_queue import FEW_EDGES, doublings_for
from jaxqueue.exact.queue import standardised
from jaxqueue.model.metrics import METRIC_NAMES
from jaxqueue.programs.program import Program
from tests.models import CASES, COSTS, PAPER, case_model, random_model

pytestmark = pytest.mark.usefixtures("x64")
ROWS = 64
plainly = Program(jax.vmap(lambda model: plain_metrics(model, None)))
guardedly = Program(jax.vmap(guarded_metrics))


def stacked(models):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *models)


def near_the_border(rng, edges):
    """A model within a factor of two of one of the plain path's limits, on either side."""
    rates = np.exp(rng.uniform(-4, 4, (2, 3)))
    jumps = rates[:, :2] * (1 - np.eye(2)) * rng.integers(0, 2, (2, 1))
    generator = jumps - np.diag(jumps.sum(axis=1) + rates[:, 2])
    jobs = jq.PhaseType([[1, 0], [0.3, 0.7]][rng.integers(2)], generator)
    norm, reach = np.abs(generator).sum(axis=1).max(), 2 ** doublings_for(edges)
    limit, factor = rng.integers(5), 2 ** rng.uniform(-1, 1)
    widths = rng.uniform(0.1, 1, edges) * reach / norm
    speeds = np.maximum(
        rng.uniform(0.5, 3, edges + 1) * jobs.mean, np.append(widths, 0) * 8 / reach
    )
    speeds[-1], threshold, unit = 2 * jobs.mean, rng.uniform(0, 1.2) * widths.sum(), 1.0
    step = rng.integers(edges)
    if limit == 0:
        widths[step] = 1.25 * reach / norm * factor
    elif limit == 1:
        speeds[step] = widths[step] / (0.25 * reach * factor)
    elif limit == 2:
        speeds[:-1] = widths / min(200 * factor / edges, 0.2 * reach)
    elif limit == 3:
        threshold = 1000 / norm * factor
    else:
        unit = 10 ** (rng.choice([-1, 1]) * rng.uniform(12, 32))
    steps = jq.Steps(np.cumsum(widths) * unit, speeds * unit)
    jobs = jq.PhaseType(jobs.initial, generator / unit)
    return jq.Model(1.0, jobs, steps, threshold * unit, COSTS)


@pytest.mark.parametrize("edges", [3, FEW_EDGES + 24])
@given(seed=st.integers(0, 10**6))
def test_both_paths_agree_around_the_border(edges, seed):
    rng = np.random.default_rng(seed)
    models = stacked([near_the_border(rng, edges) for _ in range(ROWS)])
    found, expected = jax.device_get((plainly(models), guardedly(models)))
    settled = found.status != plain.NEEDS_GUARDS
    assert 0 < settled.sum() < ROWS
    assert (found.status == expected.status)[settled].all()
    for name in METRIC_NAMES:
        mine, theirs = getattr(found, name)[settled], getattr(expected, name)[settled]
        np.testing.assert_allclose(mine, theirs, rtol=1e-12, err_msg=name)


def test_the_reference_models_that_need_no_guards():
    few = [case for case in CASES if len(case["initial"]) == 2 and len(case["edges"]) <= FEW_EDGES]
    padded = [standardised(case_model(case)) for case in few]
    found = jax.device_get(plainly(stacked(padded)))
    assert (found.status == jq.Status.OK).sum() >= 3
    for row in np.flatnonzero(found.status != plain.NEEDS_GUARDS):
        for name, value in few[row]["metrics"].items():
            assert getattr(found, name)[row] == pytest.approx(value, rel=1e-12), few[row]["name"]


def test_one_row_that_needs_guards_gets_them_under_vmap():
    @jax.jit
    @jax.vmap
    def metrics(r0):
        return jq.evaluate(PAPER.replace(r0=r0))

    for lowest in (1.0, 0.05):
        found = metrics(np.array([1.5, lowest, -1.0]))
        assert found.status.tolist() == [0, 0, jq.Status.INVALID]
        expected = [printed.metrics(PAPER.replace(r0=r0))["cost"] for r0 in (1.5, lowest)]
        assert found.cost[:2] == pytest.approx(np.array(expected), rel=1e-10)


def test_the_plain_paths_gradient_agrees_with_differences():
    model, step = random_model(4, phases=2, edges=2), 1e-5
    slope = jax.jit(
        jax.grad(lambda rate: plain_metrics(model.replace(arrival_rate=rate), None).cost)
    )
    rates = model.arrival_rate + np.array([step, -step])
    up, down = (printed.metrics(model.replace(arrival_rate=rate))["cost"] for rate in rates)
    assert slope(model.arrival_rate) == pytest.approx((up - down) / (2 * step), rel=1e-7)

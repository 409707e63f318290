"""Batches that share tables, beside single models, which the reference models hold to 1e-12.

Each test shows that the tables were read: with tables that are spoilt, the answers change.
"""

import jax
import numpy as np
import pytest

import jaxqueue as jq
from jaxqueue.exact.evaluate import metrics_of
from jaxqueue.exact.method import TRY_AGAIN
from jaxqueue.exact.solver import Solver
from jaxqueue.model.metrics import METRIC_NAMES, priced
from jaxqueue.programs.program import program
from tests.models import CASES, COSTS, PAPER, case_model, spoilt
from tests.oracles import printed

pytestmark = [pytest.mark.slow, pytest.mark.optimised, pytest.mark.usefixtures("x64")]
ROWS, EDGES = 48, 1000


@program
def solved(solver, model, rows):
    return jax.vmap(lambda row: solver.solve(model.replace(**row)).averages)(rows)


def by_tables(model, rows):
    """The metrics, in which a row that does not fit the tables has a status of its own."""
    # The solver would not even try the tables if it knew that some rows do not fit.
    solver = Solver.of(model, varying={name: values[:0] for name, values in rows.items()})
    assert len(solver.attempts) == 2
    first = solver.attempts[0]
    found, other = (jax.device_get(solved(each, model, rows)) for each in (first, spoilt(first)))
    fits = found.status == jq.Status.OK
    assert np.all((found.mean_workload != other.mean_workload)[fits])
    return priced(found, model.costs.weights)


def assert_like_single_models(model, rows, found, rtol=1e-12):
    for row in np.flatnonzero(found.status != TRY_AGAIN):
        expected = jq.evaluate(model.replace(**{name: v[row] for name, v in rows.items()}))
        np.testing.assert_allclose([each[row] for each in found], expected, rtol=rtol)


def random_jobs(rng, phases, spread):
    rates = np.exp(rng.uniform(-spread, spread, (phases, phases + 1)))
    jumps = rates[:, 1:] * (1 - np.eye(phases)) * rng.integers(0, 2, (phases, 1))
    generator = jumps - np.diag(jumps.sum(axis=1) + rates[:, 0])
    return jq.PhaseType(rng.dirichlet(np.ones(phases)), generator)


@pytest.mark.parametrize(("seed", "phases", "spread"), [(0, 2, 1), (1, 2, 9), (2, 14, 4)])
def test_rows_on_both_sides_of_what_the_tables_reach(seed, phases, spread):
    rng = np.random.default_rng(seed)
    jobs = random_jobs(rng, phases, spread)
    widths = rng.choice([0.05, 0.11], EDGES) * jobs.mean
    speeds = np.tile(rng.uniform(1, 3, EDGES + 1) * jobs.mean, (ROWS, 1))
    thresholds = rng.uniform(0, 1.2, ROWS) * widths.sum()
    for row, factor in enumerate(2 ** rng.uniform(-1, 1, ROWS)):
        if row % 3 == 0:  # One step sees too many arrivals.
            speeds[row, row] = widths[row] / (0.25 * factor)
        elif row % 3 == 1:  # The overloaded steps see too many in all.
            speeds[row, :-1] = widths / min(200 * factor / EDGES, 0.24)
        else:  # The threshold is above the ladder.
            thresholds[row] = 3 * widths.sum() * factor**4
    model = jq.Model(1.0, jobs, jq.Steps(np.cumsum(widths), speeds[0]), 0.0, COSTS)
    rows = {"speeds": speeds, "wake_threshold": thresholds}
    found = by_tables(model, rows)
    for limit in range(3):
        assert {*found.status[limit::3]} == {jq.Status.OK, TRY_AGAIN}
    assert_like_single_models(model, rows, found, rtol=2e-12)


def test_the_reference_models_in_steps_that_fit_the_tables():
    tried = 0
    for case in CASES:
        model, edges = case_model(case), np.array(case["edges"])
        if len(case["initial"]) != 2 or not len(edges):
            continue
        fine = np.union1d(edges, edges[-1] * np.arange(1, 512 - len(edges)) / 509.5)
        speeds = np.array(case["speeds"])[np.searchsorted(edges, fine)]
        model = model.replace(speed=jq.Steps(fine, np.append(speeds, case["speeds"][-1])))
        rows = {"arrival_rate": np.full(2, case["arrival_rate"])}
        found = jq.sweep(model, points=rows).isel(point=0)
        for name, value in case["metrics"].items():
            wanted = np.inf if value is None else value
            assert found[name] == pytest.approx(wanted, rel=1e-12), (case["name"], name)
        if len(Solver.of(model, varying=rows).attempts) == 2:
            tried += by_tables(model, rows).cost[0] == pytest.approx(found.cost.item(), rel=1e-14)
    assert tried >= 5


def test_jobs_that_differ_in_each_row():
    rows = {"job_mean": np.array([0.5, 2.0, 1e-3]), "wake_threshold": np.array([3.33, 25.0, 1.0])}
    found = by_tables(PAPER, rows)
    assert found.status.tolist() == [0, 0, TRY_AGAIN]
    assert_like_single_models(PAPER, rows, found)


def test_a_row_is_held_to_what_the_solver_was_prepared_for():
    model = PAPER.replace(speed=PAPER.speed.steps())
    solver = Solver.of(model, varying={"wake_threshold": np.array([0.5, 3.0])})
    edges = model.speed.edges * np.array([[1], [1.001]])
    assert solved(solver.attempts[0], model, {"edges": edges}).status.tolist() == [0, TRY_AGAIN]
    generators = model.jobs.generator * np.array([1, 1.001])[:, None, None]
    for other in model, model.replace(sleep_delay=0.0):
        status = jax.jit(Solver.of(other, varying={}).status)
        found = [status(other.replace(generator=generator)) for generator in generators]
        assert found == [jq.Status.OK, jq.Status.INVALID]

    def at(threshold):
        return solver.after_pass(model, solver.one_pass(model), threshold).averages.status

    assert solver.method.on_edges
    found = jax.jit(jax.vmap(at))(np.array([0.5, 0.55, 31.0]))
    assert found.tolist() == [0, jq.Status.OUT_OF_RANGE, 0]


def test_one_row_that_does_not_fit_is_solved_under_jit():
    @jax.jit
    def metrics(solver, rows):
        return jax.vmap(lambda r0: metrics_of(solver, PAPER.replace(r0=r0))[0])(rows)

    solver = Solver.of(PAPER, varying={"r0": np.zeros(0)})
    for lowest in (1.0, 0.05):
        rows = np.array([1.5, lowest, -1.0])
        found = metrics(solver, rows)
        assert (metrics(spoilt(solver), rows).cost[0] != found.cost[0]) == (lowest == 1)
        assert found.status.tolist() == [0, 0, jq.Status.INVALID]
        for row, r0 in enumerate((1.5, lowest)):
            expected = printed.metrics(PAPER.replace(r0=r0))
            for name in METRIC_NAMES:
                assert getattr(found, name)[row] == pytest.approx(expected[name], rel=1e-10)

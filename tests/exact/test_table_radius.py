"""The shared tables' polynomial in y is used only where it has converged."""

import numpy as np
import pytest
from scipy.linalg import expm

import jaxqueue as jq
from jaxqueue.exact.poisson.method import Poisson
from tests.models import COSTS

SMALL_JOBS = jq.PhaseType.erlang(8, 8 / 300)


@pytest.mark.parametrize(("width", "is_whole"), [(0.02, True), (0.3, False), (1.0, False)])
def test_a_table_is_right_up_to_its_radius(width, is_whole):
    model = jq.Model(1e-3, SMALL_JOBS, jq.Steps([width], [5, 5]), 0.0, COSTS)
    tables = Poisson.of(model, {}).tables
    y = tables.radii[0]
    found = np.polynomial.polynomial.polyval(y, tables.steps[tables.of_steps[0]])
    expected = expm(width * SMALL_JOBS.generator + y * np.outer(np.ones(8), SMALL_JOBS.initial))
    np.testing.assert_allclose(found[:8, :8].sum(axis=1), expected.sum(axis=1), rtol=1e-11)
    assert (y == 0.25) == is_whole
    assert y > 0


def test_a_step_that_is_many_jobs_wide_below_overloaded_ones():
    edges = np.append([2**-10, 1.0], 1 + np.arange(1, 791) / 1024)
    model = jq.Model(1.0, SMALL_JOBS, jq.Steps(edges, [5, 5, *[0.004] * 790, 5]), 0.0, COSTS)
    swept = jq.sweep(model, {"arrival_rate": [1.0]}).mean_active_period.item()
    assert swept == pytest.approx(jq.evaluate(model).mean_active_period, rel=1e-9)

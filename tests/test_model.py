import dataclasses
import pickle

import numpy as np
import pytest
import scipy.stats

import jaxqueue as jq
from tests.models import COSTS, PAPER, Ramp

PH = jq.PhaseType


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: PH([0.5, 0.4], -np.eye(2)), "sum of initial must be 1, but is 0.9"),
        (lambda: PH([1.5, -0.5], -np.eye(2)), r"initial\[1\] must be zero or more"),
        (lambda: PH([1, 0], [[-1, 2], [0, -1]]), r"row generator\[0\] must be zero or less"),
        (lambda: PH([1, 0], [[-1, -1], [0, -1]]), r"generator\[0\]\[1\]"),
        (lambda: PH([1, 0], [[-1, 1], [1, -1]]), "never ends"),
        (lambda: PH([1, 0], [[-1]]), "generator must be square"),
        (lambda: PH.erlang(2.5, 1), "phases must be a whole number"),
        (lambda: PH.erlang(10**9, 1), "from 1 to 256"),
        (lambda: PH.exponential(0), "mean must be positive"),
        (lambda: PH.hyperexponential([0.5, 0.5], [1]), "means must have an entry for each"),
        (lambda: PH.from_moments(1, 1e-4), "scv must be at least 1/256"),
        (lambda: jq.Steps([2, 1], [1, 2, 3]), r"edges\[1\] must be greater"),
        (lambda: jq.Steps([1], [1]), "speeds must have one entry more"),
        (lambda: jq.Steps([1], [0, 1]), r"speeds\[0\] must be positive"),
        (lambda: jq.PowerLaw(1, 1, step=1e-12), "the limit is 500,000"),
        (lambda: jq.PowerLaw(1, -1), "speed .* must be positive"),
        (lambda: jq.PowerTable([1, 1], [1, 2]), "must be greater"),
        (lambda: PAPER.replace(active=jq.PowerTable([1, 2], [1, 4])), r"table's speeds \(1 to 2\)"),
        (lambda: PAPER.replace(arrival_rate=np.nan), "arrival_rate must be positive.*nan"),
        (lambda: PAPER.replace(arrival_rate="1"), "arrival_rate must be one number"),
        (lambda: PAPER.replace(wake_threshold=-1), "wake_threshold must be zero or more"),
        (lambda: PAPER.replace(holding=[1, 2]), "use sweep"),
        (lambda: PAPER.replace(alpah=2), "Did you mean 'alpha'"),
        (lambda: PAPER.replace(speed=3.0), r"Steps\(\[\], \[r\]\)"),
    ],
)
def test_a_malformed_value_is_named(build, message):
    with pytest.raises(jq.ModelError, match=message):
        build()


def test_rounding_noise_is_not_malformed():
    jobs = PH([0.1 + 0.2, 0.7], [[-0.3, 0.1 + 0.2], [0, -1]])
    assert jobs.mean == pytest.approx(0.3 / 0.3 + 1)


def test_erlang_against_scipy():
    jobs, law, x = PH.erlang(3, 1.5), scipy.stats.gamma(3, scale=0.5), [-1, 1e-5, 0.7, 4, 200]
    assert jobs.pdf(x) == pytest.approx(law.pdf(x), rel=1e-11, abs=0)
    assert jobs.cdf(x) == pytest.approx(law.cdf(x), rel=1e-11, abs=0)
    assert jobs.moment(4) == pytest.approx(law.moment(4))


def test_the_other_constructors():
    assert PH.hyperexponential([0.25, 0.75], [4, 2]).moment(2) == pytest.approx(2 * (4 + 3))
    assert PH.coxian([1, 2], [0.5]).mean == pytest.approx(1 + 0.5 / 2)


@pytest.mark.parametrize("scv", [0.34, 0.5, 0.8, 1.0, 1.2, 400.0])
def test_from_moments(scv):
    jobs = PH.from_moments(3.0, scv)
    assert (jobs.mean, jobs.scv) == pytest.approx((3.0, scv), rel=1e-12)


def test_a_power_law_takes_each_steps_right_end():
    steps = jq.PowerLaw(2, 3, r0=1, step=0.5, cap=1.2).steps()
    assert steps.edges == pytest.approx([0.5, 1, 1.2])
    assert steps.speeds == pytest.approx([1.75, 4, 5.32, 5.32])


def test_replace_takes_flat_names_and_parts():
    model = PAPER.replace(speed=Ramp(1, 3), high=5, holding=2, job_mean=4)
    assert model.speed == Ramp(1, 5)
    assert model.costs == dataclasses.replace(COSTS, holding=2)
    assert model.jobs == PH.erlang(2, 4.0)


def test_values_are_immutable_and_read_back_from_their_repr():
    with pytest.raises(dataclasses.FrozenInstanceError):
        PAPER.arrival_rate = 2
    with pytest.raises(ValueError, match="read-only"):
        PAPER.jobs.initial[0] = 0
    assert eval(repr(PAPER), {name: getattr(jq, name) for name in jq.__all__}) == PAPER
    assert pickle.loads(pickle.dumps(PAPER)) == PAPER

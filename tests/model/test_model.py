import dataclasses
import pickle

import jax
import numpy as np
import pytest
import scipy.stats

import jaxqueue as jq
from jaxqueue.model.arrivals import MarkovArrivals
from jaxqueue.model.description import describe
from jaxqueue.model.model import checked, parameters
from tests.models import COSTS, PAPER, Ramp

PH, MAP = jq.PhaseType, MarkovArrivals
BURSTS = MAP.modulated([0.4, 3.0], [[-0.1, 0.1], [0.4, -0.4]])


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
        (lambda: MAP([[-1, 1]], [[0, 0]]), "d0 must be square"),
        (lambda: MAP([[-1]], np.eye(2)), "d1 must have the shape of d0"),
        (lambda: MAP([[-1, -1], [1, -2]], [[2, 0], [0, 1]]), r"d0\[0\]\[1\] must be"),
        (lambda: MAP([[-1, 2], [1, -2]], [[-1, 0], [0, 1]]), r"d1\[0\]\[0\] must be"),
        (lambda: MAP([[-2, 1], [1, -2.001]], np.eye(2)), r"d0 \+ d1, the sum of row\[1\]"),
        (lambda: MAP([[-2, 1], [0, -1]], np.eye(2)), "d0 .* must be irreducible"),
        (lambda: MAP([[-1, 1], [1, -1]], np.zeros((2, 2))), "d1 must be positive, or no job"),
        (lambda: MAP(-np.eye(33), np.roll(np.eye(33), 1, 0)), "the limit is 32"),
        (lambda: MAP.modulated([1, -1], [[-1, 1], [1, -1]]), r"rates\[1\]"),
        (lambda: MAP.modulated([1, 2], [[-1, 1], [1, -2]]), r"generator, the sum of row\[1\]"),
        (lambda: MAP.modulated([1], [[-1, 1], [1, -1]]), "a row for each of the 1 rates"),
        (lambda: PAPER.replace(arrivals=2.0), "arrivals must be a MarkovArrivals"),
        (lambda: PAPER.replace(wake_time=-1), "wake_time must be zero or more"),
        (lambda: PAPER.replace(sleep_delay=np.nan, standby=1), "sleep_delay must be zero or more"),
        (lambda: PAPER.replace(sleep_delay=1), "sleep_delay .* standby"),
        (lambda: PAPER.replace(standby=-1), "standby must be zero or more"),
        (lambda: PAPER.replace(wake_timer=-1), "wake_timer must be zero or more"),
        (lambda: PAPER.replace(waking=np.nan), "waking must be zero or more"),
        (lambda: PAPER.replace(job_scv=0), "job_scv must be positive"),
        (lambda: PAPER.replace(job_scv=2, initial=[0, 1]), "not both"),
        (lambda: checked(jax.tree.map(np.negative, PAPER)), "must be"),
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


def test_the_rate_of_arrivals():
    assert BURSTS.rate == pytest.approx(0.8 * 0.4 + 0.2 * 3.0, rel=1e-15)
    stiff = MAP.modulated([0, 1], [[-1e-20, 1e-20], [1, -1]])
    assert stiff.rate == pytest.approx(1e-20, rel=1e-15, abs=0)
    erlang_gaps = MAP(3 * (np.eye(3, k=1) - np.eye(3)), 3 * np.eye(3, k=-2))
    assert erlang_gaps.rate == pytest.approx(1, rel=1e-15)
    narrow = MAP(np.float32(BURSTS.d0), np.float32(BURSTS.d1))
    assert narrow.rate == pytest.approx(0.92, rel=1e-6)


def test_fields_beyond_the_paper_are_absent_until_they_are_set():
    new = {"wake_time": 0.5, "sleep_delay": 2.0, "standby": 1.5, "wake_timer": 3.0, "waking": 4.0}
    model = PAPER.replace(arrivals=BURSTS, **new)
    assert (PAPER.is_paper, model.is_paper) == (True, False)
    assert parameters(model).keys() - parameters(PAPER).keys() == {*new, "d0", "d1"}
    assert len(jax.tree.leaves(model)) == len(jax.tree.leaves(PAPER)) + 7
    for name in ("arrivals", *new):
        assert name in repr(model) and name in str(describe(model))
        assert name not in repr(PAPER) + str(describe(PAPER))
    assert model.replace(arrivals=None, **dict.fromkeys(new)) == PAPER
    assert model.replace(d0=2 * BURSTS.d0, d1=2 * BURSTS.d1).arrivals.rate == pytest.approx(1.84)


def test_job_scv_keeps_the_mean():
    jobs = PAPER.replace(job_scv=4).jobs
    assert (jobs.mean, jobs.scv) == pytest.approx((2, 4))
    assert PAPER.replace(job_scv=0.25, job_mean=3).jobs == PH.erlang(4, 3.0)

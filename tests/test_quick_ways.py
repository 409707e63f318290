"""Every quick way beside a plain `evaluate`, on models that are drawn widely.

For a long run, set JAXQUEUE_MODELS to a count, such as 2000, or to a range of seeds, as in 500:600.
"""

import os
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqueue as jq
from tests.fluid_models import random_arrivals
from tests.oracles import printed

ASKED = [int(end) for end in os.environ.get("JAXQUEUE_MODELS", "").split(":") if end]
EDGES, ROWS = 31, 6
# What lies beyond the paper's model. Each compiles its own programs, so a short run takes two.
FAMILIES = ["paper", "bursts"] * 7 + ["paper", "waking"] if ASKED else ["paper", "bursts"]
KINDS = ["narrow", "wide", "slow band"] * 2 + ["stiff"]
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]
pytestmark += [pytest.mark.optimised] if ASKED else []


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stretched:
    """A user's curve, of which one field moves the speeds and another the edges."""

    level: float
    span: float
    marks: np.ndarray
    profile: np.ndarray

    def steps(self):
        return jq.Steps(self.span * self.marks, self.level * self.profile)


def sort_of(seed):
    """The family of a seed's model, the parameter that is to move, and the kind of its steps."""
    family = FAMILIES[seed % len(FAMILIES)]
    if not ASKED:
        return family, "span" if seed % 4 else "level", KINDS[seed % 3]
    return family, ["level", "span", "job_mean"][seed % 3], KINDS[seed % 7]


# Models of one sort share their programs.
SEEDS = sorted(range(*ASKED or [6]), key=sort_of)


def with_stiffness(rng, norm):
    """Two phases in random order or alone, of mean one, whose generator has about this norm."""
    initial, share, slow = rng.dirichlet([1, 1]), rng.uniform(0, 1, 2) * rng.integers(0, 2, 2), 1.0
    for _ in range(20):
        rates = np.array([norm / (1 + share[0]), slow])
        jobs = jq.PhaseType(initial, np.diag(rates * share)[:, ::-1] - np.diag(rates))
        slow *= jobs.mean
    return jobs


def draw(seed):
    """A model, the name of the parameter that is to move, and a generator for more draws."""
    rng = np.random.default_rng(seed)
    family, moved, kind = sort_of(seed)
    unit, rate = 10 ** rng.uniform(-2, 2, 2)

    # Speeds are in loads, and widths in mean jobs. Narrow steps fit the shared tables.
    profile = 10 ** rng.uniform(-0.1, 0.6, EDGES + 1)
    profile = [np.sort(profile), np.sort(profile)[::-1], profile][rng.integers(3)]
    profile[-1] = rng.uniform(1.5, 4)
    width = rng.uniform(0.05, 0.12) if kind in ("narrow", "stiff") else 10 ** rng.uniform(-0.5, 0.5)
    if kind == "slow band":  # A slow band, in which an active period may last e**600 times as long.
        first, count = rng.integers(0, 4), rng.integers(1, 20)
        profile[first : first + count] = 1 / (1 + rng.uniform(20, 600) / (count * width))
    # The tables' shapes follow the stiffness, so a few values of it keep the programs few.
    doublings = {"narrow": 0, "stiff": 12}.get(kind, 4)
    jobs = with_stiffness(rng, 2**doublings * rng.uniform(0.8, 0.9) / width)
    curve = Stretched(rate * unit, width * unit, np.arange(1.0, EDGES + 1), profile)
    weights = rng.uniform(0.1, 2, 5) * [1 / unit, (rate * unit) ** -2, 1, 15 / rate, 1]
    costs = jq.Costs(*weights[:4], standby=weights[4])
    threshold = rng.uniform(0, 1.3 * EDGES) * curve.span
    model = jq.Model(rate, jobs, curve, threshold, costs).replace(job_mean=unit)

    if family == "bursts":
        model = model.replace(arrivals=random_arrivals(rng), sleep_delay=rng.exponential(1 / rate))
    elif family == "waking":
        wake_time, wake_timer = rng.uniform(0.02, 0.1, 2) / rate
        model = model.replace(wake_time=wake_time, wake_timer=wake_timer)
    return model, moved, rng


def value_of(model, name):
    return model.jobs.mean if name == "job_mean" else getattr(model.speed, name)


def plain(model, **changes):
    try:
        return np.array(jq.evaluate(model.replace(**changes)))
    except jq.ModelError:
        return np.append(np.full(8, np.nan), jq.Status.INVALID)


def assert_like(found, expected):
    """Each is right to nine digits. A share of time below 1e-280 may have lost them."""
    np.testing.assert_allclose(found, expected, rtol=2e-9, atol=1e-280)


def as_array(swept):
    return np.stack([swept[name].values for name in jq.Metrics._fields], axis=-1)


def some_rows(model, name, rng):
    """The last two are bad: one is malformed, and one is unstable or out of reach."""
    rows = {
        name: value_of(model, name) * rng.uniform(0.8, 1.25, ROWS),
        "wake_threshold": model.wake_threshold * rng.uniform(0.1, 1.5, ROWS),
    }
    rows[name][-2] *= -1
    if name == "span":
        rows["wake_threshold"][-1] = 1e200 * model.jobs.mean
    else:
        rows[name][-1] *= 0.2 if name == "level" else 5
    return rows


def elasticity(model, name, at, **others):
    """The cost's derivative in the logarithm of a parameter, and a bound on that one's error."""

    def central(step):
        low, high = (plain(model, **others, **{name: at * np.exp(s)})[0] for s in (-step, step))
        return (high - low) / (2 * step)

    coarse, fine = central(2e-5), central(1e-5)
    return fine, 4 * abs(fine - coarse)


@pytest.mark.parametrize("seed", SEEDS)
def test_batches_and_derivatives(seed):
    model, name, rng = draw(seed)
    rows = some_rows(model, name, rng)
    each = [{key: float(values[i]) for key, values in rows.items()} for i in range(ROWS)]
    expected = np.array([plain(model, **row) for row in each])
    assert jq.Status.OK not in expected[-2:, -1]
    assert_like(as_array(jq.sweep(model, points=rows)), expected)

    # Thresholds on the model's own edges, which are not those of a row that moves them.
    marks = rng.choice(EDGES + 5, 3, replace=False) + rng.choice([0, 0.4])
    grid = {name: rows[name][[0, 1, -1]], "wake_threshold": marks * model.speed.span}
    table = [
        [plain(model, **{name: x}, wake_threshold=y) for y in grid["wake_threshold"]]
        for x in grid[name]
    ]
    assert_like(as_array(jq.sweep(model, grid)), np.array(table))

    def total(rows, exponent):
        def one(row):
            return jq.evaluate(model.replace(**row, exponent=exponent))

        found = jax.vmap(one)(rows)
        return jnp.where(found.status == jq.Status.OK, found.cost, 0.0).sum(), found

    (by_row, shared), found = jax.grad(total, (0, 1), has_aux=True)(rows, 2.0)
    assert_like(np.transpose(found), expected)
    is_ok = expected[:, -1] == jq.Status.OK
    assert not np.array([*by_row.values()])[:, ~is_ok].any()
    sums = np.zeros(2)
    for i in np.flatnonzero(is_ok):
        sums += elasticity(model, "exponent", 2.0, **each[i])
        for key, at in each[i].items() if i < 2 else ():
            others = {other: x for other, x in each[i].items() if other != key}
            slope, error = elasticity(model, key, at, **others)
            assert not abs(by_row[key][i] * at - slope) > error + 1e-6 * expected[i, 0], key
            assert np.isfinite(by_row[key][i])
    assert abs(2 * shared - sums[0]) <= sums[1] + 1e-6 * expected[is_ok, 0].sum()


def assert_tuned(model, bounds, values, metrics, converged):
    """What is reported is the plain evaluation, and no small move in that does better."""
    np.testing.assert_array_equal(metrics, plain(model, **values))
    assert not metrics[0] > plain(model)[0] * (1 + 1e-8)
    for name, value in values.items() if converged else ():
        for nearby in np.clip(value * np.array([0.999, 1.001]), *bounds[name]):
            assert not plain(model, **values | {name: nearby})[0] < metrics[0] * (1 - 1e-6)


@pytest.mark.parametrize("seed", [seed for seed in SEEDS if seed % 5 == 0])
def test_tuning(seed):
    model, name, _ = draw(seed)
    own = value_of(model, name)
    bounds = {name: (own / 4, own * 4), "wake_threshold": (0, 2 * model.wake_threshold)}
    found = jq.tune(model, bounds, starts=1)
    assert not any("evaluate" in note for note in found.notes)
    values = {name: value_of(found.model, name), "wake_threshold": found.model.wake_threshold}
    assert_like(np.array(found.metrics), plain(model, **values))
    assert_tuned(found.model, bounds, {}, np.array(found.metrics), False)
    assert_tuned(model, bounds, values, plain(model, **values), found.converged)

    if seed % 25 == 0:
        weights = model.costs.holding * np.array([0.5, 2])
        tuned = jq.tune_grid(model, bounds, {"holding": weights}, starts=1)
        for weight in weights:
            point = tuned.sel(holding=weight)
            values = {key: float(point[key]) for key in bounds}
            assert_tuned(
                model.replace(holding=weight), bounds, values, as_array(point), point.converged
            )


# Models that once gave wrong numbers.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Spanning:
    span: float

    def steps(self):
        return jq.Steps(self.span * np.arange(1, 51) / 50, np.linspace(1, 3, 51))


def test_tuning_a_curve_that_moves_its_edges():
    jobs, costs = jq.PhaseType.erlang(2, 1.0), jq.Costs(0.5, 1, 0.6, 5)
    model = jq.Model(0.5, jobs, Spanning(4.0), 1.0, costs)
    best = min(printed.metrics(model.replace(span=span))["cost"] for span in (1, 4, 12, 19, 20))
    assert best == pytest.approx(2.073, abs=5e-4)
    assert jq.tune(model, {"span": (1, 20)}).metrics.cost == pytest.approx(best, rel=1e-9)
    tuned = jq.tune_grid(model, {"span": (1, 20)}, {"holding": [0.5]})
    assert tuned.cost.item() == pytest.approx(best, rel=1e-9)


DOZING = jq.Model(
    1.0,
    jq.PhaseType.exponential(1.0),
    jq.Steps([4], [0.011, 3]),
    1.0,
    jq.Costs(0.1, 1, 0.6, 30, standby=1),
    sleep_delay=1.0,
)


def differences(function, x, step):
    return (function(x + step) - function(x - step)) / (2 * step)


@pytest.mark.parametrize(
    "metric", [lambda m: jq.evaluate(m).cost, lambda m: jq.workload(m).sf(5.0)], ids=["cost", "sf"]
)
def test_a_gradient_with_a_very_long_active_period(metric):
    """The cost takes the adjoint. For the distribution, JAX differentiates the passes."""

    def at(low):
        return metric(DOZING.replace(speeds=jnp.array([low, 3.0])))

    assert jq.evaluate(DOZING).mean_active_period > 1e156
    assert jax.grad(at)(0.011) == pytest.approx(differences(at, 0.011, 1e-6), rel=1e-6)


def test_a_bad_row_leaves_a_shared_derivative_alone():
    def metrics(delay, rate):
        changes = {"speed": jq.Steps([1000], [1, 9]), "arrival_rate": rate, "sleep_delay": delay}
        return jq.evaluate(DOZING.replace(**changes))

    def first_cost(delay):
        return jax.vmap(metrics, (None, 0))(delay, np.array([0.5, 3.0])).cost[0]

    def alone(delay):
        return metrics(delay, 0.5).cost

    assert metrics(1.0, 3.0).status == jq.Status.OUT_OF_RANGE
    slope, curvature = jax.value_and_grad(jax.grad(first_cost))(1.0)
    assert slope == pytest.approx(differences(alone, 1.0, 1e-5), rel=1e-8)
    second = differences(lambda x: differences(alone, x, 1e-3), 1.0, 1e-3)
    assert curvature == pytest.approx(second, rel=1e-5)

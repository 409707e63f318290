"""The adjoint against JAX's own forward mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqueue as jq
from jaxqueue.exact.fluid import adjoint, upward
from jaxqueue.exact.solver import Solver
from jaxqueue.model.metric_names import parse_metric
from jaxqueue.model.metrics import priced
from tests.fluid_models import BURSTY, random_arrivals
from tests.processes import unoptimised

pytestmark = [pytest.mark.slow, pytest.mark.optimised]

# The rate of arrivals is among the rates of a random wake time's states, so it takes no adjoint.
KINDS = [
    ({"wake_time": jq.PhaseType.erlang(2, 0.4)}, []),
    ({"wake_time": 0.02, "wake_timer": 0.05}, ["wake_time", "wake_timer", "arrival_rate"]),
]
TAILS = [parse_metric(f"workload_sf({x})") for x in (0.7, 9)]


def hard_model(seed):
    """In turn ordinary, stiff, overloaded for up to 150 jobs, and within 1e-4 of unstable."""
    rng, kind = np.random.default_rng(seed), seed % 4
    means = [2, 10 ** rng.uniform(-5, -1)] if kind == 1 else rng.uniform(0.3, 2, 2)
    jobs, arrivals = (
        jq.PhaseType.hyperexponential(rng.dirichlet([3, 3]), means),
        random_arrivals(rng),
    )
    widths, speeds = rng.uniform(0.3, 3, 3), rng.uniform(1.2, 4, 4)
    if kind == 1:
        away, back = 10 ** rng.uniform(-3, 2, 2)
        arrivals = jq.MarkovArrivals.modulated([1, 5], [[-away, away], [back, -back]])
    if kind == 2:
        step = rng.integers(2)
        widths[step], speeds[step] = rng.uniform(50, 150), rng.uniform(0.3, 0.5)
    if kind == 3:
        speeds[-1] = 1 + 1e-4
    return BURSTY.replace(
        jobs=jobs,
        arrivals=arrivals,
        speed=jq.Steps(np.cumsum(widths) * jobs.mean, speeds * jobs.mean),
        wake_threshold=rng.uniform(0, 1.3) * np.sum(widths) * jobs.mean,
    )


def outcomes(logs, model):
    """Logarithms of metrics, when parameters are multiplied by the exponentials of `logs`."""
    own = vars(model) | vars(model.speed)
    model = model.replace(**{name: own[name] * jnp.exp(logs[name]) for name in logs})
    # Not by way of a program, which would keep the adjoint after it has been patched out.
    averages, tails = Solver.of(model, TAILS, max_wake_arrivals=15).solve(model)
    metrics = priced(averages, model.costs.weights)
    return jnp.log(jnp.append(jnp.array(metrics[:-1]), tails))


@pytest.mark.parametrize(("fields", "more"), KINDS, ids=["random wake time", "timer"])
def test_the_adjoint_agrees_with_forward_mode(fields, more, x64, monkeypatch):
    logs = dict.fromkeys(["wake_threshold", "sleep_delay", *more], 0.0)
    logs |= {"edges": np.zeros(3), "speeds": np.zeros(4)}
    models = [hard_model(seed).replace(**fields) for seed in range(40)]
    by_adjoint = jax.jit(jax.jacrev(outcomes)).lower(logs, models[0]).compile()
    monkeypatch.setattr(adjoint, "ends", upward.ends)
    forward = unoptimised(jax.jacfwd(lambda *arguments: outcomes(*arguments)))
    for seed, model in enumerate(models):
        found, expected = jax.device_get((by_adjoint(logs, model), forward(logs, model)))
        for name in logs:
            assert found[name] == pytest.approx(expected[name], 1e-7, 1e-8), (seed, name)

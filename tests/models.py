"""Models that several test files use."""

import json
from dataclasses import dataclass, replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxqueue as jq

ROOT = Path(__file__).parents[1]
COSTS = jq.Costs(holding=0.1, active=1.0, idle=0.6, switching=30.0)
PAPER = jq.Model(1.0, jq.PhaseType.erlang(2, 2.0), jq.PowerLaw(1.0, 0.1), 3.7, COSTS)
THREE_SPEEDS = PAPER.replace(speed=jq.Steps([1, 2], [1.5, 2.5, 4]), wake_threshold=2.0)

# Answers from 60-digit arithmetic. None is a value past the float64 range.
CASES = json.loads((ROOT / "tests/data/cases.json").read_text())


def case_model(case):
    return jq.Model(
        case["arrival_rate"],
        jq.PhaseType(case["initial"], case["generator"]),
        jq.Steps(case["edges"], case["speeds"]),
        case["wake_threshold"],
        jq.Costs(**case["costs"]),
    )


def mm1(load, speed=1.0, threshold=0.0):
    """Exponential jobs of mean one, at one speed."""
    jobs = jq.PhaseType.exponential(1.0)
    return jq.Model(load * speed, jobs, jq.Steps([], [speed]), threshold, COSTS)


def random_model(seed, phases=3, edges=None):
    """A stable model with a dense generator, whose lower speeds may be overloaded."""
    rng = np.random.default_rng(seed)
    jumps = rng.uniform(0, 2, (phases, phases)) * (1 - np.eye(phases))
    generator = jumps - np.diag(jumps.sum(axis=1) + rng.uniform(0.3, 2, phases))
    initial = rng.dirichlet(np.ones(phases))
    rate, edges = rng.uniform(0.3, 2), rng.integers(0, 6) if edges is None else edges
    load = rate * initial @ np.linalg.solve(-generator, np.ones(phases))
    speeds = load * np.append(rng.uniform(0.5, 3, edges), rng.uniform(1.2, 3))
    steps = jq.Steps(np.cumsum(rng.uniform(0.1, 2, edges)), speeds)
    costs = jq.Costs(*rng.uniform(0.1, 2, 3), rng.uniform(0, 30), exponent=rng.uniform(1.5, 3))
    return jq.Model(rate, jq.PhaseType(initial, generator), steps, rng.uniform(0, 8), costs)


def spoilt(solver):
    """The solver with shared tables that are a little wrong, to show whether they are read."""
    method = solver.method
    if method.tables is None:
        widths = method.widths._replace(distinct=method.widths.distinct * 0.999)
        return replace(solver, method=replace(method, widths=widths))
    tables = replace(method.tables, steps=method.tables.steps * 0.999)
    return replace(solver, method=replace(method, tables=tables))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Ramp:
    """A user's own curve."""

    low: float
    high: float

    def steps(self):
        return jq.Steps(np.arange(1.0, 5.0), jnp.linspace(self.low, self.high, 5))

    def by_hand(self):
        return jq.Steps([1, 2, 3, 4], np.linspace(self.low, self.high, 5))

"""What tuning minimises: the logarithm of the cost, with a price on each broken constraint."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue.errors import ModelError
from jaxqueue.exact.evaluate import evaluate
from jaxqueue.exact.workload import workload
from jaxqueue.model.metrics import Status
from jaxqueue.model.model import Model
from jaxqueue.model.value import Rule, enforce, non_negative, numbers, positive
from jaxqueue.numerics.precision import Real
from jaxqueue.policy.box import Box, values_at

# Constraints are aimed at from this far inside, so that rounding cannot break them.
MARGIN = 1e-8
_TINY = 1e-300


class Limits(NamedTuple):
    mean_workload: Real | None
    tail: tuple[Real, Real] | None

    @classmethod
    def of(cls, max_mean_workload: Any, max_tail: Any) -> "Limits":
        if max_mean_workload is not None:
            max_mean_workload = numbers("max_mean_workload", max_mean_workload)
            enforce(positive("max_mean_workload", max_mean_workload))
        if max_tail is not None:
            pair = numbers("max_tail", max_tail, None)
            if pair.shape != (2,):
                raise ModelError(f"max_tail must be (x, p), for P(Z > x) <= p, but is {max_tail}.")
            max_tail = x, p = tuple(pair.tolist())
            chance = Rule("max_tail's p", p, 0 < p <= 1, "above 0 and at most 1")
            enforce(non_negative("max_tail's x", x), chance)
        return cls(max_mean_workload, max_tail)

    @property
    def ceilings(self) -> dict[str, Real]:
        named = {} if self.mean_workload is None else {"mean workload": self.mean_workload}
        return named if self.tail is None else named | {"tail probability": self.tail[1]}


class Details(NamedTuple):
    ok: Real
    cost: Real
    excess: Real  # log(value / ceiling) for each constraint
    load: Real
    top_speed: Real


class Prices(NamedTuple):
    """The augmented Lagrangian's multipliers and penalty."""

    multipliers: np.ndarray
    penalty: float

    def after(self, excess: Real) -> Real:
        moved = self.multipliers + self.penalty * (excess + MARGIN)
        return moved * (moved > 0)


@jax.jit
def value_and_gradient(unit: Array, model: Model, box: Box, limits: Limits, prices: Prices) -> Any:
    def value(unit: Array) -> tuple[Array, Details]:
        trial = model.replace(**values_at(box, unit))
        metrics = evaluate(trial)
        found = [] if limits.mean_workload is None else [metrics.mean_workload]
        found += [] if limits.tail is None else [workload(trial).sf(limits.tail[0])]
        excess = jnp.log((jnp.array(found) + _TINY) / jnp.array(list(limits.ceilings.values())))
        broken = jnp.sum(prices.after(excess) ** 2 - prices.multipliers**2) / (2 * prices.penalty)
        load, top = trial.arrival_rate * trial.jobs.mean, trial.speed.steps().speeds[-1]
        # An unstable model has no cost, but its load still points the way out.
        way_out = jnp.where(metrics.status == Status.UNSTABLE.value, jnp.log(load / top), jnp.inf)
        ok = metrics.status == Status.OK.value
        stable = jnp.log(metrics.cost + _TINY) + broken
        return jnp.where(ok, stable, way_out), Details(ok, metrics.cost, excess, load, top)

    return jax.value_and_grad(value, has_aux=True)(unit)

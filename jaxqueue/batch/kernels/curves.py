"""A user's own curve as edges and speeds, worked out afresh for each sweep."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqueue.batch.kernels.kernel import Columns, Rows
from jaxqueue.batch.plan import Plan
from jaxqueue.model.model import Model, flat_names
from jaxqueue.model.standard import has_own_curve, in_double, stepped


class Curves(NamedTuple):
    """A sweep's rows for a model that holds none of the user's code."""

    model: Model
    varying: dict[str, np.ndarray]  # the values of the axes that are known beforehand
    values: Callable[[Rows], Columns]  # for `Model.replace`, by row


def varying(plan: Plan, model: Model) -> dict[str, np.ndarray]:
    """The axes that a solver sees, by their flat names once a user's curve has become steps."""
    columns = {axis.name: axis.values for axis in plan.axes if axis.role != "weight"}
    return _beside_curve(model, columns) if has_own_curve(model) else columns


def as_steps(plan: Plan, model: Model) -> Curves:
    """The curve's own axes become `speeds`, and also `edges` in a batch where those differ."""
    if not has_own_curve(model):
        return Curves(model, varying(plan, model), lambda rows: rows.values)
    own = set(flat_names(model, "speed").values())
    base = stepped(model)
    known = base.speed.steps().edges

    # This function is new, so JAX has no trace of it that could be out of date.
    @jax.jit
    def steps_of(changed: Columns) -> tuple:
        steps = jax.vmap(lambda row: in_double(model.replace(**row).speed).steps())(changed)
        keeps_edges = steps.edges.shape[1:] == known.shape and jnp.all(steps.edges == known)
        return steps.edges, steps.speeds, keeps_edges

    def values(rows: Rows) -> Columns:
        others = _beside_curve(model, rows.values)
        if not (changed := {name: v for name, v in rows.values.items() if name in own}):
            return others
        edges, speeds, keeps_edges = steps_of(changed)
        return others | {"speeds": speeds} | ({} if keeps_edges else {"edges": edges})

    return Curves(base, varying(plan, model), values)


def _beside_curve(model: Model, columns: dict[str, Any]) -> dict[str, Any]:
    """Without the curve's fields, no other name needs its part in front."""
    own = flat_names(model, "speed").values()
    return {name.rpartition(".")[2]: v for name, v in columns.items() if name not in own}

"""The bounds that a user gives, checked, with a low and a high end for each element."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqueue.errors import ModelError, unknown_name
from jaxqueue.model.curves import Steps
from jaxqueue.model.jobs import PhaseType
from jaxqueue.model.model import (
    OPTIONAL_NUMBERS,
    Model,
    flat_names,
    is_parameter,
    parameter_names,
    parameters,
)
from jaxqueue.model.value import enforce, numbers

LEVELS, TIMES = ("edges", "wake_threshold"), tuple(OPTIONAL_NUMBERS)
# Edges must increase, so two that meet are kept this share apart.
EDGE_GAP = 1e-12
# A speed cannot be zero. A bound of zero becomes this share of the high bound, or of a
# speed that is ample for the load.
_CRAWL, _AMPLE = 1e-6, 1e3
# The entries of these must keep sums and signs, which bounds cannot express.
_TIED = ("initial", "generator", "d0", "d1")


class Bounds(NamedTuple):
    """Of one parameter. Both ends have the parameter's shape."""

    low: np.ndarray
    high: np.ndarray


def tunable(model: Model) -> dict[str, Any]:
    """The parameters by name, with what a time that is left out comes to. A pytree is flattened."""
    found = OPTIONAL_NUMBERS | parameters(model) | {"job_mean": model.jobs.mean}
    trees = {
        name: filter(is_parameter, jax.tree.leaves(tree)) for name, tree in _trees(model).items()
    }
    return found | {name: np.concatenate([*map(np.ravel, own), []]) for name, own in trees.items()}


def in_shape(model: Model, name: str, value: Any) -> Any:
    """A value from `tunable` as the model holds it."""
    if name not in (trees := _trees(model)):
        return value
    leaves, structure = jax.tree.flatten(trees[name])
    end = 0
    for i, leaf in enumerate(leaves):
        if is_parameter(leaf):
            end += np.size(leaf)
            leaves[i] = value[end - np.size(leaf) : end].reshape(np.shape(leaf))
    return jax.tree.unflatten(structure, leaves)


def curve_fields(model: Model) -> dict[str, Any]:
    """The curve's fields by flat name."""
    return {name: getattr(model.speed, own) for own, name in flat_names(model, "speed").items()}


def _trees(model: Model) -> dict[str, Any]:
    return {n: v for n, v in curve_fields(model).items() if not jax.tree_util.all_leaves([v])}


def read_bounds(model: Model, given: Any) -> tuple[dict[str, Bounds], list[str]]:
    """The bounds by name, and notes on any that had to be moved."""
    if not isinstance(given, Mapping) or not given:
        raise ModelError('bounds must map names to (low, high), such as {"alpha": (0.1, 3)}.')
    bounds = {name: _ends(name, pairs, _shape(model, name)) for name, pairs in given.items()}
    notes: list[str] = []
    for name in {*LEVELS, *TIMES, "speeds"} & bounds.keys():
        if (lowest := bounds[name].low.min()) < 0 and (name != "speeds" or has_steps(model)):
            raise ModelError(
                f"The bounds of {name} must start at zero or more, but start at {lowest}."
            )
    if "sleep_delay" in bounds and model.costs.standby is None and "standby" not in bounds:
        raise ModelError(
            "Tuning sleep_delay needs standby, the power while awake and empty. Add it to the "
            "costs."
        )
    if has_steps(model) and "edges" in bounds:
        bounds["edges"] = _in_order(*bounds["edges"], model.jobs.mean)
    if has_steps(model) and "speeds" in bounds:
        bounds["speeds"], notes = _usable_speeds(model, *bounds["speeds"])
    return bounds, notes


def has_steps(model: Model) -> bool:
    """Whether `speeds` and `edges` are those of `Steps`, not fields of a user's own curve."""
    return isinstance(model.speed, Steps)


def _shape(model: Model, name: str) -> tuple[int, ...]:
    """The shape of a parameter that can be tuned."""
    known, value = parameter_names(model), tunable(model).get(name, 0.0)
    if name in ("speeds", "edges") and name not in known:
        raise ModelError(f"Only Steps has {name}. Tune model.replace(speed=model.speed.steps()).")
    if name not in known:
        raise unknown_name("parameter", name, known)
    if isinstance(value, PhaseType):
        raise ModelError(f"{name} is random, so it cannot be tuned. Make it a number first.")
    beside_table = name in ("active", "exponent") and model.costs.table is not None
    # A field of the curve that JAX does not map over is static.
    mapped = jax.tree.map(lambda _: Ellipsis, model.speed)
    own = getattr(mapped, name.rpartition(".")[2]) if name in curve_fields(model) else ...
    is_static = name == "job_scv" or any(leaf is not ... for leaf in jax.tree.leaves(own))
    if name in _TIED or beside_table or is_static or callable(value) or not np.size(value):
        raise ModelError(f"{name} is not a free number, so it cannot be tuned. Sweep it instead.")
    return np.shape(value)


def _ends(name: str, given: Any, shape: tuple[int, ...]) -> Bounds:
    pairs = numbers(f"The bounds of {name}", given, None)
    if pairs.shape not in ((2,), (*shape, 2)):
        each = f", or one such pair for each of its {np.prod(shape)} elements" if shape else ""
        found = f"a list of {len(pairs)}" if pairs.shape[1:] == (2,) else pairs.tolist()
        raise ModelError(f"The bounds of {name} must be (low, high){each}, not {found}.")
    for low, high in pairs.reshape(-1, 2).tolist():
        if not -np.inf < low <= high < np.inf:
            raise ModelError(
                f"The bounds of {name} must be (low, high), both finite and low below high or "
                f"equal to it, not {[low, high]}."
            )
    return Bounds(np.broadcast_to(pairs[..., 0], shape), np.broadcast_to(pairs[..., 1], shape))


def spaced(edges: np.ndarray) -> np.ndarray:
    """The edges, each raised just above those before it if need be."""
    growth = (1 + EDGE_GAP) ** np.arange(edges.shape[-1])
    highest = np.maximum.accumulate(edges / growth, axis=-1)
    return np.where(highest > edges / growth, highest * growth, edges)


def _in_order(low: np.ndarray, high: np.ndarray, mean_job: float) -> Bounds:
    """The bounds that are left once the edges must be positive and increase."""
    if high.min() > 0:
        low = spaced(np.maximum(low, EDGE_GAP * min(mean_job, high.min())))
        lowered = 1 / spaced(1 / high[::-1])[::-1]
        high = np.where(lowered < high * (1 - EDGE_GAP / 2), lowered, high)
    if high.min() <= 0 or np.any(low > high):
        raise ModelError(
            "No edges within their bounds are positive and increase. Give each edge a high bound "
            "above zero, and above the low bounds of the edges before it."
        )
    return Bounds(low, high)


def _usable_speeds(model: Model, low: np.ndarray, high: np.ndarray) -> tuple[Bounds, list[str]]:
    if high.min() <= 0:
        raise ModelError("A speed cannot be zero. Give each of speeds a high bound above zero.")
    if (table := model.costs.table) is not None:
        for end in (low.min(), high.max()):
            enforce(table.covers(end)._replace(field="The bounds of speeds"))
    crawl = _CRAWL * np.minimum(high, _AMPLE * model.arrival_rate * model.jobs.mean)
    raised, notes = np.where(low > 0, low, crawl), []
    if low.min() == 0:
        notes.append(
            f"A speed cannot be zero, so the search went down to {raised[low == 0].min():.6g}. "
            "Make the low bound of speeds the slowest that the server can run: crawling avoids "
            "both the idle power and the cost of waking."
        )
    return Bounds(raised, high), notes

"""A limit on a metric: the most that it may be, or a pair of the least and the most.

In a grid, the key "max_" + metric is an axis of upper limits.
"""

import math
import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxqueue.errors import ModelError
from jaxqueue.model.metric_names import parse_metric
from jaxqueue.model.model import Model, parameter_names
from jaxqueue.model.value import Rule, enforce, numbers

Limit = float | tuple[float, float]
AXIS_PREFIX = "max_"


def checked_limit(field: str, given: Any) -> Limit:
    """An infinite end limits nothing."""
    found = numbers(field, given, None)
    if found.shape not in ((), (2,)):
        raise ModelError(
            f"{field} must be one number, or a pair (low, high), but is {reprlib.repr(given)}."
        )
    enforce(Rule(field, found, ~np.isnan(found), "a finite number, or inf for no limit"))
    limit = tuple(found.tolist()) if found.ndim else float(found)
    low, high = ends(limit)
    if low > high or low == math.inf or high == -math.inf:
        raise ModelError(
            f"{field} asks for at least {low:g} and at most {high:g}. Give (low, high), with the "
            "lower limit first."
        )
    return limit


def checked_limits(limits: Any) -> dict[str, Limit]:
    """By the name of their metric. None is no limits."""
    if not isinstance(limits, Mapping | None):
        raise ModelError(f"limits must be a dict such as {{'mean_power': 5}}, but is {limits!r}.")
    return {name: checked_limit(f"The limit on {name}", v) for name, v in (limits or {}).items()}


def limited_metric(model: Model, key: object) -> str | None:
    """The metric that a grid's key limits, or None if the key is no axis of limits.

    A field of a user's curve, such as `max_speed`, stays a parameter.
    """
    if not isinstance(key, str) or not key.startswith(AXIS_PREFIX) or key in parameter_names(model):
        return None
    metric = key.removeprefix(AXIS_PREFIX)
    try:
        parse_metric(metric)
    except ModelError as error:
        raise ModelError(f"{key} is neither a parameter nor a limit on a metric. {error}") from None
    return metric


def limit_axes(model: Model, grid: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The grid's axes of limits, checked, under their keys and in their order."""
    axes = {}
    for key, given in grid.items():
        if limited_metric(model, key) is None:
            continue
        values = numbers(key, given, None)
        if values.ndim != 1 or not len(values):
            raise ModelError(
                f"{key} must be a list with at least one limit, but is {reprlib.repr(given)}."
            )
        enforce(Rule(key, values, values > -np.inf, "a finite number, or inf for no limit"))
        axes[key] = values
    return axes


def ends(limit: Limit) -> tuple[float, float]:
    return limit if isinstance(limit, tuple) else (-math.inf, limit)


def tighter(one: Limit, other: Limit) -> Limit:
    """The limit that holds where both do."""
    lows, highs = zip(ends(one), ends(other), strict=True)
    return min(highs) if max(lows) == -math.inf else (max(lows), min(highs))


def in_words(limits: Mapping[str, Limit]) -> str:
    return " and ".join(inequality(name, limit) for name, limit in limits.items())


def inequality(name: str, limit: Limit, sign: str = "<=") -> str:
    low, high = ends(limit)
    above = f"{low:g} {sign} " if low > -math.inf else ""
    below = f" {sign} {high:g}" if high < math.inf else ""
    return above + name + below

"""The tables of a study file that say what to vary, what to aim for and how to replay."""

import reprlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxqueue.errors import ModelError, unknown_name
from jaxqueue.files.keys import Table, as_table, build, refuse_booleans, require_type, with_keys
from jaxqueue.files.parts import TRACE_KEYS, checked_options
from jaxqueue.model.limits import Limit, checked_limit, limited_metric
from jaxqueue.model.metric_names import parse_metric
from jaxqueue.model.model import Model, parameter_names, refuse_beside_table
from jaxqueue.model.value import Rule, enforce, finite, numbers, positive, probability, whole_number
from jaxqueue.simulation.rules import check_rules

Pair = tuple[float, float]
Bounds = dict[str, Pair | tuple[Pair, ...]]


@dataclass(frozen=True)
class Range:
    """Evenly spaced values, which are not made until the grid's size has been checked."""

    start: float
    stop: float
    num: int
    scale: str = "linear"

    def __post_init__(self) -> None:
        require_type("scale", self.scale, (str,), '"linear" or "log"')
        if self.scale not in ("linear", "log"):
            raise unknown_name("scale", self.scale, ("linear", "log"))
        rule = positive if self.scale == "log" else finite
        start, stop = numbers("start", self.start), numbers("stop", self.stop)
        enforce(rule("start", start), rule("stop", stop), finite("stop - start", stop - start))
        whole_number("num", self.num, 1, 10**18)

    def __len__(self) -> int:
        return int(self.num)

    def values(self) -> np.ndarray:
        spaced = np.geomspace if self.scale == "log" else np.linspace
        return spaced(float(self.start), float(self.stop), len(self))


def read_axes(model: Model, table: Any) -> dict[str, Range | np.ndarray]:
    return {name: _axis(name, v) for name, v in _by_parameter(model, table, "sweep").items()}


def read_bounds(model: Model, table: Any) -> Bounds:
    return {name: _pairs(name, v) for name, v in _by_parameter(model, table, "tune").items()}


def read_goal(objective: Any = None, limits: Any = None) -> tuple[str | None, dict[str, Limit]]:
    require_type("objective", objective, (str,), "a metric's name in quotation marks")
    require_type("limits", limits, (dict,), "a table such as { mean_power = 5 }")
    found = {}
    for name, limit in (limits or {}).items():
        refuse_booleans(f"limits.{name}", limit)
        found[name] = checked_limit(f"limits.{name}", limit)
    for name in [*found] if objective is None else [objective, *found]:
        parse_metric(name)
    return objective, found


@with_keys(TRACE_KEYS)
def read_replay(
    work_per_unit: Any = None,
    servers: Any = None,
    target: Any = None,
    quantile: Any = None,
    discipline: Any = None,
    control: Any = None,
    **reading: Any,
) -> Table:
    """Only those that are given."""
    amounts = _given(target=target, quantile=quantile, work_per_unit=work_per_unit)
    found = {name: numbers(name, value) for name, value in amounts.items()}
    enforce(*((probability if n == "quantile" else positive)(n, v) for n, v in found.items()))
    if servers is not None:
        found["servers"] = whole_number("servers", servers, 1)
    check_rules(**(rules := _given(discipline=discipline, control=control)))
    return found | rules | checked_options(reading)


def _given(**keys: Any) -> Table:
    return {name: value for name, value in keys.items() if value is not None}


def _by_parameter(model: Model, value: Any, where: str) -> Table:
    table, known = as_table({} if value is None else value, where), parameter_names(model)
    for name, entry in table.items():
        if name in ("objective", "limits"):
            raise ModelError(f"{name} belongs in the table [goal], not in [{where}].")
        if name not in known and not (where == "sweep" and limited_metric(model, name)):
            raise unknown_name(f"parameter in [{where}]", name, known)
        refuse_booleans(name, entry)
    refuse_beside_table(model, table)
    return table


def _axis(name: str, value: Any) -> Range | np.ndarray:
    if isinstance(value, dict):
        return build(Range, value, f"sweep.{name}")
    if not isinstance(value, list) or not value:
        raise ModelError(
            f"[sweep] {name} must be a list of values, or {{ start = 0, stop = 1, num = 11 }}, "
            f"but is {reprlib.repr(value)}."
        )
    if len({len(item) for item in value if isinstance(item, list)}) > 1:
        raise ModelError(f"[sweep] {name} must hold lists of one length.")
    values = numbers(f"[sweep] {name}", value, None)
    if np.isnan(values).any():
        raise ModelError(f"[sweep] {name} must hold numbers, but holds nan.")
    return values


def _pairs(name: str, value: Any) -> Pair | tuple[Pair, ...]:
    field = f"[tune] {name}"
    ends = numbers(field, value, None)
    if np.ndim(ends) not in (1, 2) or ends.shape[-1] != 2:
        raise ModelError(
            f"{field} must be [low, high], or a list with such a pair for each element, "
            f"but is {reprlib.repr(value)}."
        )
    low, high = ends.T
    allowed = f"at most the high end (put low below high, or equal to pin {name})"
    enforce(finite(field, ends), Rule(f"The low end of {field}", low, low <= high, allowed))
    return tuple(map(tuple, ends.tolist())) if ends.ndim == 2 else (float(low), float(high))

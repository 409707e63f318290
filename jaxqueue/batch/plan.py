"""What a sweep asks for: its axes and its variables, checked."""

import functools
import math
from collections.abc import Container, Iterable, Mapping, Sized
from dataclasses import dataclass, replace
from typing import Any, Literal

import jax
import numpy as np

from jaxqueue.batch.regions import Region, size_of
from jaxqueue.errors import ModelError, unknown_name
from jaxqueue.model.costs import WEIGHTS, PowerTable
from jaxqueue.model.jobs import PhaseType
from jaxqueue.model.limits import limited_metric
from jaxqueue.model.metric_names import KINDS, parse_metric
from jaxqueue.model.metrics import METRIC_NAMES, Metrics
from jaxqueue.model.model import (
    PARTS,
    Model,
    checked,
    flat_names,
    is_static,
    parameter_names,
    parameters,
)
from jaxqueue.model.value import numbers
from jaxqueue.numerics.precision import float64_on_host

MAX_AXIS = 10**8
MAX_CONFIGURATIONS = 10**12

# What a new value costs: a batch of its own, a pass, at most two partial steps, or a product.
Role = Literal["structure", "curve", "threshold", "weight"]
# The name of the one dimension into which all dimensions of curves are folded.
CURVES = "<curves>"


@dataclass(frozen=True)
class Axis:
    name: str
    dim: str
    role: Role
    values: np.ndarray

    @functools.cached_property
    def labels(self) -> np.ndarray:
        """The values as a result shows them. A whole part is shown by its `repr`."""
        if self.values.dtype != object:
            return self.values
        return np.array([repr(value) for value in self.values], dtype=object)

    @property
    def coordinate(self) -> str:
        """xarray keeps a dimension's own name for labels that are single values."""
        return f"{self.name}_values" if self.inner_dims and self.dim == self.name else self.name

    @property
    def inner_dims(self) -> list[str]:
        """The dimensions of one value."""
        return [f"{self.name}_index{i or ''}" for i in range(self.values.ndim - 1)]


@dataclass(frozen=True)
class Plan:
    """A sweep is curves × thresholds × cost weights.

    A *curve* is whatever needs a pass of its own: one combination of the values of every axis that
    is neither a threshold nor a weight. Curves are numbered in the order of the result.
    """

    model: Model
    axes: tuple[Axis, ...]
    variables: tuple[str, ...]

    @classmethod
    def of(cls, model: Model, grid: Any, points: Any, metrics: Any) -> "Plan":
        model = checked(model)
        axes = [_axis(model, name, name, values) for name, values in _items("grid", grid)]
        axes += [_axis(model, name, "point", values) for name, values in _items("points", points)]
        plan = cls(model, tuple(axes), _variables(metrics))
        plan._check()
        return plan

    def _check(self) -> None:
        if not self.axes:
            raise ModelError("There is nothing to sweep. Give a grid, points, or both.")
        names = [axis.name for axis in self.axes]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ModelError(f"{twice[0]} is in both the grid and the points. Keep one.")
        if taken := [name for name in names if name in ("point", *Metrics._fields)]:
            raise ModelError(f"{taken[0]} is a name in the result. Rename the curve's field.")
        lengths = {axis.name: len(axis.values) for axis in self.axes if axis.dim == "point"}
        if len(set(lengths.values())) > 1:
            raise ModelError(f"The points must have equal lengths, but have {lengths}.")
        if "job_scv" in names and {"initial", "generator"} & {*names}:
            raise ModelError("job_scv sets initial and generator. Sweep it or them, not both.")
        delay = flat_names(self.model, "model")["sleep_delay"]
        delays = [axis.values for axis in self.axes if axis.name == delay]
        standby = flat_names(self.model, "costs")["standby"]
        priced = self.model.costs.standby is not None or {standby, "costs"} & {*names}
        if delays and np.any(delays[0] > 0) and not priced:
            raise ModelError(
                "A sleep_delay needs standby, the power while awake and empty. Add it to the costs."
            )
        require_size(self.sizes)
        if not self.having("structure"):
            self.shapes_of(self.model)

    def having(self, *roles: Role) -> list[Axis]:
        return [axis for axis in self.axes if axis.role in roles]

    @functools.cached_property
    def sizes(self) -> dict[str, int]:
        return {axis.dim: len(axis.values) for axis in self.axes}

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def region(self) -> Region:
        return tuple(slice(0, size) for size in self.shape)

    @functools.cached_property
    def curve_sizes(self) -> dict[str, int]:
        dims = {axis.dim for axis in self.having("structure", "curve")}
        return {dim: size for dim, size in self.sizes.items() if dim in dims}

    @property
    def curve_count(self) -> int:
        return math.prod(self.curve_sizes.values())

    @functools.cached_property
    def thresholds(self) -> Axis | None:
        """The thresholds, if every curve is to be tried at all of them."""
        return next((a for a in self.having("threshold") if a.dim not in self.curve_sizes), None)

    @property
    def row_axes(self) -> list[Axis]:
        """The axes whose values differ between the rows of one batch."""
        shared = self.thresholds
        return [axis for axis in self.having("curve", "threshold") if axis is not shared]

    @functools.cached_property
    def folded_dims(self) -> list[str]:
        """The result's dimensions, with `CURVES` in place of all those of the curves."""
        curve_dims = list(self.curve_sizes)
        dims = [CURVES if [dim] == curve_dims[-1:] else dim for dim in self.sizes]
        return [dim for dim in dims if dim not in curve_dims] + ([] if curve_dims else [CURVES])

    def folded(self, region: Region) -> dict[str, slice]:
        """A region's span along each folded dimension. Its curves are counted from zero."""
        spans = dict(zip(self.sizes, region, strict=True))
        spans[CURVES] = slice(0, size_of(spans[dim] for dim in self.curve_sizes))
        return {dim: spans[dim] for dim in self.folded_dims}

    def unfolded(self, array: np.ndarray, shape: Iterable[int]) -> np.ndarray:
        """A view of a folded array with the result's dimensions, which have these lengths."""
        lengths, curve_dims = dict(zip(self.sizes, shape, strict=True)), list(self.curve_sizes)
        dims = [d for dim in self.folded_dims for d in (curve_dims if dim == CURVES else [dim])]
        spread = array.reshape([lengths[dim] for dim in dims])
        return spread.transpose([dims.index(dim) for dim in self.sizes])

    def stride(self, dim: str) -> int:
        """How many curves lie between neighbours along one of their dimensions."""
        sizes = self.curve_sizes
        return math.prod(list(sizes.values())[list(sizes).index(dim) + 1 :])

    def positions(self, dim: str, curves: np.ndarray) -> np.ndarray:
        """Where these curves lie along one of their dimensions."""
        return curves // self.stride(dim) % self.sizes[dim]

    def shapes_of(self, base: Model) -> tuple[int, int]:
        """The phases and steps of one configuration. Raises if the axes' shapes do not fit."""
        own = parameters(base)
        row = {axis.name: axis.values[0] for axis in self.having("curve")}

        def sized(model: Model, row: dict[str, Any]) -> tuple[Any, Any]:
            model = model.replace(**row)
            return model.jobs.initial, model.speed.steps().speeds

        with float64_on_host():
            if all(np.shape(own.get(name, 0.0)) == np.shape(row[name]) for name in row):
                initial, speeds = base.jobs.initial, base.speed.steps().speeds
            else:
                # Traced, so that only the shapes are checked: the first row may be malformed.
                initial, speeds = jax.eval_shape(sized, base, row)
        return initial.size, speeds.size

    def parameters_at(self, index: Iterable[int]) -> dict[str, Any]:
        """One configuration's values, as plain numbers and lists."""
        positions = dict(zip(self.sizes, index, strict=True))
        return {
            axis.name: np.asarray(axis.labels[positions[axis.dim]]).tolist() for axis in self.axes
        }

    def along(self, dims: Container[str]) -> "Plan":
        """The sweep of only these dimensions."""
        return replace(self, axes=tuple(axis for axis in self.axes if axis.dim in dims))

    def part(self, region: Iterable[slice | list[int]]) -> "Plan":
        """The smaller sweep that fills a region, or that takes some positions."""
        spans = dict(zip(self.sizes, region, strict=True))
        return replace(
            self, axes=tuple(replace(a, values=a.values[spans[a.dim]]) for a in self.axes)
        )

    def with_own_thresholds(self) -> "Plan":
        """The same sweep for a kernel whose thresholds share nothing: each is a curve."""
        axes = (replace(a, role="curve") if a.role == "threshold" else a for a in self.axes)
        return replace(self, axes=tuple(axes))


def require_size(lengths: Mapping[str, int]) -> None:
    for name, length in lengths.items():
        if length > MAX_AXIS:
            raise ModelError(f"{name} has {length:,} values, but the limit is {MAX_AXIS:,}.")
    if (size := math.prod(lengths.values())) > MAX_CONFIGURATIONS:
        raise ModelError(
            f"The sweep has {size:,} configurations, but the limit is {MAX_CONFIGURATIONS:,}. "
            "Use fewer values."
        )


def _items(argument: str, table: Any) -> Iterable[tuple[str, Any]]:
    if table is not None and not hasattr(table, "items"):
        raise ModelError(f"{argument} must map parameter names to lists of values.")
    return () if table is None else table.items()


def _variables(metrics: Any) -> tuple[str, ...]:
    names = METRIC_NAMES if metrics is None else [metrics] if isinstance(metrics, str) else metrics
    names = [name for name in names if name != "status"]
    others = [name for name in names if parse_metric(name).kind in KINDS]
    return (*(name for name in METRIC_NAMES if name in names), *dict.fromkeys(others), "status")


def _axis(model: Model, name: str, dim: str, values: Any) -> Axis:
    if limited_metric(model, name):
        raise ModelError(
            f"{name} is an axis of limits, and a sweep chooses nothing within them. Give it in the "
            "grid of search or tune_grid."
        )
    if name not in (known := [*parameter_names(model), *PARTS]):
        raise unknown_name("parameter", name, known)
    listed = isinstance(values, Sized) and not isinstance(values, str | Mapping | set)
    if not listed or getattr(values, "ndim", 1) == 0 or len(values) == 0:
        raise ModelError(f"{name} must be a list with at least one value, but is {values!r}.")
    require_size({name: len(values)})
    may_mix = name in ("active", "wake_time") and isinstance(values, list | tuple)
    sample = values if may_mix else [next(iter(values))]
    if name in PARTS or any(isinstance(value, PowerTable | PhaseType) for value in sample):
        for value in values:
            model.replace(**{name: value})
        return Axis(name, dim, "structure", np.fromiter(values, object, len(values)))
    array = numbers(name, values, None)
    inner = np.ndim(parameters(model).get(name, 0.0))
    if array.ndim != 1 + inner:
        each = ("a number", "a list of numbers", "a matrix")[min(inner, 2)]
        raise ModelError(f"Each value of {name} must be {each}, but the shape is {array.shape}.")
    if name == "wake_threshold":
        return Axis(name, dim, "threshold", array)
    if name in map(flat_names(model, "costs").get, WEIGHTS):
        return Axis(name, dim, "weight", array)
    if is_static(model, name):
        return Axis(name, dim, "structure", np.asarray(values))
    return Axis(name, dim, "curve", array)

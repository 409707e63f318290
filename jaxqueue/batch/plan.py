"""What a sweep asks for: its axes, checked, and its division into chunks."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from typing import Any, Literal

import jax
import numpy as np
import xarray as xr

from jaxqueue.errors import ModelError, unknown_name
from jaxqueue.model.costs import WEIGHTS, PowerTable
from jaxqueue.model.metrics import METRIC_NAMES, Metrics
from jaxqueue.model.model import PARTS, Model, checked, is_static, parameters
from jaxqueue.model.value import numbers

MAX_AXIS = 10**8
MAX_CONFIGURATIONS = 10**12
CHUNK_CONFIGURATIONS = 2**19
# Steps times block entries in one chunk: about a second of work on one core.
_CHUNK_WORK = 2**27

Region = tuple[slice, ...]
# What a new value costs: a compilation, a downward pass, two partial steps, or a product.
Role = Literal["structure", "curve", "threshold", "weight"]


@dataclass(frozen=True)
class Axis:
    name: str
    dim: str
    role: Role
    values: np.ndarray


@dataclass(frozen=True)
class Plan:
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
        require_size(self.sizes)
        if not self.having("structure"):
            self.shapes_of(self.model)

    def having(self, *roles: Role) -> list[Axis]:
        return [axis for axis in self.axes if axis.role in roles]

    def shapes_of(self, base: Model) -> tuple[int, int]:
        """The phases and steps of one configuration. Raises if the axes' shapes do not fit."""
        with jax.enable_x64(True):
            row = {axis.name: axis.values[0] for axis in self.having("curve")}
            initial, speeds = _sized_arrays.eval_shape(base, row)
        return initial.size, speeds.size

    @property
    def sizes(self) -> dict[str, int]:
        return {axis.dim: len(axis.values) for axis in self.axes}

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def curve_dims(self) -> list[str]:
        """The dimensions along which each entry needs a pass of its own."""
        return list(dict.fromkeys(axis.dim for axis in self.having("structure", "curve")))

    @property
    def shared_thresholds(self) -> Axis | None:
        """The thresholds, if every curve is to be tried at all of them."""
        return next((a for a in self.having("threshold") if a.dim not in self.curve_dims), None)

    def chunk_shape(self) -> tuple[int, ...]:
        """A chunk holds all of a curve's thresholds and weights if it can, and then more curves."""
        phases, steps = self.shapes_of(self.model) if not self.having("structure") else (2, 200)
        room, passes = CHUNK_CONFIGURATIONS, max(64, _CHUNK_WORK // (steps * (phases + 1) ** 2))
        shared = [a.dim for a in self.having("threshold") + self.having("weight")]
        lengths = {}
        for dim in dict.fromkeys([d for d in shared if d not in self.curve_dims]):
            lengths[dim] = _even_share(self.sizes[dim], room)
            room //= lengths[dim]
        room = min(room, passes)
        for dim in reversed(self.curve_dims):
            lengths[dim] = _even_share(self.sizes[dim], room)
            room //= lengths[dim]
        return tuple(lengths[dim] for dim in self.sizes)

    def part(self, region: Region) -> "Plan":
        """The smaller sweep that fills a region."""
        spans = dict(zip(self.sizes, region, strict=True))
        return replace(
            self, axes=tuple(replace(a, values=a.values[spans[a.dim]]) for a in self.axes)
        )

    def coordinates(self) -> xr.Dataset:
        """The result's labels, without its data."""
        coords = {}
        for axis in self.axes:
            values = axis.values
            if values.dtype == object:
                values = np.array([repr(value) for value in values], dtype=object)
            inner = [f"{axis.name}_index{i or ''}" for i in range(values.ndim - 1)]
            # xarray keeps a dimension's own name for labels that are single values.
            name = f"{axis.name}_values" if inner and axis.dim == axis.name else axis.name
            coords[name] = ([axis.dim, *inner], values)
        return xr.Dataset(coords=coords)


@jax.jit
def _sized_arrays(model: Model, row: dict[str, Any]) -> tuple[Any, Any]:
    """Never run. It is under jit so that its shapes are worked out only once."""
    model = model.replace(**row)
    return model.jobs.initial, model.speed.steps().speeds


def require_size(lengths: Mapping[str, int]) -> None:
    for name, length in lengths.items():
        if length > MAX_AXIS:
            raise ModelError(f"{name} has {length:,} values, but the limit is {MAX_AXIS:,}.")
    if (size := math.prod(lengths.values())) > MAX_CONFIGURATIONS:
        raise ModelError(
            f"The sweep has {size:,} configurations, but the limit is {MAX_CONFIGURATIONS:,}. "
            "Use fewer values."
        )


def regions(shape: Sequence[int], chunk: Sequence[int]) -> Iterator[Region]:
    spans = (
        [slice(start, min(start + step, size)) for start in range(0, size, step)]
        for size, step in zip(shape, chunk, strict=True)
    )
    return itertools.product(*spans)


def region_size(region: Region) -> int:
    return math.prod(span.stop - span.start for span in region)


def _even_share(size: int, most: int) -> int:
    return math.ceil(size / math.ceil(size / most))


def _items(argument: str, table: Any) -> Iterable[tuple[str, Any]]:
    if table is not None and not hasattr(table, "items"):
        raise ModelError(f"{argument} must map parameter names to lists of values.")
    return () if table is None else table.items()


def _variables(metrics: Any) -> tuple[str, ...]:
    names = METRIC_NAMES if metrics is None else [metrics] if isinstance(metrics, str) else metrics
    names = list(names)
    for name in names:
        if name not in Metrics._fields:
            raise unknown_name("metric", name, METRIC_NAMES)
    return (*(name for name in METRIC_NAMES if name in names), "status")


def _axis(model: Model, name: str, dim: str, values: Any) -> Axis:
    current = parameters(model) | {"job_mean": 1.0}
    if name not in current and name not in PARTS:
        raise unknown_name("parameter", name, [*current, *PARTS])
    listed = isinstance(values, Sized) and not isinstance(values, str | Mapping | set)
    if not listed or getattr(values, "ndim", 1) == 0 or len(values) == 0:
        raise ModelError(f"{name} must be a list with at least one value, but is {values!r}.")
    require_size({name: len(values)})
    if name in PARTS or isinstance(next(iter(values)), PowerTable):
        for value in values:
            model.replace(**{name: value})
        return Axis(name, dim, "structure", np.fromiter(values, object, len(values)))
    array = numbers(name, values, None)
    inner = 0 if name in WEIGHTS else np.ndim(current[name])
    if array.ndim != 1 + inner:
        each = ("a number", "a list of numbers", "a matrix")[min(inner, 2)]
        raise ModelError(f"Each value of {name} must be {each}, but the shape is {array.shape}.")
    if name in WEIGHTS or name == "wake_threshold":
        return Axis(name, dim, "weight" if name in WEIGHTS else "threshold", array)
    if is_static(model, name):
        return Axis(name, dim, "structure", np.asarray(values))
    return Axis(name, dim, "curve", array)

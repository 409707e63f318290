"""The best configuration and other reductions of a sweep, one chunk in memory at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxqueue.batch.labels import AS_STORED
from jaxqueue.batch.regions import Region, regions
from jaxqueue.errors import ModelError, import_extra
from jaxqueue.model.costs import WEIGHTS
from jaxqueue.model.limits import Limit, checked_limits, ends
from jaxqueue.model.metrics import Metrics, Status
from jaxqueue.model.model import OPTIONAL_NUMBERS
from jaxqueue.numerics.precision import namespace

if TYPE_CHECKING:
    import xarray as xr

Limits = Mapping[str, Limit]
_NEVER_NEGATIVE = ("wake_threshold", *OPTIONAL_NUMBERS, *WEIGHTS)


class Summary(NamedTuple):
    counts: dict[Status, int]
    best: tuple[int, ...]  # the index of the least objective; empty if nothing is allowed
    objective: str
    limits: dict[str, Limit]
    allowed: int  # how many configurations are OK and within the limits


def summarise(
    result: xr.Dataset, objective: str | None = None, limits: Limits | None = None
) -> Summary:
    """The best among the configurations that are OK, and within the limits.

    The objective is by default the cost, or else the result's first metric.
    """
    objective, limits = _goal(result, objective, limits)
    counts, allowed, least, best = dict.fromkeys(Status, 0), 0, np.inf, []
    for region, status, values in _pieces(result, objective, limits):
        for code in Status:
            counts[code] += int(np.count_nonzero(status == code))
        allowed += int(np.count_nonzero(values < np.inf))
        if values.min() < least:
            least, within = values.min(), np.unravel_index(values.argmin(), values.shape)
            best = [span.start + int(i) for span, i in zip(region, within, strict=True)]
    return Summary(counts, tuple(best), objective, limits, allowed)


def configuration(result: xr.Dataset, index: tuple[int, ...]) -> tuple[dict, dict]:
    """The parameters and the metrics at one place in the result."""
    chosen = result.isel(dict(zip(result.status.dims, index, strict=True))).load()
    order = sorted(result.coords, key=lambda name: result.status.dims.index(result[name].dims[0]))
    parameters = {str(n).removesuffix("_values"): chosen[n].values.tolist() for n in order}
    metrics: dict[str, Any] = {name: chosen[name].item() for name in _metric_names(result)}
    return parameters, metrics | {"status": Status(chosen.status.item())}


def grid_edges(result: xr.Dataset, summary: Summary) -> dict[str, str]:
    """`edges_among` a sweep's axes."""
    best = dict(zip(map(str, result.status.dims), summary.best, strict=False))
    axes = {dim: result[dim].values for dim in best if dim in result.coords}
    return edges_among(
        axes, best, lambda dim, at: result[summary.objective][best | {dim: at}].values
    )


def edges_among(
    axes: Mapping[str, np.ndarray],
    best: Mapping[str, int],
    objective_at: Callable[[str, list[int]], np.ndarray],
) -> dict[str, str]:
    """The axes on which the best point has the "lowest" or "highest" of three or more values.

    An end is left out if nothing can lie beyond it, or if the next value is as good.
    `objective_at` moves the best point to some positions along one axis.
    """
    edges = {}
    for dim, values in axes.items():
        if values.dtype.kind not in "iuf" or values.ndim > 1:
            continue
        chosen = values[best[dim]]
        known = values[np.isfinite(values)]
        if not np.isfinite(chosen) or known.min() < chosen < known.max():
            continue
        if chosen == 0 and dim in _NEVER_NEGATIVE:
            continue
        distances = np.where(np.isfinite(values) & (values != chosen), abs(values - chosen), np.inf)
        nearest = int(distances.argmin())
        if known.min() < values[nearest] < known.max():
            here, there = objective_at(dim, [best[dim], nearest])
            if here != there:
                edges[dim] = "lowest" if chosen == known.min() else "highest"
    return edges


def edge_notes(edges: Mapping[str, str]) -> list[str]:
    return [
        f"The best point is on the grid's edge, at the {end} {name}. A better one may lie beyond."
        for name, end in edges.items()
    ]


def least_cost(
    result: xr.Dataset, cells: dict[str, int], objective: str = "cost", limits: Limits | None = None
) -> xr.DataArray:
    """The least over every other dimension, in at most this many cells along each of these.

    A cell's label is the position of its first entry. It is NaN where nothing is allowed.
    """
    import xarray as xr

    dims = [str(dim) for dim in result.status.dims]
    strides = [-(-result.sizes[dim] // cells.get(dim, 1)) for dim in dims]
    labels = {dim: np.arange(0, result.sizes[dim], n) for dim, n in zip(dims, strides, strict=True)}
    least = np.full([len(starts) for starts in labels.values()], np.inf)
    for region, _, values in _pieces(result, objective, limits or {}):
        slot = []
        for axis, (span, stride) in enumerate(zip(region, strides, strict=True)):
            owners, firsts = np.unique(
                np.arange(span.start, span.stop) // stride, return_index=True
            )
            values = np.minimum.reduceat(values, firsts, axis)
            slot.append(slice(owners[0], owners[-1] + 1))
        least[*slot] = np.minimum(least[*slot], values)
    found = xr.DataArray(np.where(least < np.inf, least, np.nan), labels, dims)
    return found.isel({dim: 0 for dim in dims if dim not in cells}).transpose(*cells)


def allowed_values(result: Mapping, objective: str, limits: Limits) -> np.ndarray:
    """The objective, with inf wherever the status is not OK or a limit is passed."""
    variables = {name: np.asarray(result[name]) for name in ("status", objective, *limits)}
    return allowed_within(variables, objective, {name: ends(v) for name, v in limits.items()})


def allowed_within(variables: Mapping, objective: str, bounds: Mapping[str, tuple]) -> Any:
    """`allowed_values` for NumPy's arrays or JAX's, whose bounds may be arrays too."""
    xp = namespace(dict(variables))
    allowed = (variables["status"] == Status.OK.value) & ~xp.isnan(variables[objective])
    for name, (low, high) in bounds.items():
        allowed = allowed & (low <= variables[name]) & (variables[name] <= high)
    return xp.where(allowed, variables[objective], np.inf)


def _metric_names(result: xr.Dataset) -> list[str]:
    """Those of `Metrics` come first, since a store does not keep the order of its variables."""
    names = [n for n in Metrics._fields if n in result.data_vars] + [*map(str, result.data_vars)]
    return [name for name in dict.fromkeys(names) if name != "status"]


def _goal(
    result: xr.Dataset, objective: str | None, limits: Limits | None
) -> tuple[str, dict[str, Limit]]:
    if not (known := _metric_names(result)):
        raise ModelError("The sweep holds no metric but the status. Add one to its metrics.")
    limits = checked_limits(limits)
    objective = known[0] if objective is None else objective
    for name in (objective, *limits):
        if name not in known:
            raise ModelError(
                f"The sweep does not hold {name!r}. Add that to its metrics, or choose from: "
                f"{', '.join(known)}."
            )
    return objective, limits


def _pieces(
    result: xr.Dataset, objective: str, limits: Limits
) -> Iterator[tuple[Region, np.ndarray, np.ndarray]]:
    shape, names = result.status.shape, {"status", objective, *limits}
    variables = {name: _without_dask(result, name) for name in names}
    for region in regions(shape, result.status.encoding.get("chunks", shape)):
        piece = {name: np.asarray(variables[name][region]) for name in names}
        yield region, piece["status"], allowed_values(piece, objective, limits)


def _without_dask(result: xr.Dataset, name: str) -> Any:
    """A variable that is quick to slice.

    Each slice of a Dask array takes time in proportion to its number of chunks. So a variable that
    is still as it came from a store is read from the store itself.
    """
    variable = result.variables[name]
    source, untouched = result.encoding.get(AS_STORED, (None, {}))
    if variable.chunks is None or untouched.get(name) != variable.data.name:
        return variable
    return import_extra("zarr", "store").open_array(source, path=name, mode="r")

"""The best configuration and other reductions of a sweep, one chunk in memory at a time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxqueue.batch.plan import Region, regions
from jaxqueue.model.metrics import Metrics, Status


class Summary(NamedTuple):
    counts: dict[Status, int]
    best: tuple[int, ...]  # the index of the least cost; empty if nothing is OK


def summarise(result: xr.Dataset) -> Summary:
    counts, least, best = dict.fromkeys(Status, 0), np.inf, []
    for region, status, cost in _pieces(result):
        for code in Status:
            counts[code] += int(np.count_nonzero(status == code))
        if cost.min() < least:
            least, within = cost.min(), np.unravel_index(cost.argmin(), cost.shape)
            best = [span.start + int(i) for span, i in zip(region, within, strict=True)]
    return Summary(counts, tuple(best))


def configuration(result: xr.Dataset, index: tuple[int, ...]) -> tuple[dict, dict]:
    """The parameters and the metrics at one place in the result."""
    chosen = result.isel(dict(zip(result.status.dims, index, strict=True))).load()
    order = sorted(result.coords, key=lambda name: result.status.dims.index(result[name].dims[0]))
    parameters = {str(n).removesuffix("_values"): chosen[n].values.tolist() for n in order}
    metrics: dict[str, Any] = {n: chosen[n].item() for n in Metrics._fields if n in chosen}
    return parameters, metrics | {"status": Status(metrics["status"])}


def least_cost(result: xr.Dataset, cells: dict[str, int]) -> xr.DataArray:
    """The least cost over every other dimension, in at most this many cells along each of these.

    A cell's label is the position of its first entry. It is NaN where nothing is OK.
    """
    dims = [str(dim) for dim in result.status.dims]
    strides = [-(-result.sizes[dim] // cells.get(dim, 1)) for dim in dims]
    labels = {dim: np.arange(0, result.sizes[dim], n) for dim, n in zip(dims, strides, strict=True)}
    least = np.full([len(starts) for starts in labels.values()], np.inf)
    for region, _, cost in _pieces(result):
        slot = []
        for axis, (span, stride) in enumerate(zip(region, strides, strict=True)):
            owners, firsts = np.unique(
                np.arange(span.start, span.stop) // stride, return_index=True
            )
            cost = np.minimum.reduceat(cost, firsts, axis)
            slot.append(slice(owners[0], owners[-1] + 1))
        least[*slot] = np.minimum(least[*slot], cost)
    found = xr.DataArray(np.where(least < np.inf, least, np.nan), labels, dims)
    return found.isel({dim: 0 for dim in dims if dim not in cells}).transpose(*cells)


def _pieces(result: xr.Dataset) -> Iterator[tuple[Region, np.ndarray, np.ndarray]]:
    shape = result.status.shape
    for region in regions(shape, result.status.encoding.get("chunks", shape)):
        status, cost = (result.variables[name][region].values for name in ("status", "cost"))
        yield region, status, np.where(status == Status.OK, cost, np.inf)

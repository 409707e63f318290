"""The best configuration and other reductions of a sweep, one chunk in memory at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxqueue.batch.plan import Region, regions
from jaxqueue.model.metrics import Status


class Summary(NamedTuple):
    counts: dict[Status, int]
    best: xr.Dataset | None  # the configuration of least cost, if any is OK


def summarise(result: xr.Dataset) -> Summary:
    counts, least, best = dict.fromkeys(Status, 0), np.inf, None
    for region, status, cost in _pieces(result):
        for code in Status:
            counts[code] += int(np.count_nonzero(status == code))
        if cost.min() < least:
            least, within = cost.min(), np.unravel_index(cost.argmin(), cost.shape)
            best = [span.start + int(i) for span, i in zip(region, within, strict=True)]
    if best is None:
        return Summary(counts, None)
    return Summary(counts, result.isel(dict(zip(result.status.dims, best, strict=True))).load())


def least_cost(result: xr.Dataset, keep: list[str]) -> xr.DataArray:
    """The least cost over all the dimensions but `keep`. It is NaN where nothing is OK."""
    dims = [str(dim) for dim in result.status.dims]
    kept = [dim for dim in dims if dim in keep]
    least = np.full([result.sizes[dim] for dim in kept], np.inf)
    for region, _, cost in _pieces(result):
        slot = tuple(span for span, dim in zip(region, dims, strict=True) if dim in keep)
        others = tuple(i for i, dim in enumerate(dims) if dim not in keep)
        least[slot] = np.minimum(least[slot], cost.min(axis=others))
    labels = {dim: result[dim].values for dim in kept}
    return xr.DataArray(np.where(least < np.inf, least, np.nan), labels, kept).transpose(*keep)


def _pieces(result: xr.Dataset) -> Iterator[tuple[Region, np.ndarray, np.ndarray]]:
    shape = result.status.shape
    for region in regions(shape, result.status.encoding.get("chunks", shape)):
        status, cost = (result.variables[name][region].values for name in ("status", "cost"))
        yield region, status, np.where(status == Status.OK, cost, np.inf)

"""Evaluate a model at many values of its parameters."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxqueue.batch.chunk import compute, compute_all
from jaxqueue.batch.cluster import on_cluster
from jaxqueue.batch.plan import Plan, Region, region_size, regions
from jaxqueue.batch.store import Store, attributes, disk_errors
from jaxqueue.errors import ModelError
from jaxqueue.model.model import Model
from jaxqueue.progress import progress

Values = dict[str, np.ndarray]
Write = Callable[[Region, Values], None]


def sweep(
    model: Model,
    grid: Mapping[str, Any] | None = None,
    points: Mapping[str, Any] | None = None,
    metrics: Sequence[str] | None = None,
    out: str | os.PathLike | None = None,
    client: Any = None,
) -> xr.Dataset:
    """The metrics of every combination of the grid's values and the points.

    Each speed curve takes one pass, however many thresholds and cost weights it is tried with.
    A malformed or unstable configuration gets a `status` and disturbs no other.

    Args:
        model: gives every parameter that is not swept.
        grid: values for any names that `Model.replace` takes. Each becomes a dimension.
        points: arrays of equal length that vary together, along the dimension `point`.
        metrics: the variables wanted, by default all. `status` is always there.
        out: a Zarr store to stream to. The same call resumes it, and the result is lazy.
        client: a `dask.distributed.Client` whose workers run the chunks.

    Example:
        >>> result = sweep(model, grid={"wake_threshold": range(21), "r1": [0.1, 1, 10]})
        >>> result.cost.idxmin("wake_threshold").values
        array([4., 4., 1.])
    """
    plan = Plan.of(model, grid, points, metrics)
    if out is not None:
        with disk_errors(out):
            store = Store.for_plan(out, plan)
            _fill(plan, store.missing(), client, store.write, by_workers=True)
            return store.finish()
    _require_memory(plan)
    arrays = {n: np.empty(plan.shape, np.int8 if n == "status" else float) for n in plan.variables}

    def write(region: Region, values: Values) -> None:
        for name, array in arrays.items():
            array[region] = values[name]

    _fill(plan, list(regions(plan.shape, plan.chunk_shape())), client, write)
    variables = {name: (list(plan.sizes), array) for name, array in arrays.items()}
    return xr.Dataset(variables, plan.coordinates().coords, attributes(plan))


def _fill(
    plan: Plan, missing: list[Region], client: Any, write: Write, by_workers: bool = False
) -> None:
    """Compute and `write` each region. A cluster's results come here unless `by_workers`."""
    with progress("Sweeping", sum(map(region_size, missing))) as advance:
        if client is None:
            with closing(compute_all(map(plan.part, missing), advance)) as chunks:
                for region, values in zip(missing, chunks, strict=True):
                    write(region, values)
            return
        tasks = ((plan.part(region), region, write if by_workers else None) for region in missing)
        for region, values in on_cluster(client, _on_worker, tasks):
            if not by_workers:
                write(region, values)
            advance(region_size(region))


def _on_worker(part: Plan, region: Region, write: Write | None) -> tuple[Region, Values]:
    values = compute(part)
    if write is None:
        return region, values
    write(region, values)
    return region, {}


def _require_memory(plan: Plan) -> None:
    needed, limit = plan.size * (8 * len(plan.variables) - 7), _memory() // 2
    if needed > limit:
        raise ModelError(
            f"The result of {plan.size:,} configurations needs {needed / 1e9:,.1f} GB, but the "
            f"limit is half of the memory, {limit / 1e9:,.1f} GB. Stream it to a store with "
            'out="result.zarr" (--out result.zarr), or ask for fewer metrics or values.'
        )


def _memory() -> int:
    """The machine's memory, or its container's limit if that is less."""
    total = (
        os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if os.name == "posix" else 2**33
    )
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total

"""Evaluate a model at many values of its parameters."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxqueue.batch import line
from jaxqueue.batch.ends.chunks import Chunks, Write, chunk_shape
from jaxqueue.batch.ends.cluster import chunks_on_cluster, require_client
from jaxqueue.batch.ends.memory import Memory
from jaxqueue.batch.kernels.choice import kernel_for
from jaxqueue.batch.kernels.kernel import Kernel
from jaxqueue.batch.labels import labelled
from jaxqueue.batch.plan import Plan
from jaxqueue.batch.regions import Region, regions, size_of
from jaxqueue.errors import ModelError
from jaxqueue.model.model import Model
from jaxqueue.progress import progress

if TYPE_CHECKING:
    import xarray as xr

    from jaxqueue.simulation.recording import Recording


def sweep(
    model: Model,
    grid: Mapping[str, Any] | None = None,
    points: Mapping[str, Any] | None = None,
    metrics: Sequence[str] | None = None,
    out: str | os.PathLike | None = None,
    client: Any = None,
    *,
    trace: tuple[Any, Any] | None = None,
    servers: int = 1,
    discipline: str = "fifo",
    control: str = "work",
) -> "xr.Dataset":
    """The metrics of every combination of the grid's values and the points.

    The thresholds and cost weights of a speed curve share its pass over the steps.
    A malformed or unstable configuration gets a `status` and disturbs no other.

    Args:
        model: gives every parameter that is not swept.
        grid: values for any names that `Model.replace` takes. Each becomes a dimension.
        points: arrays of equal length that vary together, along the dimension `point`.
        metrics: the variables wanted, by default the fields of `Metrics`. Others are tails such as
            "workload_sf(20)" and "workload_quantile(0.99)", and response times:
            "mean_response_time", "response_time_quantile(0.99)" and "late(5)", the share of jobs
            whose response time is above 5. A trace gives only the last. `status` is always there.
        out: a Zarr store to stream to. The same call resumes it, and the result is lazy.
        client: a `dask.distributed.Client` whose workers do the work.
        trace: arrival times and sizes. Each configuration is then replayed on them.
        servers: the trace's jobs are dealt in turn to this many. Cost and power are their totals.
        discipline: for the trace, as in `replay`.
        control: for the trace, as in `replay`.

    Example:
        >>> result = sweep(model, grid={"wake_threshold": range(21), "r1": [0.1, 1, 10]})
        >>> result.cost.idxmin("wake_threshold").values
        array([4., 4., 1.])
    """
    recording = recording_of(trace, servers=servers, discipline=discipline, control=control)
    plan, kernel = kernel_for(Plan.of(model, grid, points, metrics), recording)
    if client is not None:
        require_client(client)
    if out is None:
        return labelled(plan, kernel.about, in_memory(plan, kernel, client))
    return _in_store(plan, kernel, client, out)


def recording_of(trace: Any, **options: Any) -> "Recording | None":
    from jaxqueue.simulation.recording import Recording

    if trace is None:
        for name, value in options.items():
            if not np.array_equal(value, Recording._field_defaults[name]):
                raise ModelError(f"{name} is for a replay. Give a trace too, or leave it out.")
        return None
    if not isinstance(trace, tuple | list) or len(trace) != 2:
        raise ModelError(
            "trace must be a pair (times, sizes). For the result of read_trace, give "
            "(trace.times, trace.sizes)."
        )
    return Recording.of(trace[0], trace[1], **options)


def in_memory(plan: Plan, kernel: Kernel, client: Any = None) -> dict[str, np.ndarray]:
    memory = Memory(plan)
    arrays = memory.arrays

    def write(region: Region, values: dict[str, np.ndarray]) -> None:
        for name, array in arrays.items():
            array[region] = values[name]

    with progress("Sweeping", plan.size) as advance:
        if client is None:
            line.run(plan, kernel, memory, advance)
        else:
            chunks = list(regions(plan.shape, chunk_shape(plan)))
            chunks_on_cluster(client, plan, kernel, chunks, write, advance, workers_write=False)
    return arrays


def _in_store(asked: Plan, kernel: Kernel, client: Any, out: str | os.PathLike) -> "xr.Dataset":
    from jaxqueue.batch.ends import audit, store

    def compute(chunks: list[Region], write: Write, label: str = "Checking the curve") -> None:
        with progress(label, sum(map(size_of, chunks))) as advance:
            if client is None:
                line.run(plan, kernel, Chunks(plan, chunks, write), advance)
            else:
                chunks_on_cluster(client, plan, kernel, chunks, write, advance, workers_write=True)

    code = audit.code_attributes(asked)
    with store.opened(out, asked, kernel.about, code) as (target, plan):
        done, missing = target.sorted_chunks()
        audit.audit(target, code, done, compute)
        target.mark(complete=bool(target.attributes["complete"]) and not missing, **code)
        compute(missing, target.write, "Sweeping")
        return target.finish(missing)

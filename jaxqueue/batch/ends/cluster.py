"""A sweep or a search shared out among the workers of a `dask.distributed` cluster.

Each worker runs the line on its share. It writes to the store itself, or sends back what it kept.
"""

import functools
import itertools
import math
import pickle
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import closing, suppress
from typing import Any, NamedTuple

import numpy as np

from jaxqueue.batch import line
from jaxqueue.batch.ends import checksum
from jaxqueue.batch.ends.chunks import Chunks, Write
from jaxqueue.batch.kernels.kernel import Kernel
from jaxqueue.batch.plan import Plan
from jaxqueue.batch.regions import Region
from jaxqueue.batch.sizing import provide_devices
from jaxqueue.errors import ModelError, import_extra

_SHARES_PER_THREAD = 4
# A share has curves enough to fill a GPU or many cores a few times, if the sweep has as many.
SHARE_CURVES = 2**18
_RETURNED_CONFIGURATIONS = 2**22
# A worker's copy of a user's curve is compared with the caller's at up to this many settings.
_COMPARED_CURVES = 2**12

Returned = list[tuple[Region, dict[str, np.ndarray]]]


class Share(NamedTuple):
    box: Region
    # For the part of the plan in that box: an end, and what it will have filled for the caller.
    end_for: Callable[[Plan], tuple[line.End, Any]]


def require_client(client: Any) -> None:
    if not isinstance(client, import_extra("distributed", "cluster").Client):
        raise ModelError(f"client must be a dask.distributed.Client, but is {client!r}.")


def run_on_cluster(
    client: Any,
    plan: Plan,
    kernel: Kernel,
    shares: Callable[[int], Iterable[Share]],
    receive: Callable[[Region, Any], None],
    advance: Callable[[int], None],
    resume: str,
) -> None:
    """Dask runs again the shares of a worker that dies.

    Args:
        shares: cuts the work into at least a given number of shares, if it can.
        receive: is given each share's box, and what its worker sent back.
        resume: a sentence on what to do if the cluster fails.
    """
    distributed = import_extra("distributed", "cluster")
    lost = (CancelledError, ConnectionError, distributed.comm.CommClosedError)
    try:
        # JAX may start when a model is unpickled, so a worker does that once it has its devices.
        dumps = import_extra("cloudpickle", "cluster").dumps
        sample = checksum.own_curves(plan)
        sample = sample and checksum.thinned(sample, _COMPARED_CURVES)
        terms = dumps((uuid.uuid4(), sample, sample and checksum.of(sample)))
        tasks = (
            (terms, dumps((plan.part(share.box), kernel, share)))
            for share in shares(_SHARES_PER_THREAD * _threads(client))
        )
        with closing(_as_finished(client, tasks)) as finished:
            for count, box, returned in finished:
                receive(box, returned)
                advance(count)
    except distributed.KilledWorker:
        cause = "One share of the sweep killed several workers, which may lack memory."
        raise ModelError(f"{cause} Start them with --memory-limit 0. {resume}") from None
    except Exception as error:
        if not isinstance(error, lost) and client.status == "running":
            raise
        raise ModelError(f"The Dask scheduler was lost. Start it again. {resume}") from None


def chunks_on_cluster(
    client: Any,
    plan: Plan,
    kernel: Kernel,
    wanted: list[Region],
    write: Write,
    advance: Callable[[int], None],
    workers_write: bool,
) -> None:
    """These chunks of a sweep, in runs of neighbours."""

    def shares(least: int) -> Iterator[Share]:
        tiles = Chunks(plan, wanted, _discard)
        count = max(least, math.ceil(sum(tile.curve_count for tile in tiles.tiles) / SHARE_CURVES))
        if not workers_write:
            count = max(count, math.ceil(plan.size / _RETURNED_CONFIGURATIONS))
        length = math.ceil(len(wanted) / count)
        for first in range(0, len(wanted), length):
            run = tiles.regions[first : first + length]
            by_dim = zip(*run, strict=True)
            box = tuple(slice(min(s.start for s in d), max(s.stop for s in d)) for d in by_dim)
            yield Share(
                box, functools.partial(_chunks_for, box, run, write if workers_write else None)
            )

    def receive(box: Region, returned: Returned) -> None:
        for region, values in returned:
            write(region, values)

    resume = (
        "Finished chunks are in the store: run the same sweep again to resume."
        if workers_write
        else "Run the sweep again, with a store (--out x.zarr) to be able to resume."
    )
    if wanted:
        run_on_cluster(client, plan, kernel, shares, receive, advance, resume)


def _chunks_for(
    box: Region, chunks: list[Region], write: Write | None, part: Plan
) -> tuple[Chunks, Returned]:
    returned: Returned = []

    def put(within: Region, values: dict[str, np.ndarray]) -> None:
        region = _moved(within, box, +1)
        write(region, values) if write else returned.append((region, values))

    return Chunks(part, (_moved(region, box, -1) for region in chunks), put), returned


def _on_worker(terms: bytes, task: bytes) -> tuple[int, Region, Any]:
    _join(terms)
    part, kernel, share = pickle.loads(task)
    end, returned = share.end_for(part)
    worker = import_extra("distributed", "cluster").get_worker()
    own = worker.state.tasks[worker.get_current_task()]

    def stop_if_cancelled() -> None:
        """Dask does not stop a task that it has cancelled."""
        if own.state == "cancelled":
            raise CancelledError

    counts: list[int] = []
    line.run(part, kernel, end, counts.append, stop_if_cancelled)
    return sum(counts), share.box, returned


@functools.lru_cache(4)
def _join(terms: bytes) -> None:
    """What a worker does once for each sweep."""
    distributed = import_extra("distributed", "cluster")
    if needed := provide_devices():
        distributed.warn(
            f"JAX had already started on the worker {distributed.get_worker().address}, which "
            f"leaves some of its cores idle. Start it with JAX_NUM_CPU_DEVICES={needed}."
        )
    _, sample, expected = pickle.loads(terms)
    # A class travels by its name, so a worker runs whatever code it imported under that name.
    if sample and not checksum.agree(checksum.of(sample), expected):
        raise ModelError(
            f"The speed curve gives other steps on the worker {distributed.get_worker().address} "
            "than here. Give the workers the same code and restart them, with client.restart(). "
            "They never see a global that was changed here: make it a field of the curve."
        )


def _as_finished(client: Any, tasks: Iterable[tuple]) -> Generator[tuple[int, Region, Any]]:
    waiting, running = iter(tasks), set[Any]()
    finished = import_extra("distributed", "cluster").as_completed(loop=client.loop)

    def top_up() -> None:
        # Only a few tasks exist at a time, however many shares there are.
        for task in itertools.islice(waiting, max(0, 2 * _threads(client) - len(running))):
            running.add(future := client.submit(_on_worker, *task, pure=False))
            finished.add(future)

    try:
        top_up()
        for future in finished:
            yield future.result()
            running.remove(future)
            top_up()
    finally:
        if running and client.status == "running":
            with suppress(OSError):
                client.cancel(list(running))


def _threads(client: Any) -> int:
    return max(1, sum(client.nthreads().values()))


def _moved(region: Region, box: Region, sign: int) -> Region:
    pairs = zip(region, box, strict=True)
    return tuple(slice(s.start + sign * b.start, s.stop + sign * b.start) for s, b in pairs)


def _discard(*_: Any) -> None:
    pass

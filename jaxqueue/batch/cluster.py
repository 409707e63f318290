"""Chunks on a `dask.distributed` cluster."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from jaxqueue.errors import ModelError, import_extra

_QUEUED_PER_THREAD = 4


def on_cluster(client: Any, task: Callable, arguments: Iterable[tuple]) -> Iterator[Any]:
    """The results of `task`, as they finish. Dask reruns the tasks of a worker that dies."""
    distributed = import_extra("distributed", "cluster")
    if not isinstance(client, distributed.Client):
        raise ModelError(f"client must be a dask.distributed.Client, but is {client!r}.")
    waiting, running = iter(arguments), set[Any]()
    finished = distributed.as_completed(loop=client.loop)

    def top_up() -> None:
        # Only a few tasks exist at a time, however many chunks there are.
        room = _QUEUED_PER_THREAD * max(1, sum(client.nthreads().values())) - len(running)
        for item in itertools.islice(waiting, max(0, room)):
            running.add(future := client.submit(task, *item, pure=False))
            finished.add(future)

    try:
        top_up()
        for future in finished:
            yield future.result()
            running.remove(future)
            top_up()
    finally:
        if running:
            client.cancel(list(running))

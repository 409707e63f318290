"""The line that every sweep and search runs: plan, stream, compute, price, put."""

import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Protocol

from jaxqueue.batch.compute import Computed, Computer
from jaxqueue.batch.kernels.kernel import Kernel
from jaxqueue.batch.plan import Plan
from jaxqueue.batch.sizing import rows_for, threads_for
from jaxqueue.batch.stream import Tile, batches
from jaxqueue.batch.structures import Structures
from jaxqueue.batch.threads import thread_pool
from jaxqueue.programs.kept import KEPT

# It prices some configurations and keeps what it must of them, and returns their number.
Job = Callable[[], int]


class End(Protocol):
    @property
    def tiles(self) -> list[Tile]:
        """The work that it lacks. Tiles of one band stand together."""

    def jobs(self, computed: Iterable[list[Computed]]) -> Iterable[Job]:
        """What to do with the tiles' batches, which come in order. Threads run jobs at once."""


def run(
    plan: Plan,
    kernel: Kernel,
    end: End,
    advance: Callable[[int], None],
    check: Callable[[], None] = lambda: None,
) -> None:
    """`check` is called after each batch and each job, and may raise to stop the line."""
    if not end.tiles:
        return
    devices = kernel.devices()
    structures = Structures(plan)
    compute = Computer(plan, kernel, structures, rows_for(plan, end.tiles, devices, kernel.pace))

    def checked(results: Iterator) -> Iterator:
        for result in results:
            check()
            yield result

    with KEPT.all_in_use(), thread_pool(threads_for(devices)) as in_order:
        compute.fit_to_memory(end.tiles[0].band)
        stream = batches(plan, structures, end.tiles, compute.rows)
        computed = checked(in_order(compute, enumerate(stream)))
        for count in checked(in_order(operator.call, end.jobs(computed))):
            advance(count)

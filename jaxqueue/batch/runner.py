"""Rows through the kernels, in batches of one fixed size that fits the devices."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxqueue.batch import kernels
from jaxqueue.batch.devices import cpu_cores
from jaxqueue.batch.threads import in_threads
from jaxqueue.exact.cycle import Cycle
from jaxqueue.model.metrics import Averages
from jaxqueue.model.model import Model

# On the CPU, larger batches fall out of the cache and gain nothing.
_CPU_ROWS, _CPU_BYTES = 512, 2**27
_GPU_ROWS, _GPU_SHARE = 2**16, 1 / 8
_THRESHOLDS = 16
_MANY_THRESHOLDS = 1024

Keep = Callable[[slice, slice, Averages], None]


class Batch(NamedTuple):
    """The shape of one call. It does not follow the sweep's length, so it compiles once."""

    rows: int  # for each device
    thresholds: int

    def halved(self) -> "Batch":
        if self.rows > 1:
            return self._replace(rows=self.rows // 2)
        return self._replace(thresholds=self.thresholds // 2)


def batch_for(phases: int, steps: int, names: set[str], curves: int, thresholds: int) -> Batch:
    """The largest batch that the device's memory holds, when the parameters `names` vary."""
    device = jax.local_devices()[0]
    memory = (device.memory_stats() or {}).get("bytes_limit")
    most, budget = (_GPU_ROWS, memory * _GPU_SHARE) if memory else (_CPU_ROWS, _CPU_BYTES)
    # Float64 numbers held: for one threshold, for the pass, and for jobs that vary by row.
    each_threshold = 40 * (phases + 2) ** 2
    each_row = steps * (4 + (6 * phases + 16 if thresholds else 0))
    each_row += 20 * each_threshold if names & {"initial", "generator", "job_mean"} else 0

    def fitting(floats: int, most: int) -> int:
        return min(most, 2 ** (max(1, int(budget) // (8 * floats)).bit_length() - 1))

    rows = fitting(each_row + each_threshold * (2 if thresholds else 1), most)
    if not names or (thresholds >= _MANY_THRESHOLDS and 8 * curves < rows):
        return Batch(1, fitting(each_threshold, 2 * most))
    return Batch(rows, _THRESHOLDS)


def run(
    model: Model,
    rows: dict[str, np.ndarray],
    thresholds: np.ndarray | None,
    batch: Batch,
    keep: Keep,
) -> None:
    """Hand `keep` the averages of every row and threshold, a block at a time.

    A batch that runs out of memory is tried again at half the size.
    """
    try:
        return _run(model, rows, thresholds, batch, keep)
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error) or batch == Batch(1, 1):
            raise
    return run(model, rows, thresholds, batch.halved(), keep)


def _run(
    model: Model,
    rows: dict[str, np.ndarray],
    thresholds: np.ndarray | None,
    batch: Batch,
    keep: Keep,
) -> None:
    devices = tuple(jax.local_devices())
    # vmap needs one array to count the rows by. This one changes nothing that the kernels read.
    rows = rows or {"holding": np.zeros(1)}
    count, size = len(next(iter(rows.values()))), batch.rows * len(devices)
    width = 1 if thresholds is None else len(thresholds)
    with jax.enable_x64(True):
        shared = jax.device_put(model)

    def hand_over(cycles: Cycle, row: int, column: int) -> None:
        blocks = (values.reshape(size, -1) for values in jax.device_get(kernels.finish(cycles))[:8])
        found = Averages(*(block[: count - row, : width - column] for block in blocks))
        keep(slice(row, row + size), slice(column, column + found.status.shape[1]), found)

    def work(first: int) -> None:
        row = {name: _window(values, first, size) for name, values in rows.items()}
        # The setting belongs to the thread.
        with jax.enable_x64(True):
            if thresholds is None:
                hand_over(kernels.batched(kernels.whole, devices)(shared, row), first, 0)
                return
            done = kernels.batched(kernels.one_pass, devices)(shared, row)
            for start in range(0, width, batch.thresholds):
                some = _window(thresholds, start, batch.thresholds)
                found = kernels.batched(kernels.after_pass, devices)((shared, some), (row, done))
                hand_over(found, first, start)

    list(in_threads(work, range(0, count, size), _threads(devices)))


def _window(values: np.ndarray, first: int, size: int) -> np.ndarray:
    """`size` values from `first` on, with the last one repeated past the end."""
    return values[np.minimum(np.arange(first, first + size), len(values) - 1)]


def _threads(devices: tuple) -> int:
    """A batch keeps one CPU core busy. On a GPU, a second thread hides the transfers."""
    return 2 if devices[0].platform != "cpu" else max(1, cpu_cores() // len(devices))

"""Rows through the kernels, in batches of one fixed size that fits the devices."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np

from jaxqueue.batch import kernels
from jaxqueue.batch.devices import cpu_cores
from jaxqueue.model.metrics import Averages
from jaxqueue.model.model import Model

# On the CPU, larger batches fall out of the cache and gain nothing.
_CPU_ROWS, _CPU_BYTES = 512, 2**26
_GPU_ROWS, _GPU_SHARE = 2**16, 1 / 8
_THRESHOLDS = 16
_MANY_THRESHOLDS = 1024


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
    each_row = steps * (8 + (6 * phases + 16 if thresholds else 0))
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
    advance: Callable[[int], None],
) -> Averages:
    """Averages by row and by threshold. A batch that runs out of memory is tried at half size."""
    try:
        return _run(model, rows, thresholds, batch, advance)
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error) or batch == Batch(1, 1):
            raise
    return run(model, rows, thresholds, batch.halved(), advance)


def _run(
    model: Model,
    rows: dict[str, np.ndarray],
    thresholds: np.ndarray | None,
    batch: Batch,
    advance: Callable[[int], None],
) -> Averages:
    devices = tuple(jax.local_devices())
    # vmap needs one array to count the rows by. This one changes nothing that the kernels read.
    rows = rows or {"holding": np.zeros(1)}
    count, size = len(next(iter(rows.values()))), batch.rows * len(devices)
    shape = (count, 1 if thresholds is None else len(thresholds))
    results = Averages.invalid(shape)
    with jax.enable_x64(True):
        shared = jax.device_put(model)

    def keep(found: Averages, first_row: int, first_threshold: int) -> None:
        for result, values in zip(results, jax.device_get(found), strict=True):
            values = values.reshape(size, -1)
            slot = result[first_row:, first_threshold:][: len(values), : values.shape[1]]
            slot[...] = values[: len(slot), : slot.shape[1]]
        advance(slot.size)

    def work(first: int) -> None:
        row = {name: _window(values, first, size) for name, values in rows.items()}
        # The setting belongs to the thread.
        with jax.enable_x64(True):
            if thresholds is None:
                keep(kernels.batched(kernels.whole, devices)(shared, row), first, 0)
                return
            done = kernels.batched(kernels.one_pass, devices)(shared, row)
            for start in range(0, len(thresholds), batch.thresholds):
                some = _window(thresholds, start, batch.thresholds)
                found = kernels.batched(kernels.after_pass, devices)((shared, some), (row, done))
                keep(found, first, start)

    _in_threads(work, range(0, count, size), _threads(devices))
    return results


def _window(values: np.ndarray, first: int, size: int) -> np.ndarray:
    """`size` values from `first` on, with the last one repeated past the end."""
    return values[np.minimum(np.arange(first, first + size), len(values) - 1)]


def _threads(devices: tuple) -> int:
    """A batch keeps one CPU core busy. On a GPU, a second thread hides the transfers."""
    if devices[0].platform != "cpu":
        return 2
    return max(1, cpu_cores() // len(devices))


def _in_threads(work: Callable[[int], None], items: range, threads: int) -> None:
    pool = ThreadPoolExecutor(threads)
    try:
        list(pool.map(work, items))
    finally:
        # After Ctrl-C or an error, only the batches under way are finished.
        pool.shutdown(cancel_futures=True)

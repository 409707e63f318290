"""A batch through the kernel, on one device. Its results stay there."""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqueue.batch.kernels.calls import filled, on_one_core
from jaxqueue.batch.kernels.kernel import Calls, Columns, Found, Kernel, Rows
from jaxqueue.batch.plan import Plan
from jaxqueue.batch.sizing import GPU_TURNS, fitted
from jaxqueue.batch.stream import Batch
from jaxqueue.batch.structures import Structures
from jaxqueue.errors import ModelError
from jaxqueue.model.metrics import Averages, Status
from jaxqueue.numerics.precision import Numbers

# A sweep of many structures is sized by the largest of this many, spread over it.
_SAMPLED_STRUCTURES = 64
# A grid of this many curves repays a program that works out their values on the device, if its
# axes hold at most this many numbers.
_MANY_CURVES = 2**14
_MOST_NUMBERS = 2**20


class Computed(NamedTuple):
    """What one call found. Its arrays may run on, past its thresholds and its curves."""

    band: slice
    curves: np.ndarray
    places: np.ndarray  # of those curves in the stream
    found: Found


@contextmanager
def on_device(device: Any) -> Iterator[None]:
    """Both settings belong to the thread."""
    with jax.enable_x64(True), jax.default_device(device):
        yield


class Computer:
    """Computes batches in calls of `rows` rows, and halves that if a device runs out of memory."""

    def __init__(self, plan: Plan, kernel: Kernel, structures: Structures, rows: int) -> None:
        self.rows = rows
        self._plan = plan
        self._kernel = kernel
        self._structures = structures
        self._thresholds = plan.thresholds
        self._devices = kernel.devices()
        # Batches are sized on the assumption that a GPU holds few at a time.
        turns = 2**30 if self._devices[0].platform == "cpu" else GPU_TURNS
        self._turns = [threading.Semaphore(turns) for _ in self._devices]
        self._calls = functools.lru_cache(64 * len(self._devices))(self._new_calls)
        self._axes: Columns = {axis.name: axis.values for axis in plan.row_axes}
        self._strides = tuple((axis.name, plan.stride(axis.dim)) for axis in plan.row_axes)
        is_grid = len(plan.curve_sizes) > 1 and plan.curve_count >= _MANY_CURVES
        self._is_resident = is_grid and sum(v.size for v in self._axes.values()) <= _MOST_NUMBERS
        self._resident_axes = functools.cache(lambda turn: jax.device_put(self._axes))

    def fit_to_memory(self, band: slice) -> None:
        """Take fewer rows to a call, if the compiler says that these would not fit."""
        sampled = np.linspace(0, self._plan.curve_count - 1, _SAMPLED_STRUCTURES).astype(int)
        numbers, firsts = np.unique(self._structures.of(sampled), return_index=True)

        def bytes_for(calls: Calls, curve: np.ndarray, count: int) -> int:
            return calls.bytes_for(self._rows(band, filled(curve, count), 0))

        with on_device(self._devices[0]):
            for number, curve in zip(numbers, sampled[firsts, None], strict=True):
                if (calls := self._calls(number, 0)) is not None:
                    self.rows = fitted(self.rows, functools.partial(bytes_for, calls, curve))

    def __call__(self, numbered: tuple[int, Batch]) -> list[Computed]:
        """The devices take the batches in turn."""
        number, batch = numbered
        turn = number % len(self._devices)
        computed = []
        with self._turns[turn], on_device(self._devices[turn]):
            for structure, members in self._structures.among(batch.curves):
                some = Batch(batch.band, batch.curves[members], batch.places[members])
                computed += self._in_calls(self._calls(structure, turn), some, turn)
        return computed

    def _new_calls(self, structure: int, turn: int) -> Calls | None:
        model = self._structures.model(structure)
        return None if model is None else self._kernel.calls(self._plan, model)

    def _in_calls(self, calls: Calls | None, batch: Batch, turn: int) -> list[Computed]:
        band, curves, places = batch
        if calls is None:
            return [Computed(*batch, self._malformed((band.stop - band.start, len(curves))))]
        computed = []
        while len(curves):
            count = self.rows
            try:
                parts = calls(self._rows(band, filled(curves[:count], count), turn))
            # JAX raises the first on a program's first call, and the second on later ones.
            except (jax.errors.JaxRuntimeError, ValueError, MemoryError) as error:
                if not _is_out_of_memory(error):
                    raise
                if count == 1:
                    raise ModelError(
                        "One configuration does not fit in the device's memory. Use fewer phases "
                        "or steps, or another device."
                    ) from error
                self.rows = min(self.rows, count // 2)
                continue
            first = band.start
            for found in parts:
                run = slice(first, min(first + len(next(iter(found.values()))), band.stop))
                computed.append(Computed(run, curves[:count], places[:count], found))
                first = run.stop
            curves = curves[count:]
            places = places[count:]
        return computed

    def _rows(self, band: slice, curves: np.ndarray, turn: int) -> Rows:
        if self._is_resident:
            values = _values_on_device(self._resident_axes(turn), curves, strides=self._strides)
        elif len(self._plan.curve_sizes) == 1:
            values = {name: column.take(curves, 0) for name, column in self._axes.items()}
        else:
            values = _values(self._axes, curves, strides=self._strides)
        thresholds = self._thresholds.values[band] if self._thresholds else None
        return Rows(values, len(curves), thresholds)

    def _malformed(self, shape: tuple[int, int]) -> Found:
        names = [name for name in Averages._fields if name not in Averages._field_defaults]
        found: Found = {name: np.zeros(shape) for name in (*names, *self._plan.variables)}
        return found | {"status": np.full(shape, Status.INVALID, np.int8)}


def _values(axes: Columns, curves: Numbers, *, strides: tuple[tuple[str, int], ...]) -> Columns:
    """Each axis's value for these curves, in NumPy or JAX."""
    return {name: axes[name][curves // stride % len(axes[name])] for name, stride in strides}


@on_one_core
def _values_on_device(axes: Columns, curves: Numbers, **static: Any) -> Columns:
    return _values(axes, curves, **static)


def _is_out_of_memory(error: Exception) -> bool:
    words = ("RESOURCE_EXHAUSTED", "Out of memory")
    return isinstance(error, MemoryError) or any(word in str(error) for word in words)

"""A batch through the kernel, on one device."""

import functools
import threading
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqueue.batch.kernels.calls import filled
from jaxqueue.batch.kernels.kernel import Found, Kernel, Rows
from jaxqueue.batch.plan import Plan
from jaxqueue.batch.stream import Batch
from jaxqueue.batch.structures import Structures
from jaxqueue.errors import ModelError
from jaxqueue.model.metrics import Status

_GPU_TURNS = 2


class Computed(NamedTuple):
    band: slice
    curves: np.ndarray
    found: Found


class Computer:
    """Computes batches in calls of `rows` rows, and halves that if a device runs out of memory."""

    def __init__(
        self, plan: Plan, kernel: Kernel, structures: Structures, devices: list[Any], rows: int
    ) -> None:
        self._plan, self._kernel, self._structures, self._rows = plan, kernel, structures, rows
        self._axes, self._thresholds = plan.row_axes, plan.thresholds
        self._devices = devices
        # Batches are sized on the assumption that a GPU holds few at a time.
        on_cpu = devices[0].platform == "cpu"
        self._turns = [threading.Semaphore(2**30 if on_cpu else _GPU_TURNS) for _ in devices]
        self._solver = functools.lru_cache(64 * len(devices))(self._new_solver)

    def __call__(self, numbered: tuple[int, Batch]) -> Computed:
        """The devices take the batches in turn."""
        number, batch = numbered
        turn = number % len(self._devices)
        # Both settings belong to the thread.
        with self._turns[turn], jax.enable_x64(True), jax.default_device(self._devices[turn]):
            return Computed(*batch, self._found(batch, turn))

    def _found(self, batch: Batch, turn: int) -> Found:
        numbers, parts, places = self._structures.of(batch.curves), [], []
        for number in np.unique(numbers):
            places.append(np.flatnonzero(numbers == number))
            parts += self._calls(self._solver(number, turn), batch.band, batch.curves[places[-1]])
        if len(parts) == 1:
            return parts[0]
        order = np.argsort(np.concatenate(places))
        return {name: np.hstack([part[name] for part in parts])[:, order] for name in parts[0]}

    def _new_solver(self, number: int, turn: int) -> Any:
        model = self._structures.model(number)
        return None if model is None else self._kernel.solver(self._plan, model)

    def _calls(self, solve: Any, band: slice, curves: np.ndarray) -> list[Found]:
        if solve is None:
            return [self._malformed((band.stop - band.start, len(curves)))]
        found = []
        while len(curves):
            count = self._rows
            try:
                found.append(self._call(solve, band, curves[:count], count))
                curves = curves[count:]
            # JAX raises the first on a program's first call, and the second on later ones.
            except (jax.errors.JaxRuntimeError, ValueError, MemoryError) as error:
                if not _is_out_of_memory(error):
                    raise
                if count == 1:
                    raise ModelError(
                        "One configuration does not fit in the device's memory. Use fewer phases "
                        "or steps, or another device."
                    ) from error
                self._rows = min(self._rows, count // 2)
        return found

    def _call(self, solve: Any, band: slice, curves: np.ndarray, count: int) -> Found:
        padded = filled(curves, count)
        values = {a.name: a.values[self._plan.positions(a.dim, padded)] for a in self._axes}
        thresholds = self._thresholds.values[band] if self._thresholds else None
        found = solve(Rows(values, count, thresholds))
        return {name: found[name][:, : len(curves)] for name in self._kernel.fields}

    def _malformed(self, shape: tuple[int, int]) -> Found:
        found = {name: np.zeros(shape) for name in self._kernel.fields}
        return found | {"status": np.full(shape, Status.INVALID, np.int8)}


def _is_out_of_memory(error: Exception) -> bool:
    words = ("RESOURCE_EXHAUSTED", "Out of memory")
    return isinstance(error, MemoryError) or any(word in str(error) for word in words)

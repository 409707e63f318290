"""How large a batch is, and how many are under way."""

import math
from collections.abc import Callable
from typing import Any

import jax

from jaxqueue.batch import machine
from jaxqueue.batch.kernels.kernel import Pace
from jaxqueue.batch.plan import Plan
from jaxqueue.batch.stream import Tile
from jaxqueue.batch.structures import Structures
from jaxqueue.programs.devices import share_gpu, usable_devices

# On a CPU, larger batches fall out of the cache and gain nothing.
_CPU_ROWS = 512
_VERY_SLOW_ROWS = 32
_CPU_BYTES = 2**28
# Long sweeps take more rows to a batch, to keep the host's share small: eight times as many from
# this many quick rows on, and twice as many in a grid of this many curves.
_MANY_ROWS = 2**16
_MANY_CURVES = 2**14
_GPU_ROWS = 2**16
# Of a GPU's memory: for each of the batches under way, and for all results that wait to be priced.
# That leaves more than half to another process.
_GPU_SHARE = 1 / 8
GPU_TURNS = 2
_GPU_THREADS = 8
_LEAST_ROWS = 64
_VECTOR = 8
_FEW_CORES = 4
_MOST_RESULTS = 2**24
_RESULT_BYTES = 64
# A pass is made again for each band of thresholds, beside which it costs little.
_BAND = 1024
_BAND_OF_FEW_CURVES = 2**16
_FEW_CURVES = 32
# XLA runs at most this many programs at once on one CPU device.
_CORES_FOR_A_DEVICE = 32


def rows_for(plan: Plan, tiles: list[Tile], devices: list[Any], pace: Pace) -> int:
    """The rows of one call to a kernel, if they fit in memory.

    On a few cores it seldom follows the sweep's length, so few programs serve any sweep.
    Many cores split a short sweep between them. For a GPU or a slow kernel, the batches are
    fitted to the sweep in equal shares.
    """
    band = tiles[0].band
    width = band.stop - band.start
    curves = sum(tile.curve_count for tile in tiles if tile.band == band)
    if not plan.row_axes or (width >= _BAND and plan.curve_count < _FEW_CURVES):
        return 1
    results = _MOST_RESULTS
    if memory := _gpu_bytes(devices[0]):
        most = _GPU_ROWS
        results = min(results, int(memory * _GPU_SHARE) // (_RESULT_BYTES * 4 * _GPU_THREADS))
    elif pace == "quick":
        most = _CPU_ROWS * (8 if curves >= _MANY_ROWS else 2)
    elif pace == "very slow":
        most = min(_CPU_ROWS, _VERY_SLOW_ROWS)
    elif pace == "bulky":
        most = _CPU_ROWS // 4
    elif pace == "very bulky":
        most = _CPU_ROWS // 8
    else:
        most = _CPU_ROWS * (2 if plan.thresholds and curves >= _MANY_CURVES else 1)
    most = _power_of_two(min(most, results // width))
    cores = machine.cpu_cores()
    if not memory and pace not in ("slow", "very slow"):
        while cores > _FEW_CORES and most > _LEAST_ROWS and curves < most * cores:
            most //= 2
        # Rows of an array that lie a power of two apart compete for the same lines of the cache.
        return most + 8 if most > _LEAST_ROWS else most
    curves = math.ceil(curves / Structures(plan).count)
    hands, least = (len(devices), _LEAST_ROWS) if memory else (cores, _VECTOR)
    count = hands * math.ceil(curves / (hands * most))
    return min(most, _rounded_up(max(math.ceil(curves / count), least)))


def fitted(count: int, bytes_for: Callable[[int], int]) -> int:
    """`count`, or fewer if the compiler says that so many take too much of the default device."""
    memory = _gpu_bytes(usable_devices()[0])
    budget = memory * _GPU_SHARE if memory else _CPU_BYTES
    while count > 1 and (needed := bytes_for(count)) > budget:
        fewer = _power_of_two(int(count * budget / needed))
        # Memory that the rows share does not shrink with them.
        if fewer > 1 and bytes_for(fewer) > 0.9 * needed:
            break
        count = fewer
    return count


def widest_band(plan: Plan) -> int:
    return _BAND if plan.curve_count >= _FEW_CURVES else _BAND_OF_FEW_CURVES


def threads_for(devices: list[Any]) -> int:
    """A batch keeps one core busy. A GPU takes two, to hide the transfers, and a few to store."""
    if devices[0].platform == "cpu":
        return max(machine.cpu_cores(), len(devices))
    return max(min(machine.cpu_cores(), _GPU_THREADS * len(devices)), GPU_TURNS * len(devices))


def provide_devices() -> int:
    """Ask JAX for enough CPU devices to use every core, and to leave a GPU's memory to others.

    Returns how many CPU devices that takes, if it is too late.
    """
    share_gpu()
    needed = math.ceil(machine.cpu_cores() / _CORES_FOR_A_DEVICE)
    try:
        if needed > max(jax.config.values["jax_num_cpu_devices"], 1):
            jax.config.update("jax_num_cpu_devices", needed)
    except RuntimeError:  # JAX has started.
        devices = usable_devices()
        return needed if devices[0].platform == "cpu" and len(devices) < needed else 0
    return 0


def _gpu_bytes(device: Any) -> int:
    """Zero for a CPU."""
    return 0 if device.platform == "cpu" else (device.memory_stats() or {}).get("bytes_limit", 0)


def _power_of_two(most: int) -> int:
    return 2 ** (max(most, 1).bit_length() - 1)


def _rounded_up(rows: int) -> int:
    """To five binary digits, so that sweeps of nearly the same length share a program."""
    unit = 2 ** max(rows.bit_length() - 5, 0)
    return unit * math.ceil(rows / unit)

"""Which devices JAX will use: a GPU if one starts, and otherwise the CPU."""

import functools
import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NamedTuple

import jax

from jaxqueue.errors import ModelError

INSTALL_GPU = (
    'For an NVIDIA GPU on Linux, run pip install "jax[cuda13]", or in a clone pip install '
    '".[cuda]". A V100, a P100 or a driver below 580 needs "jax[cuda12]" or ".[cuda12]".'
)

# Whoever has set one of these has chosen how much of a GPU's memory JAX takes.
_MEMORY_SETTINGS = (
    "XLA_PYTHON_CLIENT_PREALLOCATE",
    "XLA_PYTHON_CLIENT_MEM_FRACTION",
    "XLA_CLIENT_MEM_FRACTION",
)


class Found(NamedTuple):
    devices: list[Any]
    problem: str | None  # a sentence on why a device that seems to be there is not used


def start_devices(choice: str = "auto") -> Found:
    """Start JAX on "cpu", "gpu" or "auto". Call it before anything else touches a device."""
    share_gpu()
    if choice == "cpu":
        jax.config.update("jax_platforms", "cpu")
    elif choice == "gpu":
        jax.config.update("jax_platforms", "")
    # JAX logs a traceback for a plugin that fails. One sentence is kept of it instead.
    log, problems = logging.getLogger("jax._src.xla_bridge"), []

    def hold_back(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            problems.append(str(record.exc_info[1] if record.exc_info else record.getMessage()))
        return False

    log.addFilter(hold_back)
    try:
        devices = _started(problems)
    finally:
        log.removeFilter(hold_back)
    if not _has_float64(devices[0]):
        cause = f"The {devices[0].platform} device has no float64"
        devices = jax.local_devices(backend="cpu")
        jax.config.update("jax_default_device", devices[0])
        problem = f"{cause}, so this runs on the CPU."
    elif devices[0].platform != "cpu":
        return Found(devices, None)
    elif problems and choice != "cpu":
        said = "JAX said: " + problems[0].strip().partition("\n")[0].rstrip(".")
        cause = f"No GPU could be started. {said}"
        problem = f"The GPU could not be started, so this runs on the CPU. {said}."
    else:
        cause, problem = "JAX found no GPU", None
    if choice == "gpu":
        raise ModelError(f"{cause}. {INSTALL_GPU} Or use --device cpu.")
    return Found(devices, problem)


def _has_float64(device: Any) -> bool:
    """TPUs and Apple's GPUs have no hardware for it."""
    return device.platform.lower() in ("cpu", "gpu", "cuda", "rocm")


def _started(problems: list[str]) -> list[Any]:
    try:
        return jax.local_devices()
    # JAX asserts when JAX_PLATFORMS names a kind of device that the machine lacks.
    except (RuntimeError, AssertionError) as error:
        from jax.extend.backend import clear_backends

        problems.append(str(error) or f"JAX_PLATFORMS is {jax.config.values['jax_platforms']!r}.")
        jax.config.update("jax_platforms", "cpu")
        clear_backends()
        return jax.local_devices()


def usable_devices() -> list[Any]:
    """All of JAX's local devices, or its default one if that is set. They must have float64."""
    devices = _default_devices()
    return devices if _has_float64(devices[0]) else _cpu_in_place_of(devices[0].platform)


def giving_way_to_cpu() -> AbstractContextManager:
    """Within it, array operations outside programs have a default device with float64 too."""
    if _has_float64(_default_devices()[0]):
        return nullcontext()
    return jax.default_device(usable_devices()[0].platform)


def _default_devices() -> list[Any]:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen) if isinstance(chosen, str | None) else [chosen]


def cpu_devices() -> list[Any]:
    """The CPUs, unless JAX was told to start without them."""
    if (usable := usable_devices())[0].platform == "cpu":
        return usable
    try:
        return jax.local_devices(backend="cpu")
    except RuntimeError:
        return usable


@contextmanager
def on_cpu() -> Iterator[None]:
    """For a loop over jobs, in which a GPU would wait for the host several times a job."""
    with jax.enable_x64(True), jax.default_device(cpu_devices()[0]):
        yield


def share_gpu() -> None:
    """Have JAX take a GPU's memory as it needs it, and not three quarters at its start."""
    if not any(name in os.environ for name in _MEMORY_SETTINGS):
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"


@functools.cache
def _cpu_in_place_of(platform: str) -> list[Any]:
    warnings.warn(f"The {platform} device has no float64, so this runs on the CPU.", stacklevel=1)
    return jax.local_devices(backend="cpu")

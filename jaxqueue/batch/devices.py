"""Which devices JAX will use: a GPU if one starts, and otherwise the CPU."""

import logging
import os
from typing import Any, NamedTuple

import jax

from jaxqueue.errors import ModelError

INSTALL_GPU = 'For an NVIDIA GPU, run in the jaxqueue folder: pip install ".[cuda]"'


class Found(NamedTuple):
    devices: list[Any]
    problem: str | None  # why a GPU that seems to be there is not used


def start_devices(choice: str = "auto") -> Found:
    """Start JAX on "cpu", "gpu" or "auto". Call it before anything else touches a device."""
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
    if devices[0].platform != "cpu":
        return Found(devices, None)
    problem = problems[0].strip().partition("\n")[0] if problems and choice != "cpu" else None
    if choice == "gpu":
        cause = f"No GPU could be started: {problem}" if problem else "JAX found no GPU."
        raise ModelError(f"{cause} {INSTALL_GPU}, or use --device cpu.")
    return Found(devices, problem)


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


def cpu_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

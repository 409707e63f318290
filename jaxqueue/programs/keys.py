"""The name of a compiled program: a digest of everything that could change it."""

import functools
import hashlib
import os
import platform
import sys
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

_PACKAGE = Path(__file__).parents[1]
# Settings that say where things go or what is logged, and change no program.
_HARMLESS = ("cache", "log", "no_tracing", "platforms", "traceback")


def key_for(computation: str, device: Any) -> str:
    settings = {n: v for n, v in jax.config.values.items() if not any(h in n for h in _HARMLESS)}
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    target = device.platform, device.device_kind, device.id, device.client.platform_version
    facts = computation, sorted(settings.items()), os.environ.get("XLA_FLAGS"), versions, target
    return hashlib.sha256(repr((facts, _processor())).encode()).hexdigest() + ".program"


def described(value: Any) -> str | None:
    """Text that fixes a function, a pytree's structure or a static argument in every process.

    It is None for whatever holds code from outside the package, such as a user's curve.
    """
    if value is None or type(value) in (bool, int, float, str, np.float64):
        return repr(value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return described((value.node_data(), value.children()))
    if isinstance(value, list | tuple):
        parts = [described(item) for item in (type(value), *value)]
        return None if None in parts else f"({', '.join(map(str, parts))})"
    module, name = getattr(value, "__module__", ""), getattr(value, "__qualname__", "<")
    own = module.startswith("jaxqueue.") and "<" not in name and not hasattr(value, "__self__")
    return f"{module}.{name}" if own or any(value is kind for kind in _CONTAINERS) else None


_CONTAINERS = (dict, list, tuple, type(None))


def source_digest() -> str | None:
    """A digest of the package's code. It is None if the files have changed since the import."""
    return _AS_IMPORTED if _read_source() == _AS_IMPORTED else None


def _read_source() -> str | None:
    digest = hashlib.sha256()
    try:
        paths = sorted(_PACKAGE.rglob("*.py"))
        for path in paths:
            digest.update(path.read_bytes())
    except OSError:
        return None
    return digest.hexdigest() if paths else None


_AS_IMPORTED = _read_source()


@functools.cache
def _processor() -> str:
    """Machines that share a home folder may lack each other's instructions."""
    try:
        with Path("/proc/cpuinfo").open() as lines:
            return next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        return f"{platform.node()} {platform.machine()}"

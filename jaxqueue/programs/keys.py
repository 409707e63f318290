"""The name of a compiled program: a digest of everything that could change it."""

import dataclasses
import functools
import hashlib
import os
import platform
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

_PACKAGE = Path(__file__).parents[1]
# Settings that say where things go or what is logged, and change no program.
_HARMLESS = ("cache", "log", "no_tracing", "platforms", "traceback")
_CONTAINERS = (dict, list, tuple, type(None))
_IMPORT = re.compile(rb"^ *from (jaxqueue[\w.]*) import (\([^)]*|.*)", re.MULTILINE)


def key_for(computation: str, device: Any = None) -> str:
    """The name of a file in the cache. Machine code needs the device, and a trace does not."""
    settings = {n: v for n, v in jax.config.values.items() if not any(h in n for h in _HARMLESS)}
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    facts: list[Any] = [computation, sorted(settings.items()), versions]
    if device is not None:
        facts += device.platform, device.device_kind, device.id, device.client.platform_version
        facts += os.environ.get("XLA_FLAGS"), _processor()
    return hashlib.sha256(repr(facts).encode()).hexdigest() + ".program"


def name_of(value: Any) -> str | None:
    """Text that fixes functions, pytrees' structures and static arguments in every process.

    It has a digest of the code that they can reach. It is None for whatever holds code from outside
    the package, such as a user's curve, and if that code has changed on the disk since the import.
    """
    modules = _AS_IMPORTED.keys() & {"jaxqueue.programs.program"}
    try:
        text = _described(value, modules)
    except LookupError:
        return None
    digest = hashlib.sha256()
    for module in sorted(reached_from(modules)):
        path, source = _AS_IMPORTED[module]
        if _read(path) != source:
            return None
        digest.update(source)
    return f"{text} {digest.hexdigest()}"


def reached_from(modules: Iterable[str]) -> set[str]:
    """These modules of the package, and all that they import, however indirectly."""
    found: set[str] = set()
    waiting = list(modules)
    while waiting:
        if (module := waiting.pop()) not in found:
            found.add(module)
            waiting += _imported_by(module)
    return found


def _described(value: Any, modules: set[str]) -> str:
    """It adds the modules of the code that it meets, and raises for code that is not ours."""
    if value is None or type(value) in (bool, int, float, str, np.float64):
        return repr(value)
    if any(value is kind for kind in _CONTAINERS):
        return value.__name__
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _described((value.node_data(), value.children()), modules)
    if isinstance(value, list | tuple):
        return f"({', '.join(_described(item, modules) for item in (type(value), *value))})"
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return _described((type(value), *vars(value).items()), modules)
    module = getattr(value, "__module__", "")
    name = getattr(value, "__qualname__", "<")
    if module not in _AS_IMPORTED or "<" in name or hasattr(value, "__self__"):
        raise LookupError(name)
    modules.add(module)
    return f"{module}.{name}"


@functools.cache
def _imported_by(module: str) -> list[str]:
    """Python's parser would take longer than loading a program does."""
    found = []
    for parent, names in _IMPORT.findall(_AS_IMPORTED[module][1]):
        found += [parent, *(parent + b"." + name for name in re.findall(rb"\w+", names))]
    return [name.decode() for name in found if name.decode() in _AS_IMPORTED]


def _read(path: Path) -> bytes | None:
    try:
        return path.read_bytes()
    except OSError:
        return None


def _sources() -> dict[str, tuple[Path, bytes]]:
    found = {}
    for path in _PACKAGE.rglob("*.py"):
        module = ".".join(path.relative_to(_PACKAGE.parent).with_suffix("").parts)
        found[module] = path, _read(path) or b""
    return found


_AS_IMPORTED = _sources()


@functools.cache
def _processor() -> str:
    """Machines that share a home folder may lack each other's instructions."""
    try:
        with Path("/proc/cpuinfo").open() as lines:
            return next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        return f"{platform.node()} {platform.machine()}"

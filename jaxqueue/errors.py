"""What jaxqueue raises when the user has something to change."""

import difflib
import importlib
import re
from collections.abc import Iterable
from types import ModuleType


class ModelError(ValueError):
    """A value, an option or a file cannot be used. The message says what to change."""


class MissingExtra(ImportError):
    """An optional dependency is not installed. The message gives the command."""


def unknown_name(kind: str, name: object, known: Iterable[str]) -> ModelError:
    """The error for a misspelt name, with the nearest right one."""
    choices = list(known)
    nearest = difflib.get_close_matches(str(name).lower(), choices, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return ModelError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(choices)}.")


def require_local(path: object) -> None:
    """Raise for an address such as s3://bucket/x, even after `pathlib` has merged its slashes."""
    if re.match(r"([\w+.-]+::)*[A-Za-z][\w+.-]+:/", str(path)):
        address = re.sub(":/+", "://", str(path), count=1)
        raise ModelError(
            f"{address} is an address, and jaxqueue writes only to disks. Give a path on a local "
            "or mounted disk, and copy the result afterwards."
        )


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        packages = " ".join(f'"{name}"' for name in _packages_of(extra) or [module])
        raise MissingExtra(f"This needs {module}. Run: pip install {packages}") from error


def _packages_of(extra: str) -> list[str]:
    """An extra's requirements, which can be installed with or without a clone of jaxqueue."""
    from importlib import metadata

    try:
        listed = [line.partition(";") for line in metadata.requires("jaxqueue") or ()]
    except metadata.PackageNotFoundError:
        return []
    return [
        name.strip() for name, _, marker in listed if re.search(rf"extra == .{extra}\b", marker)
    ]

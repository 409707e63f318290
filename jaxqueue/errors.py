"""What jaxqueue raises when the user has something to change."""

import difflib
import importlib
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


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtra(
            f'This needs {module}. In the jaxqueue folder, run: pip install ".[{extra}]"'
        ) from error

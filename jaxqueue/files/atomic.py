"""Writing a file whole or not at all."""

import os
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxqueue.errors import ModelError
from jaxqueue.tables.text import PathLike


def require_writable(path: PathLike, suffixes: Collection[str] = ()) -> None:
    """Raise now, before the work is done, for a file that could not be written after it."""
    target = Path(path).expanduser()
    if suffixes and target.suffix.lower() not in suffixes:
        raise ModelError(f"Cannot write {path}: its name must end in one of {', '.join(suffixes)}.")
    if target.exists() and not target.is_file():
        raise ModelError(f"Cannot write {path}: it is a folder or a device. Name a file.")
    folder = target.resolve().parent
    if not folder.is_dir():
        raise ModelError(f"Cannot write {path}: there is no folder {folder}. Make it first.")
    if not all(os.access(place, os.W_OK) for place in (folder, target) if place.exists()):
        raise ModelError(f"Cannot write {path}: permission is denied. Choose another path.")


@contextmanager
def whole_file(path: PathLike) -> Iterator[Path]:
    """Yields a draft to write, which takes the place of `path` only if all goes well."""
    require_writable(path)
    target = Path(path).expanduser().resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield draft
        if target.exists():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise ModelError(
            f"Cannot write {path}: {reason}. Any earlier file of that name is unchanged."
        ) from None
    finally:
        with suppress(OSError):
            draft.unlink()

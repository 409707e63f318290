"""A sweep's Zarr store: made whole, filled chunk by chunk, and checked before it is resumed."""

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import xarray as xr

from jaxqueue.batch import machine
from jaxqueue.batch.ends import store_format
from jaxqueue.batch.ends.store_format import flush, set_attributes, zarr_store
from jaxqueue.batch.labels import AS_STORED, labelled
from jaxqueue.batch.plan import Plan
from jaxqueue.batch.regions import Region, regions, size_of
from jaxqueue.batch.threads import thread_pool
from jaxqueue.errors import ModelError, import_extra, require_local
from jaxqueue.progress import progress


class Flag(int):
    """True or False as an integer, since a NetCDF file cannot hold a boolean attribute."""

    def __repr__(self) -> str:
        return repr(bool(self))


@dataclass(frozen=True)
class Store:
    path: Path
    variables: tuple[str, ...]
    shape: tuple[int, ...]
    chunk: tuple[int, ...]
    attributes: dict[str, Any]  # as they were when it was opened

    def sorted_chunks(self) -> tuple[list[Region], list[Region]]:
        """The chunks that are done, and those in which any variable is missing or damaged."""
        chunks = list(regions(self.shape, self.chunk))
        present = [region for region in chunks if self._has_files(region)]
        arrays, done = [self._array(name) for name in self.variables], []

        def is_readable(region: Region) -> bool:
            try:
                for array in arrays:
                    array[region]
            except OSError:
                raise
            except Exception:  # Each codec has errors of its own.
                return False
            return True

        with (
            progress("Checking the store", sum(map(size_of, present))) as advance,
            thread_pool(machine.cpu_cores()) as in_order,
        ):
            for region, readable in zip(present, in_order(is_readable, present), strict=True):
                done += [region] if readable else []
                advance(size_of(region))
        corners = set(map(self._key, done))
        return done, [region for region in chunks if self._key(region) not in corners]

    def read(self, region: Region) -> dict[str, np.ndarray]:
        return {name: self._array(name)[region] for name in self.variables}

    def write(self, region: Region, values: dict[str, np.ndarray]) -> None:
        """The status goes last, so no reader sees it before the numbers that it vouches for."""
        if not self.path.is_dir():
            raise ModelError(f"{self.path} cannot be seen. Every worker needs it at that path.")
        for name in self.variables:
            # A chunk of NaN must leave a file too, or it would never count as done.
            config = {"order": "C", "write_empty_chunks": True}
            file = self._file(name, region)
            # To fill a chunk at the array's end, Zarr may read the old one, damaged or not.
            file.unlink(missing_ok=True)
            self._array(name).with_config(config)[region] = values[name]
            flush([file, file.parent])

    def mark(self, complete: bool, **attributes: Any) -> None:
        is_old = isinstance(self.attributes["complete"], bool)
        set_attributes(self.path, complete=complete if is_old else int(complete), **attributes)

    def finish(self, written: list[Region]) -> xr.Dataset:
        """Mark the store complete, and open it lazily."""
        if left := [region for region in written if not self._has_files(region)]:
            raise ModelError(
                f"{len(left)} chunks did not reach {self.path}. Every worker needs the same disk "
                "at that path."
            )
        if written or not self.attributes["complete"]:
            for leftover in self.path.rglob("*.partial"):
                leftover.unlink(missing_ok=True)
            self.mark(complete=True)
        return _open_result(self.path)

    def _array(self, name: str) -> Any:
        return _open_array(self.path, name)

    def _key(self, region: Region) -> tuple[str, ...]:
        return tuple(str(span.start // n) for span, n in zip(region, self.chunk, strict=True))

    def _file(self, name: str, region: Region) -> Path:
        return self.path.joinpath(name, "c", *self._key(region))

    def _has_files(self, region: Region) -> bool:
        files = (self._file(name, region) for name in self.variables)
        return all(file.is_file() and file.stat().st_size for file in files)


def _open_result(path: Path) -> xr.Dataset:
    result = xr.open_zarr(zarr_store(path))
    result.attrs["complete"] = Flag(result.attrs["complete"])
    names = {name: variable.data.name for name, variable in result.items() if variable.chunks}
    result.encoding[AS_STORED] = zarr_store(path), names
    return result


@contextmanager
def opened(
    out: str | os.PathLike, plan: Plan, about: dict[str, str], attributes: dict[str, Any]
) -> Iterator[Store]:
    """The store of this very sweep, for this process alone. A new one gets the `attributes`."""
    import_extra("zarr", "store")
    require_local(out)
    path = Path(out).expanduser().resolve()
    if not path.parent.is_dir():
        raise ModelError(f"Cannot write {path}: there is no folder {path.parent}. Make it first.")
    with _disk_errors(out), _locked(path):
        store_format.clear_drafts(path)
        if not path.exists() or (path.is_dir() and not any(path.iterdir())):
            store_format.create(path, plan, about, attributes)
        found = store_format.own_attributes(path, plan, about)
        chunk = _common_chunk(path, plan)
        _mend_labels(path, plan)
        yield Store(path, plan.variables, plan.shape, chunk, found)


def _open_array(path: Path, name: str) -> Any:
    try:
        return import_extra("zarr", "store").open_array(zarr_store(path / name), mode="r+")
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        raise _damaged(path, name) from None


def _common_chunk(path: Path, plan: Plan) -> tuple[int, ...]:
    chunk = _open_array(path, "status").chunks
    for name in plan.variables:
        array = _open_array(path, name)
        if (array.shape, array.chunks) != (plan.shape, chunk):
            raise _damaged(path, name)
    return chunk


def _damaged(path: Path, name: str) -> ModelError:
    return ModelError(
        f"{path / name / 'zarr.json'} is missing or damaged, so the store cannot be resumed. "
        "Restore that file, or choose another path."
    )


def _mend_labels(path: Path, plan: Plan) -> None:
    """Write a coordinate again if it is damaged. The fingerprint has shown what it should hold."""
    for name, labels in labelled(plan, {}, {}).coords.items():
        array = _open_array(path, str(name))
        with suppress(Exception):  # Each codec has errors of its own.
            found = array[...]
            # A whole part is labelled by its `repr`, which may hold an address in memory.
            is_text = labels.dtype.kind not in "iuf"
            if all(found.flat) if is_text else np.array_equal(found, labels.values, equal_nan=True):
                continue
        shutil.rmtree(path / str(name) / "c", ignore_errors=True)
        array[...] = labels.values
        flush((path / str(name)).rglob("*"))


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """The system drops the lock when its process ends, however that ends."""
    file = path.with_name(f".{path.name}.lock")
    lock = filelock.FileLock(file, timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise ModelError(
            f"Another sweep is writing to {path}. Wait for it to end, or choose another path."
        ) from None
    except (OSError, NotImplementedError) as error:
        # A folder that is read-only, or a disk that has no locks, is used without one.
        if getattr(error, "errno", None) == errno.ENOSPC:
            raise
    try:
        yield
    finally:
        with suppress(OSError):
            file.unlink()
        lock.release()


@contextmanager
def _disk_errors(out: str | os.PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        raise ModelError(
            f"Cannot write {out}: {error.strerror}. Any finished chunks are intact. Put that "
            "right and run the same sweep again to resume."
        ) from None

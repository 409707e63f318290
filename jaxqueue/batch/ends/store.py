"""A sweep's Zarr store: made whole, filled chunk by chunk, and checked before it is resumed."""

import json
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxqueue.batch import machine
from jaxqueue.batch.ends import rounding, store_format
from jaxqueue.batch.ends.access import Lease, leased, locked, look_again
from jaxqueue.batch.ends.store_format import flush, zarr_store
from jaxqueue.batch.labels import AS_STORED, labelled
from jaxqueue.batch.plan import Plan
from jaxqueue.batch.regions import Region, regions, size_of
from jaxqueue.batch.threads import thread_pool
from jaxqueue.errors import ModelError, import_extra, require_local
from jaxqueue.progress import progress

# By default, NFS remembers for up to 60 seconds that a file was missing.
_PATIENCE_SECONDS = 75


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
    descriptions: dict[str, bytes]  # each variable's zarr.json
    lease: Lease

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
        self.lease.require()
        return {name: self._array(name)[region] for name in self.variables}

    def write(self, region: Region, values: dict[str, np.ndarray]) -> None:
        """The status goes last, so no reader sees it before the numbers that it vouches for."""
        self.lease.require()
        for name in self.variables:
            self.lease.put(self._name(name, region), self._encoded(name, region, values[name]))

    def mark(self, complete: bool, **attributes: Any) -> None:
        is_old = isinstance(self.attributes["complete"], bool)
        changes = attributes | {"complete": complete if is_old else int(complete)}
        self.lease.require()
        content = json.loads((self.path / "zarr.json").read_bytes())
        found = content["attributes"]
        # A finished store that is read-only is still of use.
        if changes.items() <= found.items() or (self.lease.refusal and complete):
            return
        found |= changes
        self.lease.put(Path("zarr.json"), json.dumps(content, indent=2).encode())

    def finish(self, written: list[Region]) -> xr.Dataset:
        """Mark the store complete, and open it lazily."""
        self._wait_for(written)
        if written or not self.attributes["complete"]:
            # Earlier versions kept their drafts beside the chunks.
            for leftover in self.path.rglob("*.partial"):
                leftover.unlink(missing_ok=True)
            self.mark(complete=True)
        result = _open_result(self.path)
        self.lease.require()
        return result

    def _wait_for(self, chunks: list[Region]) -> None:
        """Until this machine sees what others wrote: it would read an unseen chunk as NaN."""
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while chunks := [region for region in chunks if not self._has_files(region)]:
            self.lease.require()
            if time.monotonic() > deadline:
                raise ModelError(
                    f"{len(chunks)} chunks did not reach {self.path}. Run the same sweep again "
                    "to resume."
                )
            names = (self._name(name, region) for name in self.variables for region in chunks)
            look_again(sorted({self.path / folder for name in names for folder in name.parents}))
            time.sleep(0.1)

    def _encoded(self, name: str, region: Region, values: np.ndarray) -> bytes:
        """A chunk's file. Zarr makes it in memory, since only the lease may touch the disk."""
        zarr, buffer = import_extra("zarr", "store"), import_extra("zarr.buffer.cpu", "store")
        files = {"zarr.json": buffer.Buffer.from_bytes(self.descriptions[name])}
        # A chunk of NaN must leave a file too, or it would never count as done.
        config = {"order": "C", "write_empty_chunks": True}
        zarr.open_array(files, mode="r+", zarr_format=3).with_config(config)[region] = values
        return files["/".join(("c", *self._key(region)))].to_bytes()

    def _array(self, name: str) -> Any:
        return _open_array(self.path, name)

    def _key(self, region: Region) -> tuple[str, ...]:
        return tuple(str(span.start // n) for span, n in zip(region, self.chunk, strict=True))

    def _name(self, name: str, region: Region) -> Path:
        return Path(name, "c", *self._key(region))

    def _has_files(self, region: Region) -> bool:
        files = (self.path / self._name(name, region) for name in self.variables)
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
) -> Iterator[tuple[Store, Plan]]:
    """The store of this very sweep, for this process alone, and the plan to go on with.

    A new store gets the `attributes`.
    """
    import_extra("zarr", "store")
    require_local(out)
    path = Path(out).expanduser().resolve()
    if not path.parent.is_dir():
        raise ModelError(f"Cannot write {path}: there is no folder {path.parent}. Make it first.")
    with _disk_errors(out), locked(path):
        store_format.clear_drafts(path)
        if not path.exists() or (path.is_dir() and not any(path.iterdir())):
            store_format.create(path, plan, about, attributes | rounding.fit_attributes(plan.model))
        else:
            plan = rounding.as_begun(path, plan)
        # Another sweep's store is refused before it is touched. Without a lock, it may yet be
        # replaced before the lease is taken, so it is read again.
        store_format.own_attributes(path, plan, about)
        with leased(path) as lease:
            found = store_format.own_attributes(path, plan, about)
            chunk = _common_chunk(path, plan)
            _mend_labels(path, plan)
            descriptions = {n: (path / n / "zarr.json").read_bytes() for n in plan.variables}
            yield Store(path, plan.variables, plan.shape, chunk, found, descriptions, lease), plan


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

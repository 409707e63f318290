"""A sweep's Zarr store: made whole, filled chunk by chunk, and resumed. See docs/scale.md."""

import hashlib
import json
import os
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxqueue import __version__
from jaxqueue.batch.plan import Plan, Region, regions
from jaxqueue.errors import ModelError, import_extra
from jaxqueue.model.description import describe
from jaxqueue.model.metrics import Status

FORMAT_VERSION = 1
# The status where nothing has been written yet. No result has it.
PENDING = -1


def attributes(plan: Plan) -> dict[str, Any]:
    """What every result says of itself, in memory and on disk."""
    return {
        "jaxqueue_version": __version__,
        "format_version": FORMAT_VERSION,
        "model": json.dumps(describe(plan.model)),
        "status_codes": json.dumps({status.name.lower(): status.value for status in Status}),
    }


@contextmanager
def disk_errors(out: str | os.PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        # A lost connection to a cluster is an OSError too, but has no number.
        if error.errno is None or isinstance(error, ConnectionError):
            raise
        raise ModelError(
            f"Cannot write {out}: {error.strerror}. Any finished chunks are intact. Put that "
            "right and run the same sweep again to resume."
        ) from None


@dataclass(frozen=True)
class Store:
    path: Path
    variables: tuple[str, ...]
    shape: tuple[int, ...]
    chunk: tuple[int, ...]

    @classmethod
    def for_plan(cls, out: str | os.PathLike, plan: Plan) -> "Store":
        """The store of this very sweep, made if nothing is there. Anything else is refused."""
        zarr, path = import_extra("zarr", "store"), Path(out).expanduser().resolve()
        if "://" in str(out):
            raise ModelError(f"{out} is an address. A store must be a folder on a mounted disk.")
        if not path.exists() or (path.is_dir() and not any(path.iterdir())):
            _create(path, plan)
        _require_own(path, plan)
        chunk = zarr.open_array(path / "status", mode="r").chunks
        return cls(path, plan.variables, plan.shape, chunk)

    def missing(self) -> list[Region]:
        """The chunks that lack the file of any variable. Zarr writes each file atomically."""

        def is_written(region: Region) -> bool:
            key = [str(span.start // step) for span, step in zip(region, self.chunk, strict=True)]
            return all(self.path.joinpath(name, "c", *key).is_file() for name in self.variables)

        return [region for region in regions(self.shape, self.chunk) if not is_written(region)]

    def write(self, region: Region, values: dict[str, np.ndarray]) -> None:
        """The status goes last, so no reader sees it before the numbers that it vouches for."""
        zarr = import_extra("zarr", "store")
        if not self.path.is_dir():
            raise ModelError(f"{self.path} cannot be seen. Every worker needs it at that path.")
        for name in self.variables:
            array = zarr.open_array(self.path / name, mode="r+")
            # A chunk of NaN must leave a file too, or it would never count as done.
            config = {"order": "C", "write_empty_chunks": True}
            array.with_config(config)[region] = values[name]

    def finish(self) -> xr.Dataset:
        """Mark the store complete, and open it lazily."""
        if left := self.missing():
            raise ModelError(
                f"{len(left)} chunks did not reach {self.path}. Every worker needs the same disk "
                "at that path."
            )
        group = import_extra("zarr", "store").open_group(self.path, mode="r+")
        if not group.attrs["complete"]:
            for leftover in self.path.rglob("*.partial"):
                leftover.unlink(missing_ok=True)
            group.attrs["complete"] = True
        return xr.open_zarr(self.path)


def _create(path: Path, plan: Plan) -> None:
    zarr = import_extra("zarr", "store")
    if not path.parent.is_dir():
        raise ModelError(f"Cannot write {path}: there is no folder {path.parent}. Make it first.")
    draft = path.with_name(f".{path.name}.{os.getpid()}.partial")
    labels = plan.coordinates().assign_attrs(
        attributes(plan), fingerprint=_fingerprint(plan), complete=False
    )
    try:
        labels.to_zarr(draft, mode="w", zarr_format=3, consolidated=False)
        group, chunk = zarr.open_group(draft, mode="r+"), plan.chunk_shape()
        for name in plan.variables:
            dtype, fill = ("int8", PENDING) if name == "status" else ("float64", np.nan)
            layout = {"shape": plan.shape, "chunks": chunk, "dimension_names": list(plan.sizes)}
            group.create_array(name, dtype=dtype, fill_value=fill, **layout)
        with warnings.catch_warnings():
            # Zarr warns that this is not yet in its standard. xarray warns when it is absent.
            warnings.filterwarnings("ignore", "Consolidated metadata")
            zarr.consolidate_metadata(draft)
        os.replace(draft, path)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _require_own(path: Path, plan: Plan) -> None:
    try:
        found = json.loads((path / "zarr.json").read_bytes())["attributes"]
        version, fingerprint = int(found["format_version"]), found["fingerprint"]
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        raise ModelError(
            f"{path} exists and is not a jaxqueue store. Choose another path."
        ) from None
    if version > FORMAT_VERSION:
        raise ModelError(f"{path} has the newer format {version}. Upgrade jaxqueue to use it.")
    if fingerprint != _fingerprint(plan):
        raise ModelError(
            f"{path} holds another sweep: its model, axes or metrics differ. Choose another path, "
            "or delete it first."
        )


def _fingerprint(plan: Plan) -> str:
    """Part of the format: stores that users hold resume only while this stays the same."""
    layout = [[axis.name, axis.dim, axis.values.shape] for axis in plan.axes]
    header = json.dumps([describe(plan.model), layout, plan.variables], sort_keys=True)
    digest = hashlib.sha256(header.encode())
    for axis in plan.axes:
        if axis.values.dtype == object:
            digest.update(json.dumps(describe(list(axis.values)), sort_keys=True).encode())
        else:
            digest.update(np.ascontiguousarray(axis.values, "<f8").data)
    return digest.hexdigest()

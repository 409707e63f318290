"""A sweep's result as a file."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxqueue.errors import import_extra
from jaxqueue.files.atomic import require_writable, whole_file
from jaxqueue.model.metrics import Status

_ROWS_AT_A_TIME = 2**18
_STATUS_NAMES = np.array([status.name.lower() for status in Status], dtype=object)


def require_result_path(path: Path) -> None:
    require_writable(path, (*_FORMATS, ".zarr"))
    for module in _FORMATS[path.suffix.lower()][1]:
        import_extra(module, "store")


def write_result(result: xr.Dataset, path: Path) -> None:
    """Write a result that is in memory, in the format that the path's suffix names."""
    with whole_file(path) as draft:
        _FORMATS[path.suffix.lower()][0](result, draft)


def _csv(result: xr.Dataset, path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as stream:
        for i, rows in enumerate(_rows(result)):
            rows.to_csv(stream, index=False, header=i == 0, lineterminator="\n")


def _parquet(result: xr.Dataset, path: Path) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    tables = (pa.Table.from_pandas(rows, preserve_index=False) for rows in _rows(result))
    first = next(tables)
    schema = first.schema.with_metadata({"jaxqueue": json.dumps(result.attrs)})
    with pq.ParquetWriter(path, schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


def _netcdf(result: xr.Dataset, path: Path) -> None:
    # HDF5 does not survive a full disk, so it writes to memory and Python writes the file.
    # `write_bytes` would leave a second view of that memory in a failure's traceback.
    with result.to_netcdf(engine="h5netcdf") as content, path.open("wb") as stream:
        stream.write(content)


def _rows(result: xr.Dataset) -> Iterator[pd.DataFrame]:
    """A row for each configuration, or for each point of a search: parameters, then metrics."""
    every = result["status" if "status" in result else "feasible"]
    for first in range(0, every.size, _ROWS_AT_A_TIME):
        rows = range(first, min(first + _ROWS_AT_A_TIME, every.size))
        index = dict(zip(every.dims, np.unravel_index(rows, every.shape), strict=True))
        columns: dict[str, Any] = {}
        for name, variable in (*result.coords.items(), *result.items()):
            values = variable.values[*(index[dim] for dim in variable.dims if dim in index)]
            if name == "status":
                values = _STATUS_NAMES[values]
            elif values.ndim > 1:
                values = [json.dumps(value) for value in values.tolist()]
            columns[str(name).removesuffix("_values")] = values
        yield pd.DataFrame(columns)


_FORMATS = {
    ".csv": (_csv, ()),
    ".parquet": (_parquet, ("pyarrow",)),
    ".nc": (_netcdf, ("h5netcdf", "h5py")),
}

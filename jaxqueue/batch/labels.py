"""A sweep's result as an `xarray.Dataset`: its coordinates, and what it says of itself."""

import json
from typing import Any

import numpy as np
import xarray as xr

from jaxqueue import __version__
from jaxqueue.batch.plan import Plan
from jaxqueue.model.description import describe
from jaxqueue.model.metrics import Status

FORMAT_VERSION = 2
# In the encoding of a store's result: the store, and Dask's name for each variable as it was read.
AS_STORED = "jaxqueue_store"


def labelled(plan: Plan, about: dict[str, str], arrays: dict[str, np.ndarray]) -> xr.Dataset:
    """`about` holds what the kernel has to say, such as the trace that it replays."""
    coords = {}
    for axis in plan.axes:
        values = axis.values
        if values.dtype == object:
            values = np.array([repr(value) for value in values], dtype=object)
        inner = [f"{axis.name}_index{i or ''}" for i in range(values.ndim - 1)]
        # xarray keeps a dimension's own name for labels that are single values.
        name = f"{axis.name}_values" if inner and axis.dim == axis.name else axis.name
        coords[name] = ([axis.dim, *inner], values)
    attributes: dict[str, Any] = {
        "jaxqueue_version": __version__,
        "format_version": FORMAT_VERSION,
        "model": json.dumps(describe(plan.model)),
        "status_codes": json.dumps({status.name.lower(): status.value for status in Status}),
    }
    variables = {name: (list(plan.sizes), array) for name, array in arrays.items()}
    return xr.Dataset(variables, coords, attributes | about)

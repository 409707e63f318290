"""A sweep's result as an `xarray.Dataset`: its coordinates, and what it says of itself."""

import json
import re
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxqueue import __version__
from jaxqueue.batch.plan import Plan
from jaxqueue.model.description import describe
from jaxqueue.model.metrics import Status

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 2
# In the encoding of a store's result: the store, and Dask's name for each variable as it was read.
AS_STORED = "jaxqueue_store"


def labelled(plan: Plan, about: dict[str, str], arrays: dict[str, np.ndarray]) -> "xr.Dataset":
    """`about` holds what the kernel has to say, such as the trace that it replays."""
    # It takes half as long to import as JAX does, and the command's search has no use for it.
    import xarray as xr

    coords = {axis.coordinate: ([axis.dim, *axis.inner_dims], axis.labels) for axis in plan.axes}
    attributes: dict[str, Any] = {
        "jaxqueue_version": __version__,
        "format_version": FORMAT_VERSION,
        "model": _strict_json(describe(plan.model)),
        "status_codes": json.dumps({status.name.lower(): status.value for status in Status}),
    }
    variables = {name: (list(plan.sizes), array) for name, array in arrays.items()}
    return xr.Dataset(variables, coords, attributes | about)


def _strict_json(content: Any) -> str:
    """JSON has no word for infinity, but its readers take 1e999 for it."""
    strings_and_infinity = r'("(?:[^"\\]|\\.)*")|Infinity'
    return re.sub(strings_and_infinity, lambda found: found[1] or "1e999", json.dumps(content))

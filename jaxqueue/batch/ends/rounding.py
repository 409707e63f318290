"""Resuming a store on a processor that rounds otherwise.

A fit to a trace, or an axis that is spaced by logarithms, may differ there in its last digits. The
sweep then goes on with the numbers that the store began with, so that all its chunks agree.
"""

import json
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxqueue.batch.ends.store_format import zarr_store
from jaxqueue.batch.plan import Plan
from jaxqueue.errors import import_extra
from jaxqueue.fitting.mixture import MOMENT_TOLERANCE
from jaxqueue.model.jobs import PhaseType
from jaxqueue.model.model import Model, field_names
from jaxqueue.model.samples import fitted_to

_FITTED_TO = "fitted_to"
_PARTS = ("jobs", "arrivals", "wake_time")
# Relative differences that rounding can make: in a few operations, and in the moments that a fit
# keeps. The rest of a fit is the end of a long search, which for job sizes has a flat top.
_ROUNDING = 1e-14
_KEPT_MOMENT = 2 * MOMENT_TOLERANCE
_FIT_OF_SIZES = 1e-4
_FIT_OF_ARRIVALS = 1e-8


def fit_attributes(model: Model) -> dict[str, str]:
    """What a new store keeps of the traces that its model was fitted to, if there are any."""
    digests = {name: digest for name in _PARTS if (digest := fitted_to(getattr(model, name)))}
    return {_FITTED_TO: json.dumps(digests)} if digests else {}


def as_begun(path: Path, plan: Plan) -> Plan:
    """The plan, with the store's numbers wherever they differ from its own by rounding alone.

    The store's fingerprint then decides whether it is the same sweep.
    """
    zarr = import_extra("zarr", "store")
    model = plan.model
    with suppress(OSError, ValueError, KeyError, TypeError):
        attributes = json.loads((path / "zarr.json").read_bytes())["attributes"]
        model = _with_stored_fits(model, attributes)
    axes = list(plan.axes)
    for i, axis in enumerate(plan.axes):
        with suppress(Exception):  # Each codec has errors of its own.
            stored = zarr.open_array(zarr_store(path / axis.coordinate), mode="r")[...]
            if axis.values.dtype == float and _is_close(stored, axis.values, _ROUNDING):
                axes[i] = replace(axis, values=stored)
    return replace(plan, model=model, axes=tuple(axes))


def _with_stored_fits(model: Model, attributes: dict[str, Any]) -> Model:
    stored = json.loads(attributes["model"])
    digests = json.loads(attributes.get(_FITTED_TO, "{}"))
    changes = {}
    for name in _PARTS:
        if not (digest := fitted_to(own := getattr(model, name))):
            continue
        # Its constructor could change a last digit.
        arrays = [np.array(stored[name][field], float) for field in field_names(own)]
        begun = jax.tree.unflatten(jax.tree.structure(own), arrays)
        if digests[name] == digest if name in digests else _is_same_fit(own, begun):
            changes[name] = begun
    # A study may take its arrival rate from the fit.
    rate = stored["arrival_rate"]
    if "arrivals" in changes and _is_close(rate, model.arrival_rate, _KEPT_MOMENT):
        changes["arrival_rate"] = rate
    return replace(model, **changes) if changes else model


def _is_same_fit(one: Any, other: Any) -> bool:
    """For a store that does not say what it was fitted to. A changed trace moves the moments."""
    is_sizes = isinstance(one, PhaseType)
    tolerance = _FIT_OF_SIZES if is_sizes else _FIT_OF_ARRIVALS
    pairs = zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True)
    if not all(_is_close(own, stored, tolerance) for own, stored in pairs):
        return False
    moments = [[part.mean, part.moment(2)] if is_sizes else part.rate for part in (one, other)]
    return _is_close(moments[0], moments[1], _KEPT_MOMENT)


def _is_close(one: Any, other: Any, tolerance: float) -> bool:
    is_alike = np.shape(one) == np.shape(other)
    return is_alike and np.allclose(one, other, tolerance, atol=0, equal_nan=True)

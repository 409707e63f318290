"""A model as plain data, in the layout of a study file."""

from typing import Any

import jax
import numpy as np

from jaxqueue.model.arrivals import MarkovArrivals
from jaxqueue.model.costs import Costs, PowerTable
from jaxqueue.model.curves import PowerLaw, Steps
from jaxqueue.model.jobs import PhaseType
from jaxqueue.model.model import Model, field_names
from jaxqueue.model.value import given_fields
from jaxqueue.numerics.precision import float64_on_host

_KINDS = {PhaseType: "phase_type", Steps: "steps", PowerLaw: "power_law", MarkovArrivals: "markov"}


def describe(value: Any) -> Any:
    """Dicts, lists and numbers that JSON and TOML can hold without loss."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return np.asarray(value).tolist()
    if isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, dict):
        return {str(key): describe(item) for key, item in value.items()}
    if not field_names(value):
        if isinstance(value, list | tuple):
            return [describe(item) for item in value]
        return getattr(value, "__qualname__", None) or repr(value)
    if isinstance(value, Model | Costs | PowerTable):
        return describe(given_fields(value))
    if type(value) in _KINDS:
        return {"kind": _KINDS[type(value)], **describe(given_fields(value))}
    fields = {name: describe(getattr(value, name)) for name in field_names(value)}
    own = {"kind": type(value).__qualname__, "fields": fields}
    if hasattr(value, "steps"):
        # A user's curve is code as well as fields. Its steps show when the code has changed.
        with float64_on_host():
            steps = value.steps()
        own["steps"] = {n: [float(f"{x:.10g}") for x in v] for n, v in vars(steps).items()}
    return own

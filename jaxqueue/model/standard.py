"""A model as plain numbers, which is all that a compiled program is given.

A program is kept from call to call, and cannot see that a user's code has changed. So a user's
curve is run afresh in each call, and becomes `Steps`.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxqueue.model.curves import PowerLaw, Steps
from jaxqueue.model.model import Model, checked
from jaxqueue.numerics.precision import float64_on_host, is_traced

T = TypeVar("T")

_LEAST_STEPS, _MOST_PADDED = 16, 4096


def has_own_curve(model: Model) -> bool:
    """Whether the curve is a user's own code."""
    return type(model.speed) not in (PowerLaw, Steps)


def stepped(model: Model) -> Model:
    """The model, with a user's own curve replaced by the steps that it gives now."""
    if not has_own_curve(model):
        return model
    with float64_on_host():
        return model.replace(speed=in_double(model.speed).steps())


def standardised(model: Model, least: int = _LEAST_STEPS) -> Model:
    """The model, checked and `stepped`. A concrete one becomes `Steps` of a standard length.

    So many curves share one program. The steps added are slivers at the top speed, which change
    nothing.
    """
    model = stepped(checked(model))
    if is_traced(model):
        return model
    steps = model.speed.steps()
    count = len(steps.edges)
    length = max(count, least, _LEAST_STEPS)
    length = 2 ** (length - 1).bit_length() if length < _MOST_PADDED else length
    last = steps.edges[-1] if count else 1 / np.max(np.abs(model.jobs.generator))
    slivers = last * (1 + 1e-13 * np.arange(1, length - count + 1))
    speeds = np.pad(steps.speeds, (0, len(slivers)), mode="edge")
    return model.replace(speed=Steps(np.append(steps.edges, slivers), speeds))


def in_double(tree: T) -> T:
    """The pytree with float64 in place of narrower floats. Integers are kept."""

    def cast(leaf: Any) -> Any:
        is_float = hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
        return leaf.astype(np.float64) if is_float else leaf

    return jax.tree.map(cast, tree)

"""The free parameters of a model as a unit box, which has no units and keeps edges in order."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxqueue.errors import ModelError, unknown_name
from jaxqueue.model.curves import Steps
from jaxqueue.model.model import Model, is_static, parameters
from jaxqueue.model.value import enforce, interval
from jaxqueue.numerics.precision import Real, namespace

# Positive bounds this many times apart are searched in logarithms.
_LOG_RATIO = 20
_LEAST_GAP = 1e-12


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Free:
    """One named parameter, a number or an array, between bounds."""

    low: Real
    high: Real
    name: str = field(metadata={"static": True})
    shape: tuple[int, ...] = field(metadata={"static": True})
    scale: str = field(metadata={"static": True})

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def value(self, unit: Real) -> Real:
        xp = namespace(self, unit)
        if self.scale == "log":
            return (self.low ** (1 - unit) * self.high**unit).reshape(self.shape)
        if self.scale == "ordered":
            # Each edge takes a share of what is left above the one before.
            left = xp.cumprod(xp.concatenate([np.ones(1), 1 - unit[:-1]]))
            gap = _LEAST_GAP * self.high / (self.high - self.low)
            unit = xp.cumsum(unit * left * (1 - (self.size + 1) * gap) + gap)
        return (self.low * (1 - unit) + self.high * unit).reshape(self.shape)

    def unit(self, value: Real) -> np.ndarray:
        """The inverse of `value`, at the nearest point within the bounds."""
        value = np.clip(np.ravel(value), self.low, self.high)
        if self.scale == "log":
            return np.log(value / self.low) / np.log(self.high / self.low)
        return self.from_shares((value - self.low) / (self.high - self.low))

    def from_shares(self, shares: np.ndarray) -> np.ndarray:
        if self.scale != "ordered":
            return shares
        before = np.append(0.0, shares[:-1])
        return (shares - before) / np.maximum(1 - before, 1e-300)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """A random point. A range that starts at zero is tried at every magnitude."""
        shares = rng.uniform(size=self.size)
        if self.name.endswith("speeds"):
            slow, fast = np.sort(rng.uniform(size=2))
            shares = np.linspace(slow, fast, self.size)
        if self.scale != "log" and 0 <= self.low < self.high / _LOG_RATIO:
            shares *= 10.0 ** -rng.exponential(0.7)
        return self.from_shares(np.sort(shares) if self.scale == "ordered" else shares)


Box = tuple[Free, ...]


def box_of(model: Model, bounds: Any) -> Box:
    if not isinstance(bounds, Mapping) or not bounds:
        raise ModelError('bounds must map names to (low, high), such as {"alpha": (0.1, 3)}.')
    return tuple(_free(model, name, pair) for name, pair in bounds.items())


def values_at(box: Box, unit: Real) -> dict[str, Real]:
    ends = np.cumsum([free.size for free in box])
    return {f.name: f.value(unit[end - f.size : end]) for f, end in zip(box, ends, strict=True)}


def position_of(box: Box, model: Model) -> np.ndarray:
    current = tunable(model)
    return np.concatenate([free.unit(current[free.name]) for free in box])


def tunable(model: Model) -> dict[str, Any]:
    return parameters(model) | {"job_mean": model.jobs.mean}


def _free(model: Model, name: str, pair: Any) -> Free:
    current, table = tunable(model), model.costs.table
    if name in ("speeds", "edges") and name not in current:
        raise ModelError(f"Only Steps has {name}. Tune model.replace(speed=model.speed.steps()).")
    if name not in current:
        raise unknown_name("parameter", name, current)
    tied = name in ("initial", "generator") or (name == "active" and table is not None)
    if tied or is_static(model, name) or not np.size(current[name]):
        raise ModelError(f"{name} is not a free number, so it cannot be tuned. Sweep it instead.")
    low, high = interval(f"The bounds of {name}", pair)
    if isinstance(model.speed, Steps) and name == "speeds" and table is not None:
        enforce(table.covers(np.array([low, high]))._replace(field="The bounds of speeds"))
    ordered = name == "edges"
    if (ordered or name == "wake_threshold") and low < 0:
        raise ModelError(f"The bounds of {name} must start at zero or more, but start at {low}.")
    scale = "ordered" if ordered else "log" if 0 < low * _LOG_RATIO <= high else "linear"
    return Free(low, high, name, np.shape(current[name]), scale)

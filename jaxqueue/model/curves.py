"""Speed curves: the active server's speed at each workload."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol

import numpy as np
from numpy.typing import ArrayLike

from jaxqueue.errors import ModelError, unknown_name
from jaxqueue.model.value import Rule, Value, enforce, finite, numbers, positive
from jaxqueue.numerics.algebra import power_law
from jaxqueue.numerics.precision import Real, is_traced, namespace

MAX_STEPS = 500_000


class Curve(Protocol):
    """Any pytree dataclass with this method is a speed curve."""

    def steps(self) -> "Steps": ...


@dataclass(frozen=True, repr=False, eq=False)
class Steps(Value):
    """`speeds[k]` up to and including `edges[k]`, and the last speed above the last edge."""

    edges: np.ndarray
    speeds: np.ndarray

    if TYPE_CHECKING:

        def __init__(self, edges: ArrayLike, speeds: ArrayLike) -> None: ...

    def __post_init__(self) -> None:
        if hasattr(self.edges, "__len__") and getattr(self.edges, "ndim", None) != 0:
            _limit_steps("edges", len(self.edges))
        edges, speeds = numbers("edges", self.edges, 1), numbers("speeds", self.speeds, 1)
        if len(speeds) != len(edges) + 1:
            raise ModelError(
                f"speeds must have one entry more than edges, which has {len(edges)}, "
                f"but has {len(speeds)}."
            )
        self._settle(edges=edges, speeds=speeds)

    def rules(self) -> Iterator[Rule]:
        yield positive("edges", self.edges)
        yield increasing("edges", self.edges)
        yield positive("speeds", self.speeds)

    def steps(self) -> "Steps":
        return self


@dataclass(frozen=True, repr=False, eq=False)
class PowerLaw(Value):
    """r1 * x**alpha + r0 in steps, and constant above `cap`.

    Each step has the speed at its right end, as in the paper. With `at="middle"` it has that at its
    middle, which follows the smooth curve far better.

    `step` and `cap` set the number of steps: they can be swept, but not traced or tuned.
    """

    alpha: float
    r1: float
    r0: float = 1.0
    step: float = 0.1
    cap: float = 20.0
    at: str = field(default="right", kw_only=True)

    static = ("step", "cap", "at")

    def __post_init__(self) -> None:
        if is_traced(self.step, self.cap):
            raise ModelError("step and cap set the number of steps, so they cannot be traced.")
        if not isinstance(self.at, str) or self.at not in ("right", "middle"):
            raise unknown_name("value of at", self.at, ("right", "middle"))
        fields = {name: numbers(name, value) for name, value in vars(self).items() if name != "at"}
        enforce(positive("step", fields["step"]), positive("cap", fields["cap"]))
        _limit_steps("cap / step", fields["cap"] / fields["step"] - 1e-6)
        self._settle(**fields)

    def rules(self) -> Iterator[Rule]:
        yield from (finite(name, getattr(self, name)) for name in ("alpha", "r1", "r0"))
        # The curve is monotone, so its ends bound it.
        for x in (min(self.step, self.cap) / (2 if self.at == "middle" else 1), self.cap):
            speed = self._speed(np.array(x))
            yield positive(f"The speed r1 * x**alpha + r0 at x = {x:g}", speed)

    def steps(self) -> Steps:
        count = max(1, math.ceil(self.cap / self.step * (1 - 1e-12)))
        edges = np.append(np.arange(1, count) * self.step, self.cap)
        levels = edges if self.at == "right" else (np.append(0.0, edges[:-1]) + edges) / 2
        return Steps(edges, self._speed(np.append(levels, self.cap)))

    def _speed(self, x: np.ndarray) -> Real:
        if is_traced(self.alpha):
            return power_law(np.log(x), self.alpha, self.r1, self.r0)
        return self.r1 * x**self.alpha + self.r0


def increasing(field: str, values: Real) -> Rule:
    xp = namespace(values)
    before = xp.concatenate([np.array([-np.inf]), values])[:-1]
    return Rule(field, values, values > before, "greater than the entry before it")


def _limit_steps(field: str, count: float) -> None:
    if count > MAX_STEPS:
        raise ModelError(f"{field} gives {count:,.0f} steps, but the limit is {MAX_STEPS:,}.")

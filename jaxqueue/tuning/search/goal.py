"""What is asked for: an objective to minimise, and limits."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxqueue.errors import ModelError
from jaxqueue.model.limits import checked_limit, ends
from jaxqueue.model.metric_names import MetricName, parse_metric
from jaxqueue.model.model import Model
from jaxqueue.model.value import Rule, enforce, non_negative, numbers, positive
from jaxqueue.numerics.precision import Real

Function = Callable[[Model], Real]
Quantity = MetricName | Function
Objective = str | Function | None
Limits = Mapping[Any, Any] | None

# No float hits a level exactly, so equal limits are each this share of it apart from it.
_BAND = 1e-8


class Limit(NamedTuple):
    name: str  # as a sentence would give it
    quantity: Quantity
    level: Any  # one number, or an array with one for each case
    side: int = 1  # for an upper limit, and -1 for a lower one
    slack: float = 0.0

    def as_measured(self) -> tuple[Quantity, float]:
        """A quantile is at most x when the tail at x is small enough, which takes no root."""
        named = self.quantity
        if (
            isinstance(named, MetricName)
            and named.kind == "workload_quantile"
            and np.isscalar(self.level)
        ):
            return MetricName("workload_sf", self.level), 1 - named.argument
        return self.quantity, self.level


class Goal(NamedTuple):
    name: str  # of the objective, as a sentence would give it
    objective: Quantity
    limits: tuple[Limit, ...]

    @classmethod
    def of(cls, objective: Any, limits: Any, max_mean_workload: Any, max_tail: Any) -> "Goal":
        if not isinstance(limits, Mapping | None):
            raise ModelError('limits must map metrics to numbers, such as {"mean_power": 5}.')
        found = [limit for key, given in (limits or {}).items() for limit in _limits(key, given)]
        if max_mean_workload is not None:
            enforce(positive("max_mean_workload", numbers("max_mean_workload", max_mean_workload)))
            found += _limits("mean_workload", max_mean_workload)
        if max_tail is not None:
            found.append(_tail_limit(max_tail))
        if callable(objective):
            return cls("objective", objective, tuple(found))
        if not isinstance(objective, str | None):
            raise ModelError(
                'objective must be the name of a metric, such as "mean_power", or a function from '
                f"a Model to a number, but is {objective!r}."
            )
        name = "cost" if objective is None else objective
        return cls(_spoken(name), parse_metric(name), tuple(found))

    def with_limit(self, metric: str, levels: np.ndarray) -> "Goal":
        """With one more upper limit, which has a level for each case."""
        limit = Limit(_spoken(metric), parse_metric(metric), levels)
        return self._replace(limits=(*self.limits, limit))

    @property
    def measured(self) -> list[Quantity]:
        """The objective, and then what is measured for each limit."""
        return [self.objective, *(limit.as_measured()[0] for limit in self.limits)]

    @property
    def tails(self) -> list[float]:
        """The levels whose tail is measured. It kinks where an edge or the threshold passes one."""
        named = (name for name in self.measured if isinstance(name, MetricName))
        return [x for kind, x in named if kind == "workload_sf"]


def _spoken(key: Any) -> str:
    if callable(key):
        name = getattr(key, "__name__", "")
        return f"function {name}" if name.isidentifier() else "limit's function"
    return key.replace("_", " ") if str(key).startswith("mean_") else key


def _limits(key: Any, given: Any) -> list[Limit]:
    """From an upper limit or a pair. An end that nothing can pass is left out."""
    quantity = key if callable(key) else parse_metric(key)
    field = f"The limit on {f'the {_spoken(key)}' if callable(key) else key}"
    low, high = ends(checked_limit(field, given))
    if not callable(key):
        enforce(Rule(field, high, high > 0, "positive"))
    floor, slack = -np.inf if callable(key) else 0.0, _BAND * (low == high)
    sides = ((high, 1), (low, -1))
    return [
        Limit(_spoken(key), quantity, x, side, slack) for x, side in sides if floor < x < np.inf
    ]


def _tail_limit(max_tail: Any) -> Limit:
    pair = numbers("max_tail", max_tail, None)
    if pair.shape != (2,):
        raise ModelError(f"max_tail must be (x, p), for P(Z > x) <= p, but is {max_tail}.")
    x, p = pair.tolist()
    chance = Rule("max_tail's p", p, 0 < p <= 1, "above 0 and at most 1")
    enforce(non_negative("max_tail's x", x), chance)
    return Limit("tail probability", MetricName("workload_sf", x), p)

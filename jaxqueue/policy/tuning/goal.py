"""What is asked for: an objective to minimise, and upper limits on metrics."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from jaxqueue.errors import ModelError
from jaxqueue.model.metric_names import MetricName, parse_metric
from jaxqueue.model.model import Model
from jaxqueue.model.value import Rule, enforce, non_negative, numbers, positive
from jaxqueue.numerics.precision import Real

Objective = str | Callable[[Model], Real] | None


class Limit(NamedTuple):
    name: str  # as a sentence would give it
    metric: MetricName
    ceiling: float

    def as_measured(self) -> tuple[MetricName, float]:
        """A quantile is at most x when the tail at x is small enough, which takes no root."""
        if self.metric.kind == "workload_quantile":
            return MetricName("workload_sf", self.ceiling), 1 - (self.metric.argument or 0.0)
        return self.metric, self.ceiling


class Goal(NamedTuple):
    name: str  # of the objective, as a sentence would give it
    objective: MetricName | Callable[[Model], Real]
    limits: tuple[Limit, ...]

    @classmethod
    def of(cls, objective: Any, limits: Any, max_mean_workload: Any, max_tail: Any) -> "Goal":
        if not isinstance(limits, Mapping | None):
            raise ModelError('limits must map metrics to numbers, such as {"mean_power": 5}.')
        found = [
            Limit(_spoken(name), parse_metric(name), _ceiling(f"The limit on {name}", ceiling))
            for name, ceiling in (limits or {}).items()
        ]
        if max_mean_workload is not None:
            ceiling = _ceiling("max_mean_workload", max_mean_workload)
            found.append(Limit("mean workload", parse_metric("mean_workload"), ceiling))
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

    @property
    def measured(self) -> list[MetricName]:
        """The metrics to measure: the objective if it is one, and then one for each limit."""
        own = [self.objective] if isinstance(self.objective, MetricName) else []
        return own + [limit.as_measured()[0] for limit in self.limits]

    @property
    def tails(self) -> list[float]:
        """The levels whose tail is measured. It kinks where an edge or the threshold passes one."""
        return [x or 0.0 for kind, x in self.measured if kind == "workload_sf"]


def _spoken(name: Any) -> str:
    return name.replace("_", " ") if str(name).startswith("mean_") else name


def _ceiling(field: str, value: Any) -> float:
    ceiling = numbers(field, value, None)
    if ceiling.ndim:
        raise ModelError(f"{field} must be one number, but is {value!r}.")
    enforce(positive(field, ceiling))
    return float(ceiling)


def _tail_limit(max_tail: Any) -> Limit:
    pair = numbers("max_tail", max_tail, None)
    if pair.shape != (2,):
        raise ModelError(f"max_tail must be (x, p), for P(Z > x) <= p, but is {max_tail}.")
    x, p = pair.tolist()
    chance = Rule("max_tail's p", p, 0 < p <= 1, "above 0 and at most 1")
    enforce(non_negative("max_tail's x", x), chance)
    return Limit("tail probability", MetricName("workload_sf", x), p)

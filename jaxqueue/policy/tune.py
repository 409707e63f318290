"""Tune any parameters of a model by gradient, from several starts."""

import functools
import warnings
from collections.abc import Mapping, Sequence

import jax
import numpy as np

from jaxqueue.errors import ModelError
from jaxqueue.exact.evaluate import evaluate
from jaxqueue.model.model import Model, checked
from jaxqueue.model.value import whole_number
from jaxqueue.policy.box import box_of, position_of, values_at
from jaxqueue.policy.minimise import Point, minimise, onto_bounds
from jaxqueue.policy.objective import MARGIN, Limits, Prices, value_and_gradient
from jaxqueue.policy.solution import Solution
from jaxqueue.progress import progress

# The test behind `converged`, and the tighter goal that the search works towards.
TOLERANCE, _GOAL = 1e-6, 1e-9
_DRAWS_FOR_EACH_START = 8
# Every start gets a short run, and the best of them a long one.
_SHORT_RUN, _LONG_RUN = 60, 2000
_ROUNDS, _MOST_PENALTY = 16, 1e9


def tune(
    model: Model,
    bounds: Mapping[str, tuple[float, float]],
    starts: int = 6,
    seed: int = 0,
    max_mean_workload: float | None = None,
    max_tail: Sequence[float] | None = None,
) -> Solution:
    """The parameters of least cost within bounds, by L-BFGS through `evaluate`.

    Args:
        model: one of the starts, and the source of every other parameter. It may be unstable.
        bounds: (low, high) by name. `"speeds"` and `"edges"` free all those of a `Steps`.
        starts: how many to run. Beside the model, they are the best of many random draws.
        seed: for those draws.
        max_mean_workload: asks for a mean workload of at most this.
        max_tail: (x, p) asks for P(Z > x) <= p.

    `converged` means that the constraints hold and that, to first order, moving any one parameter
    all the way to a bound would gain less than 1e-6 of the cost, with the constraints priced in.
    That is a local test: `optimal_policy` gives the cost that nothing beats. If no start meets the
    constraints, it warns, `feasible` is false, and `message` says how close it came.

    Example:
        >>> best = tune(model, {"alpha": (0.1, 3), "r1": (0.01, 100), "wake_threshold": (0, 20)})
        >>> print(f"{best.metrics.cost:.7f}", best.converged)
        5.5265246 True
    """
    search = _Search(checked(model), bounds, Limits.of(max_mean_workload, max_tail))
    starts, seed = whole_number("starts", starts, 1, 10_000), whole_number("seed", seed, 0)
    with jax.enable_x64(True), progress("Tuning", starts + 1) as advance:
        runs = []
        for unit in search.starts(starts, seed):
            runs.append(search.run(unit, search.unpriced, TOLERANCE, _SHORT_RUN))
            advance(1)
        path, prices = min(runs, key=lambda run: _rank(run[0][-1]))
        prices = prices._replace(penalty=min(prices.penalty, 1e3))
        rest, prices = search.run(path[-1].unit, prices, _GOAL, _LONG_RUN)
        end = onto_bounds(functools.partial(search.point, prices=prices), rest[-1])
    return search.solution([*path, *rest[1:-1], end], prices)


class _Search:
    def __init__(self, model: Model, bounds: Mapping, limits: Limits) -> None:
        self.model, self.box, self.limits = model, box_of(model, bounds), limits
        self.unpriced = Prices(np.zeros(len(limits.ceilings)), 10.0)
        self.evaluations = 0

    def point(self, unit: np.ndarray, prices: Prices) -> Point:
        """The objective, which is infinite unless the model is stable."""
        point = self._solve(unit, prices)
        return point if point.details.ok else point._replace(value=np.inf)

    def overload(self, unit: np.ndarray) -> Point:
        """The logarithm of the load, flat from the first stable model on."""
        point = self._solve(unit, self.unpriced)
        return point._replace(value=-1.0, gradient=0 * unit) if point.details.ok else point

    def _solve(self, unit: np.ndarray, prices: Prices) -> Point:
        self.evaluations += 1
        found = value_and_gradient(unit, self.model, self.box, self.limits, prices)
        (value, details), gradient = jax.device_get(found)
        if np.isfinite(value) and np.isfinite(gradient).all():
            return Point(unit, float(value), gradient, details)
        return Point(unit, np.inf, np.zeros_like(unit), details)

    def starts(self, count: int, seed: int) -> list[np.ndarray]:
        """Stable starts: the model's own values, and the best of the draws."""
        rng = np.random.default_rng(seed)
        own = self._stabilised(position_of(self.box, self.model))
        draws = [
            self._solve(np.concatenate([free.draw(rng) for free in self.box]), self.unpriced)
            for _ in range(_DRAWS_FOR_EACH_START * (count - bool(own.details.ok)))
        ]
        draws.sort(key=lambda point: (not point.details.ok, point.value))
        tried = [own, *(self._stabilised(point.unit) for point in draws[:count])]
        if stable := [point.unit for point in tried if point.details.ok]:
            return stable[:count]
        raise _nothing_stable(min(tried, key=lambda point: point.value))

    def _stabilised(self, unit: np.ndarray) -> Point:
        return minimise(self.overload, unit, _GOAL, _SHORT_RUN)[-1]

    def run(
        self, unit: np.ndarray, prices: Prices, goal: float, iterations: int
    ) -> tuple[list[Point], Prices]:
        """The method of multipliers. Without constraints it is one minimisation."""
        path: list[Point] = []
        before = np.inf
        for _ in range(_ROUNDS):
            path += minimise(functools.partial(self.point, prices=prices), unit, goal, iterations)
            unit, gap = path[-1].unit, _gap(path[-1], prices)
            settled = gap <= max(goal, MARGIN / 2)
            if settled or prices.penalty >= _MOST_PENALTY:
                break
            penalty = prices.penalty * (10 if gap > before / 10 else 1)
            prices, before = Prices(prices.after(path[-1].details.excess), penalty), gap
        return path, prices

    def solution(self, path: list[Point], prices: Prices) -> Solution:
        end, values = path[-1], values_at(self.box, path[-1].unit)
        model = self.model.replace(
            **{f.name: np.clip(values[f.name], f.low, f.high) for f in self.box}
        )
        unmet = [
            f"the {name} came down to {ceiling * np.exp(excess):.6g}, not {ceiling:.6g}"
            for (name, ceiling), excess in zip(
                self.limits.ceilings.items(), end.details.excess, strict=True
            )
            if excess > 0
        ]
        converged = not unmet and max(end.promise, _gap(end, prices)) <= TOLERANCE
        if unmet:
            message = f"The constraints cannot be met within the bounds: {' and '.join(unmet)}."
            warnings.warn(message, stacklevel=3)
        elif converged:
            message = "No small change of the parameters lowers the cost."
        else:
            message = f"The search stopped where the cost's relative slope is {end.promise:.1e}."
        history = np.array([point.details.cost for point in path])
        return Solution(
            model, evaluate(model), converged, not unmet, message, history, self.evaluations
        )


def _gap(point: Point, prices: Prices) -> float:
    """How far the constraints are from being met, and from being tight where they have a price."""
    moved = prices.after(point.details.excess) - prices.multipliers
    return float(np.max(np.abs(moved), initial=0.0)) / prices.penalty


def _rank(point: Point) -> tuple[float, float]:
    """Those that meet the constraints first, and of them the cheapest."""
    return max(np.max(point.details.excess, initial=0.0), 1e-4), point.details.cost


def _nothing_stable(best: Point) -> ModelError:
    if best.value == np.inf:
        return ModelError("No model within the bounds was found to be well formed. Narrow them.")
    load, top = best.details.load, best.details.top_speed
    return ModelError(
        f"No stable model was found within the bounds. At best, work arrives at {load:.6g} per "
        f"unit of time and the top speed is {top:.6g}. Allow a top speed above {load:.6g}."
    )

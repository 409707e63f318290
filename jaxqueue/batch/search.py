"""The best of many choices at each point of a grid, in memory that does not grow with them."""

import functools
import math
import reprlib
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxqueue.batch import line
from jaxqueue.batch.ends.cluster import SHARE_CURVES, Share, require_client, run_on_cluster
from jaxqueue.batch.ends.winners import Best, Question, Winners
from jaxqueue.batch.kernels.choice import kernel_for
from jaxqueue.batch.labels import labelled
from jaxqueue.batch.plan import Plan, require_size
from jaxqueue.batch.regions import Region, box_within, regions
from jaxqueue.batch.summary import Limits, edges_among
from jaxqueue.batch.sweep import in_memory
from jaxqueue.errors import ModelError
from jaxqueue.model.limits import AXIS_PREFIX, checked_limits, limit_axes, limited_metric
from jaxqueue.model.metric_names import parse_metric
from jaxqueue.model.metrics import METRIC_NAMES, Status
from jaxqueue.model.model import Model, checked
from jaxqueue.progress import progress

if TYPE_CHECKING:
    import xarray as xr

# A share of a cluster's work is at most about a minute's pricing on one core.
_SHARE_CONFIGURATIONS = 2**35

# Its parameters, and its metrics with the status.
Configuration = tuple[dict[str, Any], dict[str, Any]]


def search(
    model: Model,
    choices: Mapping[str, Any],
    grid: Mapping[str, Any] | None = None,
    *,
    objective: str | None = None,
    limits: Limits | None = None,
    client: Any = None,
) -> "xr.Dataset":
    """The best of every combination of the choices, at each point of the grid.

    It solves what a sweep of both would, but keeps only the winners. Of equal configurations, the
    first wins.

    Args:
        model: gives every parameter that is in neither the choices nor the grid.
        choices: values to choose among, for any names that `Model.replace` takes.
        grid: as in `sweep`. Each name becomes a dimension. A key such as "max_mean_workload" is an
            axis of upper limits on that metric.
        objective: the name of the metric to minimise, by default "cost".
        limits: the most that each metric may be, or a pair of its least and its most.
        client: a `dask.distributed.Client` whose workers do the work.

    Returns:
        The best value of each choice, the metrics there, and `feasible`. Where no configuration is
        OK and within the limits, `feasible` is false and the numbers are NaN.

    Example:
        >>> found = search(model, {"wake_threshold": range(21)}, {"r1": [0.1, 1, 10]})
        >>> found.wake_threshold.values
        array([4., 4., 1.])
    """
    grid = {} if grid is None else grid
    _check_names(checked(model), choices, grid)
    goal = "cost" if objective is None else objective
    found = Search(model, choices, grid, goal, limits, METRIC_NAMES)
    found.run(client)
    result = found.dataset()
    return result if objective is None else result.assign(objective=result[objective])


def _check_names(model: Model, choices: Any, grid: Any) -> None:
    if not isinstance(choices, Mapping) or not choices:
        raise ModelError(
            "choices must map at least one name to a list of values, such as "
            f'{{"wake_threshold": [0, 2, 4]}}, but is {reprlib.repr(choices)}.'
        )
    if not isinstance(grid, Mapping):
        raise ModelError("grid must map parameter names to lists of values.")
    for name in choices:
        if name in grid:
            raise ModelError(f"{name} is in both the choices and the grid. Keep one.")
        if limited_metric(model, name):
            raise ModelError(f"{name} is an axis of limits, which belongs in the grid.")
    if taken := {"feasible", "objective"} & {*choices, *grid}:
        raise ModelError(f"{taken.pop()} is a name in the result. Rename the curve's field.")


class Search:
    """A search, checked before any work. `points` are one more dimension of the choices."""

    def __init__(
        self,
        model: Model,
        choices: Mapping[str, Any],
        grid: Mapping[str, Any],
        objective: str,
        limits: Limits | None,
        metrics: Any,
        *,
        points: Mapping[str, Any] | None = None,
        trace: Any = None,
        counts: bool = False,
    ) -> None:
        parse_metric(objective)
        limits = checked_limits(limits)
        axes = limit_axes(model, grid)
        limited = [*limits, *(key.removeprefix(AXIS_PREFIX) for key in axes)]
        for name in limited:
            parse_metric(name)
        parameters = {name: values for name, values in grid.items() if name not in axes}
        plan = Plan.of(model, parameters | dict(choices), points, [*metrics, objective, *limited])
        require_size(plan.sizes | {key: len(values) for key, values in axes.items()})
        if plan.thresholds and plan.thresholds.dim in {a.dim for a in plan.having("weight")}:
            # Points that pair thresholds with weights are no product of the two.
            plan = plan.with_own_thresholds()
        self.plan, self.kernel = kernel_for(plan, trace)
        self.dims = list(grid)
        self.choices = {dim: size for dim, size in plan.sizes.items() if dim not in grid}
        lengths = list(self.choices.values())
        strides = {dim: math.prod(lengths[i + 1 :]) for i, dim in enumerate(self.choices)}
        self.question = Question(objective, limits, axes, strides, counts=counts)
        self._winners = Winners(self.plan, self.question)

    def run(self, client: Any = None) -> None:
        if client is not None:
            require_client(client)
        with progress("Searching", self._winners.configurations) as advance:
            if client is None:
                line.run(self.plan, self.kernel, self._winners, advance)
            else:
                again = "Run the search again."
                run_on_cluster(
                    client, self.plan, self.kernel, self._shares, self._receive, advance, again
                )

    def _shares(self, least: int) -> Iterator[Share]:
        """Boxes that hold whole curves if they can, so that no pass is made twice."""
        plan = self.plan
        others = {dim: size for dim, size in plan.sizes.items() if dim not in plan.curve_sizes}
        for_a_curve = plan.size // plan.curve_count
        most = min(plan.size // least, SHARE_CURVES * for_a_curve, _SHARE_CONFIGURATIONS)
        box = box_within(others | dict(reversed(plan.curve_sizes.items())), most)
        for region in regions(plan.shape, [box[dim] for dim in plan.sizes]):
            yield Share(region, functools.partial(_winners_for, self.question.within(plan, region)))

    def _receive(self, box: Region, rivals: Best) -> None:
        spans = dict(zip(self.plan.sizes, box, strict=True))
        index = tuple(spans.get(dim, slice(None)) for dim in self._winners.sizes)
        self._winners.best.take(index, rivals)

    @property
    def counts(self) -> tuple[dict[Status, int], int]:
        """The configurations of each status, and those that are within the limits."""
        *others, allowed = map(int, self._winners.best.tally)
        others[Status.OK] += allowed
        copies = self._winners.configurations // self.plan.size
        return {status: others[status] // copies for status in Status}, allowed

    def found(self) -> tuple[np.ndarray, dict[str, np.ndarray], dict[str, np.ndarray]]:
        """By the grid's dimensions: `feasible`, each choice's best position, and the metrics."""
        best = self._winners.best
        order = [list(self._winners.sizes).index(dim) for dim in self.dims]
        feasible = np.transpose(best.least < np.inf, order)
        ranks = np.where(feasible, np.transpose(best.rank, order), 0)
        strides = self.question.strides
        positions = {dim: ranks // strides[dim] % size for dim, size in self.choices.items()}
        metrics = {
            name: np.where(feasible, np.transpose(best.metrics[..., i], order), np.nan)
            for i, name in enumerate(self._winners.names)
        }
        return feasible, positions, metrics

    def winners(self) -> Iterator[tuple[dict[str, float], Configuration | None]]:
        """For a grid that has only limits: each point's limits, and its winner if it has one."""
        feasible, positions, metrics = self.found()
        axes = self.question.limit_axes
        for at in np.ndindex(feasible.shape):
            limits = {key: float(axes[key][i]) for key, i in zip(self.dims, at, strict=True)}
            parameters = self.plan.parameters_at(int(places[at]) for places in positions.values())
            own = {name: float(values[at]) for name, values in metrics.items()}
            yield limits, (parameters, own | {"status": Status.OK}) if feasible[at] else None

    def edges(self) -> dict[str, str]:
        """With no grid: the choices on whose edge the winner lies. It solves the neighbours."""
        feasible, positions, _ = self.found()
        if not feasible:
            return {}
        best = {dim: int(position) for dim, position in positions.items()}

        def objective_at(dim: str, some: list[int]) -> np.ndarray:
            part = self.plan.part(some if own == dim else [at] for own, at in best.items())
            return in_memory(part, self.kernel)[self.question.objective].ravel()

        axes = {axis.dim: axis.values for axis in self.plan.axes if axis.dim == axis.name}
        return edges_among(axes, best, objective_at)

    def last(self) -> Configuration:
        """The last configuration of all, which is solved again."""
        part = self.plan.part([-1] for _ in self.plan.sizes)
        metrics = {name: values.item() for name, values in in_memory(part, self.kernel).items()}
        parameters = part.parameters_at(0 for _ in part.sizes)
        return parameters, metrics | {"status": Status(metrics["status"])}

    def dataset(self) -> "xr.Dataset":
        feasible, positions, metrics = self.found()
        variables: dict[str, Any] = {}
        for axis in self.plan.axes:
            if axis.dim in self.choices:
                values = axis.labels.take(positions[axis.dim].ravel(), 0)
                values = values.reshape(feasible.shape + values.shape[1:])
                mask = feasible.reshape(feasible.shape + (1,) * (axis.values.ndim - 1))
                own = {"edges": ["edge"], "speeds": ["step"]}.get(axis.name, [])
                inner = own if len(own) == len(axis.inner_dims) else axis.inner_dims
                variables[axis.name] = [*self.dims, *inner], np.where(mask, values, np.nan)
        variables |= {
            name: (self.dims, v) for name, v in (metrics | {"feasible": feasible}).items()
        }
        about = self.kernel.about | {"kind": "search", "objective": self.question.objective}
        grid = self.plan.along(self.dims)
        return labelled(grid, about, {}).assign_coords(self.question.limit_axes).assign(variables)


def _winners_for(question: Question, part: Plan) -> tuple[Winners, Best]:
    winners = Winners(part, question)
    return winners, winners.best

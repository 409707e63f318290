"""Tune a model at every point of a grid, as one batch."""

import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from jaxqueue.batch.labels import labelled
from jaxqueue.batch.plan import Axis, Plan
from jaxqueue.errors import ModelError
from jaxqueue.model.limits import AXIS_PREFIX, limit_axes
from jaxqueue.model.metrics import Metrics
from jaxqueue.model.model import Model, checked, refuse_beside_table
from jaxqueue.model.value import Rule, enforce, whole_number
from jaxqueue.progress import progress
from jaxqueue.tuning.search.ahead import meanwhile
from jaxqueue.tuning.search.bounds import Bounds, read_bounds
from jaxqueue.tuning.search.goal import Goal, Limits, Objective
from jaxqueue.tuning.search.guesses import guesses
from jaxqueue.tuning.search.neighbours import never_rising, search_grid
from jaxqueue.tuning.search.problem import Problem, is_solved
from jaxqueue.tuning.search.runs import Runs
from jaxqueue.tuning.search.search import Search
from jaxqueue.tuning.search.verdict import Report, without_room
from jaxqueue.tuning.tune import check_optimizer, refuse_traced

if TYPE_CHECKING:
    from optax import GradientTransformation

MAX_POINTS = 100_000
RESULTS = (*Metrics._fields, "objective", "converged", "feasible")

Columns = dict[str, np.ndarray]


def tune_grid(
    model: Model,
    bounds: Mapping[str, Any],
    grid: Mapping[str, Any],
    *,
    starts: int = 6,
    seed: int = 0,
    max_mean_workload: float | None = None,
    max_tail: Sequence[float] | None = None,
    objective: Objective = None,
    limits: Limits = None,
    optimizer: "GradientTransformation | None" = None,
) -> xr.Dataset:
    """`tune` at every combination of the grid's values, in a fraction of the time of a loop.

    Args:
        grid: as in `sweep`, values for what is not tuned: numbers such as `holding` or `job_scv`,
            or whole parts such as `jobs`. A key such as `"max_mean_response_time"` gives upper
            limits on that metric. Each becomes a dimension. The other arguments are those of
            `tune`.

    Returns:
        The tuned parameters, the metrics, `converged` and `feasible`, and `objective` if one was
        given. Where no model is stable the parameters are NaN. If any point is not feasible, it
        warns.

    Example:
        >>> found = tune_grid(model, {"wake_threshold": (0, 20)}, {"switching": [10, 30, 100]})
        >>> found.wake_threshold.values.round(1)
        array([2. , 3.7, 6.8])
    """
    refuse_traced(model, bounds, grid, max_mean_workload, max_tail, limits)
    check_optimizer(optimizer)
    plan, ceilings = _plan(checked(model), grid)
    goal = Goal.of(objective, limits, max_mean_workload, max_tail)
    starts = whole_number("starts", starts, 1, 10_000)
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    # The points of one batch share the values that set the shapes of arrays.
    outer, inner = plan.having("structure"), plan.having("curve", "threshold", "weight")
    chosen = itertools.product(*(axis.values.tolist() for axis in outer))
    middles = [_middle(plan.model, dict(zip(_names(outer), c, strict=True)), inner) for c in chosen]
    ends, notes = zip(*(_read_bounds(middle, bounds, plan) for middle in middles), strict=True)
    lines = {axis.name: axis.values for axis in inner} | ceilings
    shape = tuple(map(len, lines.values())) or (1,)
    places = zip(lines.items(), np.indices(shape), strict=False)
    cases = {name: values[place.ravel()] for (name, values), place in places}
    for key in ceilings:
        goal = goal.with_limit(key.removeprefix(AXIS_PREFIX), cases.pop(key))
    orders = {[*lines].index(key): np.argsort(values) for key, values in ceilings.items()}
    parts = []
    remarks = list(itertools.chain(*notes))
    with progress("Tuning", len(middles)) as advance:
        for middle, own in zip(middles, ends, strict=True):
            problem = Problem(middle, own, goal, cases)
            with meanwhile(problem.compile_slopes):
                search = Search.of(problem, rng, starts, optimizer)
                best = search_grid(search, shape, guesses(problem.box), advance)
                best = never_rising(problem, best, shape, orders)
            report = Report.of(problem, best)
            parts.append(_columns(problem, best, report))
            remarks += without_room(problem, best) + report.notes
    sizes = plan.sizes | {key: len(values) for key, values in ceilings.items()}
    coords: dict = dict(labelled(plan, {}, {}).coords) | ceilings
    found = _dataset({key: sizes[key] for key in grid}, [*_names(outer), *lines], parts, coords)
    if missed := int((~found.feasible).sum()):
        remarks.append(
            f"At {missed:,} of {found.feasible.size:,} points, no model within the bounds is "
            "stable and meets the constraints. The variable feasible marks the others."
        )
    for remark in dict.fromkeys(remarks):
        warnings.warn(remark, stacklevel=2)
    found.attrs |= {"objective": objective} if isinstance(objective, str) else {}
    return found.drop_vars("objective") if objective is None else found


def _names(axes: list[Axis]) -> list[str]:
    return [axis.name for axis in axes]


def _plan(model: Model, grid: Any) -> tuple[Plan, Columns]:
    """The axes of parameters, and those of limits."""
    if not isinstance(grid, Mapping) or not grid:
        raise ModelError('grid must map names to lists of values, such as {"holding": [0.1, 1]}.')
    for name, values in grid.items():
        if np.isscalar(values):
            raise ModelError(f"{name} must be a list with at least one number, but is {values!r}.")
    ceilings = limit_axes(model, grid)
    enforce(*(Rule(key, values, values > 0, "positive") for key, values in ceilings.items()))
    others = {name: values for name, values in grid.items() if name not in ceilings}
    plan = Plan.of(model, others, None, None) if others else Plan(model, (), ())
    if (size := plan.size * math.prod(map(len, ceilings.values()))) > MAX_POINTS:
        raise ModelError(f"The grid has {size:,} points, but the limit is {MAX_POINTS:,}.")
    return plan, ceilings


def _middle(model: Model, structure: dict[str, Any], axes: list[Axis]) -> Model:
    """The model in the middle of these axes, which sets the scales on which the search draws."""
    ordered = {a.name: np.sort(a.values) if a.values.ndim == 1 else a.values for a in axes}
    middle = model.replace(**structure, **{n: v[len(v) // 2] for n, v in ordered.items()})
    refuse_beside_table(model.replace(**structure) if "costs" in structure else model, ordered)
    # A value that a parameter cannot take raises here, by name.
    for end in (0, -1):
        middle.replace(**{name: values[end] for name, values in ordered.items()})
    return middle


def _read_bounds(model: Model, bounds: Any, plan: Plan) -> tuple[dict[str, Bounds], list[str]]:
    ends, notes = read_bounds(model, bounds)
    if both := plan.sizes.keys() & ends.keys():
        raise ModelError(f"{both.pop()} is in both the bounds and the grid. Keep one.")
    if taken := {*plan.sizes, *ends} & set(RESULTS):
        raise ModelError(f"{taken.pop()} is a name in the result. Rename the curve's field.")
    return ends, notes


def _columns(problem: Problem, best: Runs, report: Report) -> Columns:
    tuned = problem.box.values(np.where(is_solved(best.scores)[:, None], best.position, np.nan))
    converged = best.feasible & best.settled & report.agrees
    results = *report.metrics, report.objective, converged, best.feasible
    return tuned | dict(zip(RESULTS, map(np.asarray, results), strict=True))


def _dataset(
    sizes: dict[str, int], dims: list[str], parts: list[Columns], coords: dict
) -> xr.Dataset:
    """The parts run over `dims`. Where their curves differ in length, the shorter end in NaN."""
    variables = {}
    for name in parts[0]:
        arrays = [part[name] for part in parts]
        _, *shape = widest = np.max([array.shape for array in arrays], axis=0)
        if any(array.size < math.prod(widest) for array in arrays):
            arrays = [_padded(array, widest) for array in arrays]
        inner = {"edges": ["edge"], "speeds": ["step"]}.get(name, [])[: len(shape)]
        inner = inner or [f"{name}_index{i or ''}" for i in range(len(shape))]
        values = np.reshape(arrays, [*(sizes[dim] for dim in dims), *shape])
        variables[name] = xr.Variable([*dims, *inner], values).transpose(*sizes, ...)
    return xr.Dataset(variables, coords, {"kind": "tuned_grid"})


def _padded(array: np.ndarray, shape: np.ndarray) -> np.ndarray:
    return np.pad(array, np.outer(shape - array.shape, [0, 1]), constant_values=np.nan)

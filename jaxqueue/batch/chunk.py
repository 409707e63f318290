"""One chunk of a sweep: a pass for each curve, then its thresholds, then its cost weights."""

import math
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from typing import Any

import numpy as np

from jaxqueue.batch.plan import Plan
from jaxqueue.batch.runner import batch_for, run
from jaxqueue.batch.threads import in_threads
from jaxqueue.errors import ModelError
from jaxqueue.model.costs import WEIGHTS
from jaxqueue.model.metrics import Averages, Status, priced
from jaxqueue.model.model import Model
from jaxqueue.model.value import non_negative


def compute_all(
    plans: Iterable[Plan], advance: Callable[[float], None]
) -> Generator[dict[str, np.ndarray], None, None]:
    """`compute` for each plan. Two run at once, so no core waits while one is priced."""
    unwanted = threading.Event()

    def after_batch(amount: float) -> None:
        if unwanted.is_set():
            raise CancelledError
        advance(amount)

    return in_threads(lambda plan: compute(plan, after_batch), plans, 2, unwanted.set)


def compute(plan: Plan, advance: Callable[[float], None] = lambda _: None) -> dict[str, np.ndarray]:
    """Each of the plan's variables, in the plan's shape."""
    shared = plan.shared_thresholds
    dims = plan.curve_dims + ([shared.dim] if shared else [])
    averages, weights = _by_curve(plan, advance)
    averages = Averages(*(_placed(plan, values, dims) for values in averages[:8]))
    weights = {name: _placed(plan, values, plan.curve_dims) for name, values in weights.items()}
    status = averages.status
    for axis in plan.having("weight"):
        values = weights[axis.name] = _placed(plan, axis.values, [axis.dim])
        status = np.where(non_negative(axis.name, values).holds, status, np.int8(Status.INVALID))
    with np.errstate(all="ignore"):
        metrics = priced(averages._replace(status=status), weights)
    return {name: np.broadcast_to(getattr(metrics, name), plan.shape) for name in plan.variables}


def _by_curve(plan: Plan, advance: Callable[[float], None]) -> tuple[Averages, dict[str, Any]]:
    """Averages by curve and threshold, and the weights of each curve's model."""
    shape = [plan.sizes[dim] for dim in plan.curve_dims]
    count = math.prod(shape)
    index = dict(zip(plan.curve_dims, np.indices(shape).reshape(len(shape), count), strict=True))
    shared = plan.shared_thresholds
    thresholds, width = (shared.values, len(shared.values)) if shared else (None, 1)
    varying = [axis for axis in plan.having("curve", "threshold") if axis is not shared]
    # In memory as in the result, so that copying them there need not transpose them.
    order: Any = "F" if shared and shared.dim == next(iter(plan.sizes)) else "C"
    # A curve that no model below claims stays invalid.
    averages = Averages(
        *[np.zeros((count, width), float, order) for _ in range(7)],
        np.full((count, width), Status.INVALID, np.int8, order),
    )
    weights = {name: np.zeros(count) for name in WEIGHTS}
    for model, members in _structures(plan, index, count):

        def keep(rows: slice, columns: slice, found: Averages, members: Any = members) -> None:
            curves = rows if len(members) == count else members[rows]
            for result, values in zip(averages[:8], found[:8], strict=True):
                result[curves, columns] = values
            advance(found.status.size * plan.size / (count * width))

        rows = {axis.name: axis.values[index[axis.dim][members]] for axis in varying}
        batch = batch_for(*plan.shapes_of(model), set(rows), len(members), width if shared else 0)
        run(model, rows, thresholds, batch, keep)
        for name, weight in model.costs.weights.items():
            weights[name][members] = weight
    return averages, weights


def _structures(plan: Plan, index: dict, count: int) -> Iterator[tuple[Model, np.ndarray]]:
    """Each well-formed model that needs a program of its own, with the curves that use it."""
    axes = plan.having("structure")
    # What other axes set must not count against the model: a far threshold, or a power table.
    neutral: dict[str, Any] = {a.name: 0.0 for a in plan.having("threshold", "weight")}
    groups: dict[tuple, list[int] | range] = {} if axes else {(): range(count)}
    for curve in range(count if axes else 0):
        key = tuple(_key(axis.values[index[axis.dim][curve]]) for axis in axes)
        groups.setdefault(key, []).append(curve)  # type: ignore[union-attr]
    for members in groups.values():
        chosen = {axis.name: axis.values.item(index[axis.dim][members[0]]) for axis in axes}
        try:
            model = plan.model.replace(**chosen, **neutral)
        except ModelError:
            continue
        yield model, np.asarray(members)


def _key(value: Any) -> Any:
    return value if isinstance(value, np.generic) else id(value)


def _placed(plan: Plan, values: np.ndarray, dims: list[str]) -> np.ndarray:
    """Values that run over `dims`, arranged to broadcast against the plan's shape."""
    order = dims + [dim for dim in plan.sizes if dim not in dims]
    shape = [plan.sizes[dim] if dim in dims else 1 for dim in order]
    return values.reshape(shape).transpose([order.index(dim) for dim in plan.sizes])

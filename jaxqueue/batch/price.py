"""From what the kernel found to the result's variables, under every cost weight.

The same code runs on the device, and in NumPy for a sweep that is too small to repay a program.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxqueue.batch.compute import Computed, on_device
from jaxqueue.batch.kernels.calls import filled, on_one_core
from jaxqueue.batch.kernels.kernel import Columns, Found
from jaxqueue.batch.plan import CURVES, Axis, Plan
from jaxqueue.batch.regions import box_within, boxes
from jaxqueue.model.costs import WEIGHTS, PowerTable
from jaxqueue.model.metrics import Averages, Status, priced
from jaxqueue.model.value import non_negative
from jaxqueue.numerics.precision import is_traced, namespace

# A sweep of this many configurations is priced on the device.
_MANY_CONFIGURATIONS = 2**16
# Pieces of this many configurations stay within a core's cache, or keep a GPU busy.
_CPU_PIECE = 2**18
_GPU_PIECE = 2**22
# Beside the weights along an axis of whole `costs`: true where those leave `waking` to be `idle`.
_WAKES_AT_IDLE = "<wakes at idle>"


def variables(found: Found, weights: Mapping[str, Any]) -> Columns:
    """Every variable of a result, for arrays that broadcast together."""
    xp = namespace(found, weights)
    weights = dict(weights)
    if (at_idle := weights.pop(_WAKES_AT_IDLE, None)) is not None:
        weights["waking"] = xp.where(at_idle, weights["idle"], weights["waking"])
    valid = functools.reduce(operator.and_, (non_negative(*w).holds for w in weights.items()))
    others: dict[str, Any] = dict(found)
    if is_traced(valid) or not np.all(valid):
        others["status"] = xp.where(valid, found["status"], np.int8(Status.INVALID))
    averages = Averages._make(others.pop(name, None) for name in Averages._fields)
    with np.errstate(all="ignore"):
        metrics = priced(averages, weights)
        # A replay may deal its jobs to several servers. Cost and power are then their totals.
        if (servers := others.pop("servers", None)) is not None:
            totals = {name: servers * getattr(metrics, name) for name in ("cost", "mean_power")}
            metrics = metrics._replace(**totals)
    is_ok = metrics.status == Status.OK.value
    return {name: xp.where(is_ok, v, np.nan) for name, v in others.items()} | metrics._asdict()


def weight_axes(plan: Plan) -> dict[str, Axis]:
    """The weights that vary. Whole `costs` and power tables bring their own along."""
    axes = {}
    for axis in sorted(plan.having("structure"), key=lambda axis: axis.name != "costs"):
        if axis.name == "costs":
            for name in WEIGHTS:
                values = [costs.weights.get(name, 0.0) for costs in axis.values]
                axes[name] = Axis(name, axis.dim, "weight", np.array(values))
            unset = np.array([costs.waking is None for costs in axis.values])
            axes[_WAKES_AT_IDLE] = Axis(_WAKES_AT_IDLE, axis.dim, "weight", unset)
        elif axis.name == "active":
            values = [1.0 if isinstance(value, PowerTable) else value for value in axis.values]
            axes["active"] = Axis("active", axis.dim, "weight", np.array(values, float))
    own = {axis.name.removeprefix("costs."): axis for axis in plan.having("weight")}
    if "waking" in own:
        axes.pop(_WAKES_AT_IDLE, None)
    return axes | own


def pricing_device(configurations: int, found: Found) -> Any:
    """The device that holds these results, or None if they are better priced in NumPy."""
    status = found["status"]
    is_worthwhile = isinstance(status, jax.Array) and configurations >= _MANY_CONFIGURATIONS
    return status.device if is_worthwhile else None


def run_on(device: Any, program: Any, found: Found, *arguments: Any, **static: Any) -> Any:
    """A program's result in NumPy. With no device, its function runs on NumPy's arrays."""
    if device is None:
        return program.function({n: np.asarray(v) for n, v in found.items()}, *arguments, **static)
    with on_device(device):
        return jax.tree.map(np.asarray, program(found, *arguments, **static))


def piece_size(device: Any) -> int:
    return _CPU_PIECE if device is None or device.platform == "cpu" else _GPU_PIECE


class Piece(NamedTuple):
    """Some of a call's curves, at its thresholds and at some of the cost weights."""

    spans: dict[str, slice]  # along each folded dimension; for `CURVES`, among the call's rows
    values: Callable[[], dict[str, np.ndarray]]  # each variable, to be broadcast to those spans


class Pricer:
    """Prices the pieces of regions that are at most `lengths` long in each folded dimension."""

    def __init__(self, plan: Plan, lengths: dict[str, int]) -> None:
        self._plan = plan
        self._lengths = lengths
        self._dims = plan.folded_dims
        self._band_dim = plan.thresholds.dim if plan.thresholds else None
        self._axes = weight_axes(plan)
        self._fixed = {n: np.float64(w) for n, w in plan.model.costs.weights.items()}
        self._size = plan.size
        self._layout = tuple(
            "curves" if dim == CURVES else "thresholds" if dim == self._band_dim else "weights"
            for dim in self._dims
        )

    def pieces(self, computed: Computed, spans: dict[str, slice]) -> Iterator[Piece]:
        """A call is cut only if its cost weights make it large. One program serves its pieces."""
        device = pricing_device(self._size, computed.found)
        thresholds, rows = computed.found["status"].shape
        lengths = self._lengths | {CURVES: min(rows, self._lengths[CURVES])}
        whole = {}
        if self._band_dim:
            whole = {self._band_dim: min(thresholds, lengths[self._band_dim])}
            spans = spans | {self._band_dim: computed.band}
        room = piece_size(device) // whole.get(self._band_dim or "", 1)
        box = box_within({d: lengths[d] for d in reversed(self._dims) if d not in whole}, room)
        box |= whole
        for piece in boxes({dim: spans[dim] for dim in self._dims}, box):
            yield Piece(piece, functools.partial(self._values, computed, piece, box, device))

    def _values(
        self, computed: Computed, spans: dict[str, slice], box: dict[str, int], device: Any
    ) -> dict[str, np.ndarray]:
        kept = {dim: slice(span.stop - span.start) for dim, span in spans.items()}
        if device is None:
            box = {dim: span.stop for dim, span in kept.items()}
        # A box that would pass the call's last row starts earlier.
        first = min(spans[CURVES].start, computed.found["status"].shape[1] - box[CURVES])
        kept[CURVES] = slice(spans[CURVES].start - first, spans[CURVES].stop - first)
        weights: dict[str, Any] = dict(self._fixed)
        for name, axis in self._axes.items():
            dim = axis.dim if axis.dim in spans else CURVES
            if dim == CURVES:
                curves = computed.curves[first : first + box[CURVES]]
                values = axis.values[self._plan.positions(axis.dim, curves)]
            else:
                values = axis.values[spans[dim]]
            shape = [box[dim] if own == dim else 1 for own in self._dims]
            weights[name] = filled(values, box[dim]).reshape(shape)
        found = run_on(
            device,
            _laid_out,
            computed.found,
            weights,
            np.int32(first),
            shape=(box.get(self._band_dim or "", 1), box[CURVES]),
            layout=self._layout,
            names=self._plan.variables,
        )
        return {name: _cut(values, kept.values()) for name, values in found.items()}


def _cut(values: np.ndarray, spans: Iterable[slice]) -> np.ndarray:
    """An axis of length one is left to be broadcast."""
    return values[*(s if n > 1 else slice(1) for s, n in zip(spans, values.shape, strict=True))]


@on_one_core
def _laid_out(
    found: Found,
    weights: Columns,
    first: Any,
    *,
    shape: tuple[int, int],
    layout: tuple[str, ...],
    names: tuple[str, ...],
) -> Columns:
    """These variables for some thresholds and rows, with the result's folded dimensions."""
    thresholds, rows = shape
    lengths = [{"thresholds": thresholds, "curves": rows}.get(kind, 1) for kind in layout]
    is_transposed = "thresholds" in layout[layout.index("curves") :]

    def placed(values: Any) -> Any:
        if is_traced(values):
            values = lax.dynamic_slice(values, (np.int32(0), first), shape)
        else:
            values = values[:thresholds, first : first + rows]
        return (values.T if is_transposed else values).reshape(lengths)

    every = variables({name: placed(values) for name, values in found.items()}, weights)
    return {name: every[name] for name in names}

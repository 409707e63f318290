"""The end that keeps only the best of the choices at each point of a grid.

The plan has the grid's axes first, so the curves of one point of the grid come one after another.
A choice's *rank* is its place among all the choices, and of equal choices the lowest rank wins.
Like pricing, the reduction runs on the device, or in NumPy for a small search.
"""

import functools
import math
import threading
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jaxqueue.batch.compute import Computed
from jaxqueue.batch.ends.memory import every_tile, require_memory
from jaxqueue.batch.kernels.calls import filled, on_one_core
from jaxqueue.batch.kernels.kernel import Columns, Found
from jaxqueue.batch.line import Job
from jaxqueue.batch.plan import Plan
from jaxqueue.batch.price import piece_size, pricing_device, run_on, variables, weight_axes
from jaxqueue.batch.regions import Region, box_within, boxes
from jaxqueue.batch.summary import allowed_within
from jaxqueue.model.limits import AXIS_PREFIX, Limit, ends
from jaxqueue.model.metrics import Status
from jaxqueue.numerics.control import scan
from jaxqueue.numerics.precision import Numbers, namespace

_NO_RANK = np.iinfo(np.int64).max
# A piece's running minima are read again for each threshold, so they take less of the cache.
_REREAD = 8
# In a tally, the configurations that are within the limits are counted after the statuses.
_ALLOWED = len(Status)


class Question(NamedTuple):
    objective: str
    limits: dict[str, Limit]
    limit_axes: dict[str, np.ndarray]  # by their keys, "max_" + metric
    strides: dict[str, int]  # what a step along each dimension of the choices adds to the rank
    first_rank: int = 0
    counts: bool = False  # whether to count the configurations of each status

    def within(self, plan: Plan, box: Region) -> "Question":
        """For the part of the plan that fills a box."""
        spans = dict(zip(plan.sizes, box, strict=True))
        first_rank = sum(spans[dim].start * stride for dim, stride in self.strides.items())
        return self._replace(first_rank=first_rank)


class Best(NamedTuple):
    """The winners so far. Where there is none, `least` is infinite and the rest means nothing."""

    least: Numbers
    rank: Numbers
    metrics: Numbers  # with one more axis, the last, over the plan's metrics
    tally: Any  # for all points together, if it was asked for

    def take(self, index: tuple, rivals: "Best") -> None:
        """Keep the better of these and the rivals, which stand at `index`."""
        least = self.least[index]
        rank = self.rank[index]
        wins = (rivals.least < least) | ((rivals.least == least) & (rivals.rank < rank))
        self.least[index] = np.where(wins, rivals.least, least)
        self.rank[index] = np.where(wins, rivals.rank, rank)
        self.metrics[index] = np.where(wins[..., None], rivals.metrics, self.metrics[index])
        self.tally[:] += rivals.tally

    def reshaped(self, shape: Iterable[int]) -> "Best":
        """A view."""
        lengths = tuple(shape)
        metrics = self.metrics.reshape(*lengths, self.metrics.shape[-1])
        return Best(self.least.reshape(lengths), self.rank.reshape(lengths), metrics, self.tally)


class Winners:
    """`best` has the dimensions `sizes`: the grid's, in an order of its own, and its limits'."""

    def __init__(self, plan: Plan, question: Question) -> None:
        self.tiles = every_tile(plan)
        self.names = tuple(name for name in plan.variables if name != "status")
        self._plan = plan
        self._question = question
        self._axes = weight_axes(plan)
        self._lock = threading.Lock()
        band = {plan.thresholds.dim: len(plan.thresholds.values)} if plan.thresholds else {}
        weights = {d: n for d, n in plan.sizes.items() if d not in band | plan.curve_sizes}
        limits = {key: len(values) for key, values in question.limit_axes.items()}
        grid_band, self._band_choices = self._split(band)
        grid_curves, self._curve_choices = self._split(plan.curve_sizes)
        grid_weights, self._weight_choices = self._split(weights)
        # A *setting* is one combination of the grid's weights and limits.
        self._settings = grid_weights | limits
        self.sizes = self._settings | grid_band | grid_curves
        self.configurations = plan.size * math.prod(limits.values())

        shape = [math.prod(sizes.values()) for sizes in (self._settings, grid_band, grid_curves)]
        each = 8 * (len(self.names) + len(question.strides) + 2)
        require_memory(math.prod(shape), 2 * each, "Use a smaller grid.")
        self._folded = Best(
            np.full(shape, np.inf),
            np.full(shape, _NO_RANK),
            np.full((*shape, len(self.names)), np.nan),
            np.zeros(_ALLOWED + 1, int),
        )
        self.best = self._folded.reshaped(self.sizes.values())

    def _split(self, sizes: dict[str, int]) -> tuple[dict[str, int], dict[str, int]]:
        """The dimensions of the grid, and those of the choices."""
        choices = {dim: size for dim, size in sizes.items() if dim in self._question.strides}
        return {dim: size for dim, size in sizes.items() if dim not in choices}, choices

    def jobs(self, computed: Iterable[list[Computed]]) -> Iterator[Job]:
        """A call is cut by its weights and limits, into pieces that one program serves."""
        sizes = {
            "settings": math.prod(self._settings.values()),
            "weights": math.prod(self._weight_choices.values()),
        }
        for batch in computed:
            for call in batch:
                device = pricing_device(self.configurations, call.found)
                thresholds, rows = self._extent(call, device)
                passes = min(thresholds, _REREAD) if self._band_choices else thresholds
                box = box_within(sizes, piece_size(device) // (passes * rows))
                for spans in boxes({dim: slice(0, size) for dim, size in sizes.items()}, box):
                    yield functools.partial(self._reduce, call, spans, box, device)

    def _extent(self, call: Computed, device: Any) -> tuple[int, int]:
        """The thresholds and rows to price. On a device they are the same for every call."""
        if device is None:
            return call.band.stop - call.band.start, len(call.curves)
        thresholds, rows = call.found["status"].shape
        every = len(self._plan.thresholds.values) if self._plan.thresholds else 1
        return min(thresholds, every), min(rows, self._plan.curve_count)

    def _reduce(
        self, call: Computed, spans: dict[str, slice], box: dict[str, int], device: Any
    ) -> int:
        thresholds, rows = self._extent(call, device)
        settings, weights = (filled(np.arange(s.start, s.stop), box[d]) for d, s in spans.items())
        # The axes are settings, thresholds, the choices' weights, and rows.
        positions = (
            _positions(self._settings, settings[:, None, None, None])
            | _positions(self._weight_choices, weights[:, None])
            | _positions(self._plan.curve_sizes, filled(call.curves, rows))
        )
        ranks = np.full((len(weights), rows), self._question.first_rank)
        band_stride = 0
        for dim, stride in self._question.strides.items():
            if dim in self._band_choices:
                band_stride = stride
            ranks += stride * positions.get(dim, call.band.start)
        points, members = self._members(call.curves, rows)
        members = (members[:, None] + rows * np.arange(len(weights))[:, None]).reshape(
            len(members), -1
        )
        real = (
            *(span.stop - span.start for span in (*spans.values(), call.band)),
            len(call.curves),
        )
        swept = {name: axis.values[positions[axis.dim]] for name, axis in self._axes.items()}
        found = run_on(
            device,
            _winners,
            call.found,
            {n: np.float64(w) for n, w in self._plan.model.costs.weights.items()} | swept,
            self._bounds(positions),
            _Layout(ranks, np.int64(band_stride), members, np.array(real)),
            shape=(len(settings), thresholds, len(weights), rows),
            chooses_threshold=bool(self._band_choices),
            objective=self._question.objective,
            names=self.names,
            counts=self._question.counts,
        )
        band = slice(0, 1) if self._band_choices else call.band
        kept = np.s_[: real[0], : band.stop - band.start, : len(points)]
        rivals = Best(found.least[kept], found.rank[kept], found.metrics[kept], found.tally)
        with self._lock:
            self._folded.take((spans["settings"], band, points), rivals)
        return math.prod(real)

    def _members(self, curves: np.ndarray, rows: int) -> tuple[np.ndarray, np.ndarray]:
        """The points of the grid that these curves belong to, and the rows of each, filled up."""
        each = math.prod(self._curve_choices.values())
        points, firsts, counts = np.unique(curves // each, return_index=True, return_counts=True)
        most = min(rows, self._plan.curve_count // each, max(4, 2 ** len(points).bit_length()))
        members = firsts[:, None] + np.minimum(np.arange(min(each, rows)), counts[:, None] - 1)
        return points, filled(members, most)

    def _bounds(self, positions: dict[str, np.ndarray]) -> dict[str, tuple]:
        """The least and the most that each limited metric may be."""
        bounds: dict[str, Any] = {n: ends(limit) for n, limit in self._question.limits.items()}
        for key, values in self._question.limit_axes.items():
            metric = key.removeprefix(AXIS_PREFIX)
            low, high = bounds.get(metric, (-np.inf, np.inf))
            bounds[metric] = low, np.minimum(high, values[positions[key]])
        return bounds


def _positions(sizes: Mapping[str, int], numbers: np.ndarray) -> dict[str, np.ndarray]:
    """Where these combinations lie along each of their dimensions."""
    positions = {}
    for dim, size in reversed([*sizes.items()]):
        numbers, positions[dim] = np.divmod(numbers, size)
    return positions


class _Layout(NamedTuple):
    """Whose the configurations of a piece are. Its padding repeats some of them."""

    ranks: Numbers  # by the choices' weights and by row, at the piece's first threshold
    band_stride: Any  # what each further threshold adds
    members: Numbers  # for each point of the grid, its entries of `ranks`, counted flat
    real: Numbers  # the settings, weights, thresholds and rows that are not padding


@on_one_core
def _winners(
    found: Found,
    weights: Columns,
    bounds: dict[str, tuple],
    layout: _Layout,
    *,
    shape: tuple[int, int, int, int],
    chooses_threshold: bool,
    objective: str,
    names: tuple[str, ...],
    counts: bool,
) -> Best:
    """The winners of a piece, by setting, by threshold of the grid and by point of the grid."""
    xp = namespace(found)
    settings, thresholds, choices, rows = shape
    # Thresholds that are choices take turns. Those of a grid stand side by side.
    turns, across = (thresholds, 1) if chooses_threshold else (1, thresholds)
    shape = settings, across, choices, rows
    found = {n: v[:thresholds, :rows].reshape(turns, across, 1, rows) for n, v in found.items()}
    # XLA vectorises a loop best if its numbers are all of one width.
    found["status"] = found["status"].astype(float)
    kinds = np.arange(_ALLOWED + 1).reshape(-1, 1, 1, 1, 1)

    def take_turn(state: tuple, turn: Any) -> tuple[tuple, None]:
        least, best_turn, tally = state
        priced = variables({name: values[turn] for name, values in found.items()}, weights)
        values = allowed_within(priced, objective, bounds)
        lower = xp.where(values < least, values, least)
        if counts:
            kind = xp.where(values < np.inf, _ALLOWED, priced["status"])
            tally = tally + ((kind == kinds) & (turn < layout.real[2]))
        # Compared with `lower`, which XLA has stored, the values are not priced a second time.
        return (lower, xp.where(lower < least, turn, best_turn), tally), None

    tally = xp.zeros((len(kinds), *shape) if counts else len(kinds), np.int32)
    start = xp.full(shape, np.inf), xp.zeros(shape, int), tally
    # Two turns at a time spare XLA a copy of the minima.
    loop: Any = scan if xp is np else functools.partial(lax.scan, unroll=2)
    (least, best_turn, tally), _ = loop(take_turn, start, xp.arange(turns))
    if counts:
        indices = np.ogrid[:settings, :across, :choices, :rows]
        ends = layout.real[0], layout.real[2], layout.real[1], layout.real[3]
        for index, end in zip(indices, ends, strict=True):
            tally = tally * (index < end)
        tally = tally.sum(axis=(1, 2, 3, 4), dtype=int)

    least, best_turn = (
        v.reshape(settings, across, -1)[..., layout.members] for v in (least, best_turn)
    )
    ranks = layout.ranks.ravel()[layout.members] + layout.band_stride * best_turn
    lowest = least.min(axis=-1)
    ranks = xp.where(least == lowest[..., None], ranks, _NO_RANK)
    setting, threshold, point = np.ogrid[:settings, :across, : len(layout.members)]
    winner = setting, threshold, point, ranks.argmin(axis=-1)
    choice, row = xp.divmod(layout.members[winner[2:]], rows)
    priced = variables(
        {name: values[best_turn[winner], threshold, 0, row] for name, values in found.items()},
        {n: xp.broadcast_to(w, shape)[setting, 0, choice, row] for n, w in weights.items()},
    )
    # Priced again, the objective could round otherwise than the number that won.
    metrics = xp.stack([lowest if name == objective else priced[name] for name in names], axis=-1)
    return Best(lowest, ranks[winner], metrics, tally)

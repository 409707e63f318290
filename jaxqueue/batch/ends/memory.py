"""The end that keeps a sweep's result in memory, and the arrays that hold any part of a result."""

import functools
from collections.abc import Iterable, Iterator

import numpy as np

from jaxqueue.batch import machine
from jaxqueue.batch.compute import Computed
from jaxqueue.batch.line import Job
from jaxqueue.batch.plan import CURVES, Plan
from jaxqueue.batch.price import Piece, Pricer
from jaxqueue.batch.regions import Region, box_within, regions, shape_of, size_of
from jaxqueue.batch.sizing import widest_band
from jaxqueue.batch.stream import Tile
from jaxqueue.errors import ModelError


class Part:
    """The variables in a region of the result. They are held with the curves in one dimension."""

    def __init__(self, plan: Plan, region: Region) -> None:
        self.spans = plan.folded(region)
        shape = shape_of(self.spans.values())
        self._folded = {
            name: np.empty(shape, np.int8 if name == "status" else float) for name in plan.variables
        }
        self.arrays = {n: plan.unfolded(v, shape_of(region)) for n, v in self._folded.items()}

    def fill(self, piece: Piece, places: np.ndarray) -> int:
        """`places` has the position here of each row of the piece's call."""
        index: list[slice | np.ndarray] = []
        for dim, span in piece.spans.items():
            if dim != CURVES:
                origin = self.spans[dim].start
                index.append(slice(span.start - origin, span.stop - origin))
            elif places[span.stop - 1] - places[span.start] == span.stop - 1 - span.start:
                index.append(slice(places[span.start], places[span.stop - 1] + 1))
            else:
                index.append(places[span])
        for name, values in piece.values().items():
            self._folded[name][*index] = values
        return size_of(piece.spans.values())


class Memory:
    def __init__(self, plan: Plan) -> None:
        each = sum(1 if name == "status" else 8 for name in plan.variables)
        require_memory(
            plan.size,
            each,
            'Stream it to a store with out="result.zarr" (--out result.zarr), keep only the best '
            "with search, or ask for fewer metrics or values.",
        )
        self._whole = Part(plan, plan.region)
        self._pricer = Pricer(plan, {dim: span.stop for dim, span in self._whole.spans.items()})
        self.arrays = self._whole.arrays
        self.tiles = every_tile(plan)

    def jobs(self, computed: Iterable[list[Computed]]) -> Iterator[Job]:
        for batch in computed:
            for call in batch:
                spans = self._whole.spans | {CURVES: slice(0, len(call.curves))}
                for piece in self._pricer.pieces(call, spans):
                    yield functools.partial(self._whole.fill, piece, call.curves)


def every_tile(plan: Plan) -> list[Tile]:
    """All the curves, at one band of thresholds after another."""
    width = len(plan.thresholds.values) if plan.thresholds else 1
    bands = regions([width], [*box_within({"band": width}, widest_band(plan)).values()])
    every_curve = tuple(slice(0, size) for size in plan.curve_sizes.values())
    return [Tile(band, every_curve) for (band,) in bands]


def require_memory(count: int, each: int, instead: str) -> None:
    """Raise if a result of `count` entries of `each` bytes is too large."""
    needed = count * each
    if needed > (limit := machine.memory_bytes() // 2):
        raise ModelError(
            f"The result of {count:,} configurations needs {needed / 1e9:,.1f} GB, but the "
            f"limit is half of the memory, {limit / 1e9:,.1f} GB. {instead}"
        )

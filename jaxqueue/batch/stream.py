"""A sweep's curves as a stream of full batches, however its results are cut."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxqueue.batch.plan import Plan
from jaxqueue.batch.regions import Region, shape_of
from jaxqueue.batch.structures import Structures

_FULL_ENOUGH = 0.9
# Where structures alternate, a batch grows to at most this many calls, and this many results.
_MOST_CALLS, _MOST_RESULTS = 64, 2**22


class Tile(NamedTuple):
    """A box of curves at a band of thresholds. An end asks for its work in tiles."""

    band: slice
    box: Region

    @classmethod
    def under(cls, plan: Plan, region: Region) -> "Tile":
        """The tile that a region of the result is priced from."""
        spans, shared = dict(zip(plan.sizes, region, strict=True)), plan.thresholds
        band = spans[shared.dim] if shared else slice(0, 1)
        return cls(band, tuple(spans[dim] for dim in plan.curve_sizes))

    @property
    def curve_count(self) -> int:
        return math.prod(shape_of(self.box))


class Batch(NamedTuple):
    band: slice
    curves: np.ndarray
    places: np.ndarray  # of those curves in the stream, which counts through all the tiles


def batches(plan: Plan, structures: Structures, tiles: list[Tile], rows: int) -> Iterator[Batch]:
    """The tiles' curves in order, `rows` at a time. A batch runs on from one tile into the next."""
    first = 0
    for band, alike in itertools.groupby(tiles, lambda tile: tile.band):
        calls = min(_MOST_CALLS, _MOST_RESULTS // (rows * (band.stop - band.start)))
        ahead = rows * (max(calls, 1) if structures.count > 1 else 1)
        held = np.zeros(0, int)
        for run in itertools.chain(_runs(plan, alike, ahead), [None]):
            held = held if run is None else np.concatenate([held, run])
            while len(held) >= (1 if run is None else ahead):
                count = _next_count(structures, held[:ahead], rows)
                curves = held[:count]
                yield Batch(band, curves, np.arange(first, first + len(curves)))
                first += len(curves)
                held = held[count:]


def _runs(plan: Plan, tiles: Iterable[Tile], most: int) -> Iterator[np.ndarray]:
    for tile in tiles:
        for first in range(0, tile.curve_count, most):
            within = np.arange(first, min(first + most, tile.curve_count))
            if tile.curve_count < plan.curve_count:
                index = np.unravel_index(within, shape_of(tile.box))
                index = tuple(i + span.start for i, span in zip(index, tile.box, strict=True))
                within = np.ravel_multi_index(index, tuple(plan.curve_sizes.values()))
            yield within


def _next_count(structures: Structures, curves: np.ndarray, rows: int) -> int:
    """`rows` curves, or more if it takes more to fill a call for each structure among them."""
    count = rows
    while count < len(curves):
        members = np.unique(structures.of(curves[:count]), return_counts=True)[1]
        if count >= _FULL_ENOUGH * rows * np.sum(-(-members // rows)):
            break
        count += rows
    return count

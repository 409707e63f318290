"""The end that hands over whole chunks, as a store needs them."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from jaxqueue.batch.compute import Computed
from jaxqueue.batch.ends.memory import Part
from jaxqueue.batch.line import Job
from jaxqueue.batch.plan import CURVES, Plan
from jaxqueue.batch.price import Pricer
from jaxqueue.batch.regions import Region, box_within, shape_of, size_of
from jaxqueue.batch.sizing import widest_band
from jaxqueue.batch.stream import Tile

CHUNK_CONFIGURATIONS = 2**19
# Steps times block entries in one chunk: at most about a second of work on one core.
_CHUNK_WORK = 2**27

Write = Callable[[Region, dict[str, np.ndarray]], None]


def chunk_shape(plan: Plan) -> tuple[int, ...]:
    """A chunk holds a band of thresholds, all the weights if it can, and then more curves."""
    # Where the shapes vary, those of the paper's model stand in for them.
    phases, steps = (2, 200) if plan.having("structure") else plan.shapes_of(plan.model)
    shared, sizes, room = plan.thresholds, plan.sizes, CHUNK_CONFIGURATIONS
    band = {shared.dim: sizes[shared.dim]} if shared else {}
    lengths = box_within(band, min(room, widest_band(plan)))
    weights = {d: n for d, n in sizes.items() if d not in band and d not in plan.curve_sizes}
    lengths |= box_within(weights, room // math.prod(lengths.values()))
    room //= math.prod(lengths.values())
    passes = max(64, _CHUNK_WORK // (steps * (phases + 1) ** 2))
    lengths |= box_within(dict(reversed(plan.curve_sizes.items())), min(room, passes))
    return tuple(lengths[dim] for dim in sizes)


class Chunks:
    """Gathers batches into tiles, and gives `write` each of these regions of the result."""

    def __init__(self, plan: Plan, wanted: Iterable[Region], write: Write) -> None:
        self._plan, self._write = plan, write
        by_corner: dict[tuple, tuple[Tile, list[Region]]] = {}
        for region in wanted:
            tile = Tile.under(plan, region)
            corner = tuple(span.start for span in (tile.band, *tile.box))
            by_corner.setdefault(corner, (tile, []))[1].append(region)
        self._work = [by_corner[corner] for corner in sorted(by_corner)]
        self.tiles = [tile for tile, _ in self._work]
        self.regions = [region for _, chunks in self._work for region in chunks]
        longest = np.max(
            [shape_of(plan.folded(r).values()) for r in self.regions or [plan.region]], 0
        )
        self._pricer = Pricer(plan, dict(zip(plan.folded_dims, longest.tolist(), strict=True)))

    def jobs(self, computed: Iterable[list[Computed]]) -> Iterator[Job]:
        """A job for each chunk, as soon as its tile's last batch has come."""
        stream = iter(computed)
        held: list[Computed] = []
        first = reached = 0
        for tile, chunks in self._work:
            stop = first + tile.curve_count
            while reached < stop:
                batch = next(stream)
                held = held + batch
                reached = max(call.places[-1] for call in batch) + 1
            for region in chunks:
                yield functools.partial(self._write_chunk, region, held, first)
            held = [call for call in held if call.places[-1] >= stop]
            first = stop

    def _write_chunk(self, region: Region, calls: list[Computed], first: int) -> int:
        """`first` is the place in the stream of the chunk's first curve."""
        chunk = Part(self._plan, region)
        for call in calls:
            places = call.places - first
            rows = slice(*places.searchsorted([0, chunk.spans[CURVES].stop]))
            for piece in self._pricer.pieces(call, chunk.spans | {CURVES: rows}):
                chunk.fill(piece, places)
        self._write(region, chunk.arrays)
        return size_of(region)

"""Boxes within an array, and how an array is cut into them."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

Region = tuple[slice, ...]


def regions(shape: Sequence[int], box: Sequence[int]) -> Iterator[Region]:
    """The array cut into boxes of this shape. Those at its far ends may be smaller."""
    spans = (
        [slice(start, min(start + step, size)) for start in range(0, size, step)]
        for size, step in zip(shape, box, strict=True)
    )
    return itertools.product(*spans)


def boxes(spans: dict[str, slice], box: dict[str, int]) -> Iterator[dict[str, slice]]:
    """`regions`, within these spans and by the names of the dimensions."""
    cuts = (
        [
            slice(start, min(start + box[dim], span.stop))
            for start in range(span.start, span.stop, box[dim])
        ]
        for dim, span in spans.items()
    )
    return (dict(zip(spans, region, strict=True)) for region in itertools.product(*cuts))


def shape_of(region: Iterable[slice]) -> tuple[int, ...]:
    return tuple(span.stop - span.start for span in region)


def size_of(region: Iterable[slice]) -> int:
    return math.prod(shape_of(region))


def box_within(sizes: dict[str, int], most: int) -> dict[str, int]:
    """The lengths of a box of at most this many entries, which fills its first dimensions first."""
    lengths = {}
    for dim, size in sizes.items():
        lengths[dim] = math.ceil(size / math.ceil(size / max(most, 1)))
        most //= lengths[dim]
    return lengths

"""Quantiles of response times: from all of them, or from a histogram of fixed size."""

from typing import NamedTuple

import numpy as np

# The leading bits of a float are a logarithmic bin, so the histogram needs no range or unit.
# Eight of the mantissa's 52 bits make each bin at most 1/256 of its values wide.
_DROPPED_BITS = 52 - 8


class Sample(NamedTuple):
    ordered: np.ndarray

    def quantile(self, p: np.ndarray) -> np.ndarray:
        """Linear between neighbouring values, as `numpy.quantile` is."""
        rank = p * (len(self.ordered) - 1)
        low, high = (self.ordered[to(rank).astype(int)] for to in (np.floor, np.ceil))
        return low + (high - low) * (rank % 1)


class Histogram(NamedTuple):
    bins: np.ndarray  # only those in use
    counts: np.ndarray

    @classmethod
    def of(cls, counts: np.ndarray) -> "Histogram":
        bins = np.flatnonzero(counts)
        return cls(bins, counts[bins])

    def quantile(self, p: np.ndarray) -> np.ndarray:
        """Linear within a bin."""
        if not len(self.bins):
            return p * np.nan
        through = np.cumsum(self.counts)
        rank = p * through[-1]
        row = through.searchsorted(rank)
        low, high = (((self.bins + i) << _DROPPED_BITS).view(float)[row] for i in (0, 1))
        return high - (high - low) * (through[row] - rank) / self.counts[row]


def no_counts() -> np.ndarray:
    return np.zeros(2 ** (63 - _DROPPED_BITS), np.int64)


def count_into(counts: np.ndarray, values: np.ndarray) -> None:
    np.add.at(counts, np.abs(values).view(np.int64) >> _DROPPED_BITS, 1)

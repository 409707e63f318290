"""What the checks of jobs and of arrivals share: both are given as a Markov chain's rates."""

from typing import Any

import numpy as np

from jaxqueue.numerics.precision import Real, is_traced, namespace

FLOAT32_NOISE = 1e-6


def is_float32(values: Any) -> bool:
    """Whether these are concrete float32 numbers, which JAX makes by default."""
    return getattr(values, "dtype", None) == np.float32 and not is_traced(values)


def reachable(rates: Real) -> Real:
    """One where a path leads from the row's state to the column's, and zero elsewhere."""
    paths = namespace(rates).where(np.eye(len(rates), dtype=bool) | (rates != 0), 1.0, 0.0)
    for _ in range((len(rates) - 1).bit_length()):
        paths = (paths @ paths > 0) * 1.0
    return paths

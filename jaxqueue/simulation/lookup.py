"""Sorted tables of a few standard lengths, so that one compiled program serves many models."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def padded(column: np.ndarray, least: int) -> np.ndarray:
    """The column, continued with infinities to `least` times a power of 16."""
    length = least
    while length < len(column):
        length *= 16
    return np.concatenate([column, np.full(length - len(column), np.inf)])


def row_of(column: Array, rows: Array, value: Array) -> Array:
    """The last of a padded column's `rows` that is not above `value`.

    Unlike `jnp.searchsorted`, it spends no time on the padding.
    """

    def halve(search: tuple[Array, Array]) -> tuple[Array, Array]:
        row, span = search
        middle = row + (span >> 1)
        return jnp.where(read(column, middle) <= value, middle, row), span - (span >> 1)

    start = jnp.zeros(jnp.shape(value), np.int32), rows
    return lax.while_loop(lambda search: search[1] > 1, halve, start)[0]


def read(column: Array, row: Array) -> Array:
    return column.at[row].get(mode="promise_in_bounds", wrap_negative_indices=False)

"""Blocks that a whole batch shares: each step's as a polynomial in y, and a ladder for sleep.

The coefficient of y^j sums the paths with j arrivals. So it is non-negative and falls as 1/j!,
however stiff the jobs are, and stiff jobs need one doubling of the table in place of one in each
row. Tables are made for one model, in NumPy if its jobs are known, and are then read in lanes.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Scalar

from jaxqueue.numerics.algebra import polynomial, stored, transposed
from jaxqueue.numerics.blocks import (
    ARRIVAL_RADIUS,
    WIDTH_RADIUS,
    WIDTH_TERMS,
    Blocks,
    Series,
    binomials,
)
from jaxqueue.numerics.control import scan
from jaxqueue.numerics.precision import Numbers, Real, is_traced, namespace
from jaxqueue.numerics.scaled import NoExponent

# A ladder grows by several rungs at a time, so that many models share a program.
_LEAST_RUNGS, _MORE_RUNGS, _MOST_RUNGS = 10, 5, 40
# Numbers in the tables of known jobs, and widths for jobs that may differ in each row.
_MOST_NUMBERS, _MOST_WIDTHS_OF_TRACED = 2**23, 4
# Beyond this many phases, one matrix product a step beats forming each row's blocks.
_FEW_PHASES = 8
# The most that the first term left out of a polynomial may be, as a share of its sum.
_LEFT_OUT = 1e-13


class Widths(NamedTuple):
    """The widths of the steps, each once. The top step has none."""

    distinct: Float[np.ndarray, "widths"]
    of_steps: Int[np.ndarray, "steps"]  # an index into those

    @classmethod
    def of(cls, edges: np.ndarray) -> "Widths":
        even = edges[0] * np.arange(1, len(edges) + 1)
        is_even = np.logical_and.accumulate(abs(edges - even) <= 2 * np.spacing(edges))
        widths = np.where(is_even, edges[0], np.diff(edges, prepend=0.0))
        distinct, index = np.unique(np.append(widths, 0.0), return_inverse=True)
        # The last is repeated up to a power of two, so that many curves share a program.
        padding = 2 ** (len(distinct) - 1).bit_length() - len(distinct)
        return cls(np.pad(distinct, (0, padding), mode="edge"), index)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tables:
    steps: Float[Array, "widths y_powers phases+1 phases+2"]  # by width, then by power of y
    of_steps: Int[Numbers, "steps"]  # each step's width
    radii: Float[Numbers, "steps"]  # the largest y at which each step's polynomial is right
    spans: Bool[Array, ""]  # whether the doublings were enough for every width
    rung: Scalar  # the width of the ladder's lowest rung. Each is twice the one before.
    ladder: Float[Array, "rungs phases phases+2"]  # [E, p] of sleep, by rung
    foot: Float[Array, "width_powers phases+2"]  # τ [E, p] of sleep, by power of the width in rungs
    doublings: int = field(metadata={"static": True})
    # Whether a row that does not fit has been given a status for it, and so needs no other way.
    are_trusted: bool = field(default=False, metadata={"static": True})

    @classmethod
    def of(
        cls, series: Series, renewals: Series, initial: Numbers, widths: Widths
    ) -> "Tables | None":
        """The tables, unless they would be too large."""
        xp, count = namespace(series), len(widths.distinct)
        rung = WIDTH_RADIUS / xp.maximum(series.norm, renewals.norm)
        doublings, rungs = 0, _LEAST_RUNGS
        if is_traced(series):
            if count > _MOST_WIDTHS_OF_TRACED:
                return None
        else:
            doublings = _halvings(widths.distinct[-1] * series.norm / WIDTH_RADIUS)
            needed = _halvings(2 * widths.distinct[widths.of_steps].sum() / rung)
            rungs = max(rungs, needed + -needed % _MORE_RUNGS)
            if count * series.coefficients[0].size > _MOST_NUMBERS or rungs > _MOST_RUNGS:
                return None

        thin = widths.distinct / 2**doublings
        steps = _summed(series, thin)
        for doubled in range(1, doublings + 1):
            steps = _doubled(series, steps, thin * 2**doubled)

        def next_rung(table: Array, _: Array) -> tuple[Array, Array]:
            return _doubled(renewals, table, xp.zeros(1)), table[0, 0, :-1]

        ladder = scan(next_rung, _summed(renewals, rung[None]), np.arange(rungs))[1]
        foot = initial @ renewals.coefficients[:, 0, :-1] * _powers(renewals.norm * rung)[:, None]
        spans = series.norm * thin[-1] <= WIDTH_RADIUS * (1 + 1e-9)
        radii = np.full(len(widths.of_steps), ARRIVAL_RADIUS)
        if doublings:
            radii = _radii(steps)[widths.of_steps]
        return cls(steps, widths.of_steps, radii, spans, rung, ladder, foot, doublings)

    def reach(self, threshold: Real) -> Array:
        """Whether they span every step, and the ladder this threshold."""
        return self.spans & (threshold / self.rung < 2.0 ** len(self.ladder))

    def blocks(self, width: Array, y: Array, is_reread: bool) -> "Blocks | Expansion":
        """The blocks of a step, given its entry of `of_steps`. A downward pass rereads them."""
        table = self.steps[width[0]]
        if table.shape[1] > _FEW_PHASES + 1 and table.shape[-1] == 1:
            return Expansion(table, y)
        matrix = polynomial(table, y)
        return Blocks(stored(matrix) if is_reread else matrix, NoExponent())


class Expansion(NamedTuple):
    """Blocks that are never formed: the table multiplies first, and the sum in y comes after."""

    table: Float[Array, "y_powers phases+1 phases+2 1"]
    y: Float[Array, "#lanes"]
    exponent: NoExponent = NoExponent()
    growth: NoExponent = NoExponent()

    @property
    def feed(self) -> Array:
        return polynomial(self.table[:, -1], self.y)

    @property
    def sources(self) -> Array:
        return transposed(polynomial(self.table[:, :, -2:], self.y))

    def from_row(self, row: Array) -> Array:
        return polynomial(jnp.einsum("yij,ib->yjb", self.table[:, :-1, :, 0], row), self.y)

    def to_columns(self, columns: Array) -> Array:
        terms = jnp.einsum("yij,jcb->yicb", self.table[:, :, :-2, 0], transposed(columns))
        return transposed(polynomial(terms, self.y))


def _radii(tables: Numbers) -> np.ndarray:
    """For each width, the largest y at which E keeps its relative accuracy.

    To cross a step that is many jobs wide takes many arrivals, however few are expected. E is then
    tiny, but overloaded steps above it may multiply it up again.
    """
    by_power = np.asarray(tables)[:, :, :-1, :-2].sum(axis=-1)
    radii = np.zeros(len(tables))
    for y in ARRIVAL_RADIUS * 0.5 ** np.arange(24)[::-1]:
        terms = by_power * y ** np.arange(by_power.shape[1])[:, None]
        left_out = terms[:, -1] * (terms[:, -1] / terms[:, -2])
        radii[~np.any(left_out > _LEFT_OUT * terms.sum(axis=1), axis=-1)] = y
    return radii


def _halvings(size: float) -> int:
    return int(np.ceil(np.log2(np.clip(size * (1 - 1e-10), 1, 2.0**100))))


def _powers(x: Numbers) -> Array:
    xp = namespace(x)
    factors = xp.where(np.arange(WIDTH_TERMS) > 0, x[..., None], 1.0)
    return xp.cumprod(factors, axis=-1)


def _summed(series: Series, widths: Numbers) -> Array:
    return namespace(series).tensordot(_powers(series.norm * widths), series.coefficients, 1)


def _doubled(series: Series, half: Numbers, widths: Numbers) -> Array:
    """The tables of these widths from those of half of them, as `blocks` doubles numbers."""
    xp, terms, n = namespace(half), half.shape[1], half.shape[2] - 1
    half = half * 0.5 ** np.arange(terms)[:, None, None]
    moved = half[..., n:] @ binomials(1)
    upper = xp.concatenate([half[..., :n, :n], moved[..., :n, :]], axis=-1)
    by_power = (half[:, : j + 1, :, :n] @ upper[:, j::-1] for j in range(terms))
    both = xp.stack([products.sum(axis=1) for products in by_power], axis=1)
    share = np.append(np.ones(n), [1 / 2, 1 / 4])
    rows = (both[..., :n, :] + half[..., :n, :] * (share < 1)) * share
    last = both[..., n, :] + half[..., n, :]
    last += xp.concatenate([xp.zeros_like(last[..., :n]), moved[..., n, :]], axis=-1)
    # Only the paths with no arrival have their rounding doubled, and they conserve E v + Δ p = v.
    kept = rows[:, 0, :, :n] @ series.conserved + (widths * series.fall)[:, None] * rows[:, 0, :, n]
    is_plain_e = (np.arange(terms) == 0)[:, None, None] & (share == 1)
    rows = xp.where(is_plain_e, rows * (series.conserved / kept)[:, None, :, None], rows)
    return xp.concatenate([rows, (last * share / 2)[..., None, :]], axis=-2)

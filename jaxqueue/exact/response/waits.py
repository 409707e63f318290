"""Waits of a fixed length: a wake timer, and a fixed wake time.

While the server waits, work piles up as it does in any other pause, so its transform in time comes
from `pile`. A `Wait` turns that back into values at some times. With the time u left, a job needs
exp(-su) times the mean of the plane over the work that comes in u. That mean is smooth in u, and
the factor is integrated exactly, so the wait's own end is as sharp as it should be.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float, Int, Scalar
from numpy.polynomial import Polynomial, legendre

from jaxqueue.exact.response.matrices import times
from jaxqueue.exact.response.outline import BEHIND, Outline
from jaxqueue.exact.response.parts import Cells, Parts, pile, pile_up, until
from jaxqueue.exact.response.plane import threshold_weights
from jaxqueue.numerics.algebra import transposed
from jaxqueue.numerics.exponential import exponential

# The coarsest grid cuts a wait into this many spans, and each span has a polynomial on three nodes.
_SPANS, _NODES = 4, 3
# The share of one value that the Fourier transform in `_inversion` folds onto another.
_FOLDED = 1e-11


def _gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's nodes and weights on [0, 1]."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


_PLACES, _WEIGHTS = _gauss(_NODES)
_BASIS = [Polynomial.fit(_PLACES, row, _NODES - 1) for row in np.eye(_NODES)]


def _basis_at(places: np.ndarray | float, derivative: int = 0) -> np.ndarray:
    """Lagrange's polynomials on the nodes of a span, along the last axis."""
    return np.stack([polynomial.deriv(derivative)(places) for polynomial in _BASIS], axis=-1)


@functools.cache
def _inversion(spans: int) -> tuple[np.ndarray, np.ndarray]:
    """Poles q, and weights by span, node and pole, for which exp(at) = Re Σ weight / (q - a).

    A span lasts one unit of time. The values are those of the discontinuous Galerkin method, which
    damps what is too fast for a span and still keeps its moments. Their generating function over
    the spans is a resolvent, and a Fourier transform on a small circle gives its coefficients.
    """
    entering = _basis_at(0.0) / _WEIGHTS
    within = _basis_at(_PLACES, 1) + np.outer(entering, _basis_at(0.0))
    circle = _FOLDED ** (0.5 / spans) * np.exp(1j * np.pi * (np.arange(spans) + 0.5) / spans)
    poles, vectors = np.linalg.eig(
        within - circle[:, None, None] * np.outer(entering, _basis_at(1.0))
    )
    residues = vectors * (np.linalg.inv(vectors) @ entering)[:, None]
    weights = np.einsum("jz,znp->jnzp", circle ** -np.arange(spans)[:, None] / spans, residues)
    return poles.ravel(), weights.reshape(spans, _NODES, -1)


class Wait(NamedTuple):
    """A fixed time, cut into spans. Its *moments* are the nodes of the spans, and then its end."""

    length: Scalar
    spans: Int[Array, ""]  # the others are padding
    poles: Complex[Array, " poles"]  # in the inverse of a span
    inversion: Complex[Array, "moments poles"]

    @classmethod
    def of(cls, length: Array | None, split: Array, finest: int) -> "Wait | None":
        if length is None:
            return None
        poles, weights = map(jnp.asarray, _inversion(_SPANS * finest))
        at_end = _basis_at(1.0) @ weights[_SPANS * split - 1]
        inversion = jnp.vstack([weights.reshape(-1, len(poles)), at_end])
        return cls(length, _SPANS * split, poles, inversion)

    @property
    def span(self) -> Array:
        return self.length / self.spans

    @property
    def padded_spans(self) -> int:
        return len(self.poles) // _NODES

    @property
    def weights(self) -> Array:
        """For an integral over the nodes, in spans."""
        node = np.arange(len(self.poles))
        return jnp.where(node < _NODES * self.spans, _WEIGHTS[node % _NODES], 0.0)

    def again(self, parts: Parts) -> Array:
        """The transform of the time to the next arrival, at each pole."""
        return until(self.span * parts.d0, self.span * parts.d1, self.poles)

    def workload(self, parts: Parts, ended: Array) -> Array:
        """The distribution of the workload at each moment, from the transform of when jobs end in
        each cell. That has the axes (cell, state, lane, pole), and moments take the first place."""
        staying = until(self.span * parts.d0, jnp.eye(len(parts.d0)), self.poles)
        rows = jnp.moveaxis(ended, 1, 0)[None]
        return jnp.moveaxis(self._inverted(times(rows, staying)[0]), 1, 2)

    def arrivals(self, ended: Array) -> Array:
        """The same for the jobs that come at each node, in the order of the time that is left."""
        mirrored = _NODES * self.spans - 1 - np.arange(len(self.poles))
        rows = self.inversion[jnp.maximum(mirrored, 0)] * self.weights[:, None]
        return self._replace(inversion=rows)._inverted(ended)

    def _inverted(self, transforms: Array) -> Array:
        real = jnp.tensordot(self.inversion.real, transforms.real, (1, -1))
        return real - jnp.tensordot(self.inversion.imag, transforms.imag, (1, -1))

    def discounts(self, s: Array) -> Array:
        """exp(-su) at each moment u. At a node it is the mean with that node's polynomial."""
        rate = s * self.span
        places, weights = _gauss(8)
        slow = (weights * jnp.exp(-rate * places)) @ _basis_at(places)
        is_slow = jnp.abs(rate.real) + jnp.abs(rate.imag) < 2
        inverse = 1 / jnp.where(is_slow, 1.0, rate)
        orders = range(_NODES)
        at_start, at_end = (np.stack([_basis_at(end, k) for k in orders]) for end in (0.0, 1.0))
        powers = jnp.stack([inverse ** (k + 1) for k in orders])
        by_parts = powers @ (at_start - jnp.exp(-rate) * at_end)
        within = jnp.where(is_slow, slow, by_parts) / _WEIGHTS
        before = jnp.exp(-rate * np.arange(self.padded_spans))
        return jnp.append(jnp.outer(before, within), jnp.exp(-s * self.length))


class Behind(NamedTuple):
    """How work gathers behind a job during the fixed waits.

    It lies at one of the *points*: zero, a cell in y, or above the last cell. A value has the axes
    (state, point, x), and is a transform at one s.
    """

    cells: Cells  # in turn, and closed
    picks: Float[Array, "y x"]  # weights that interpolate at the threshold
    # Of the timer and of the wake time: from zero, where the work lies at each moment.
    during_timer: Float[Array, "moments states states points"] | None
    during_waking: Float[Array, "moments states states points"] | None
    # From each point, where it lies after the whole wake time.
    after_waking: Float[Array, "states points states points"] | None

    @classmethod
    def of(
        cls,
        parts: Parts,
        outline: Outline,
        waits: tuple[Wait | None, Wait | None],
        split: Array,
        finest: int,
    ) -> "Behind":
        """`waits` are the timer and the wake time."""
        y = outline.behind(jnp.minimum(np.arange(BEHIND * finest + 1) / split, BEHIND))
        cells = Cells.of(parts.jobs, jnp.diff(y)).closed.in_turn
        timer, waking = (wait and _from_zero(parts, cells, wait) for wait in waits)
        after = waits[1] and _from_each_point(parts, cells, waits[1].length)
        return cls(cells, threshold_weights(parts, outline, split, finest), timer, waking, after)

    @property
    def below_threshold(self) -> Array:
        """The share of each point that lies below the threshold, by x."""
        return jnp.pad(lax.cumsum(self.picks, reverse=True), ((0, 1), (0, 0)))

    @property
    def outlasts_timer(self) -> Array:
        """The probability that the whole timer brings too little to pass it, by state and x."""
        assert self.during_timer is not None
        return jnp.sum(self.during_timer[-1], axis=1) @ self.below_threshold

    def woken(self, working: Array) -> Array:
        """The value when waking starts, but for the discount of the wake time itself."""
        return mean_over(self.after_waking, working)

    def passing(self, value: Array) -> Array:
        """The value where a job that passes the threshold ends, by state and phase."""

        def down(carry: tuple[Array, Array], item: tuple) -> tuple:
            landing, picked = carry
            cell, value, pick = item
            landing = _landing(cell, landing, value)
            return (landing, picked + pick * landing), None

        states, _, count = value.shape
        nothing = jnp.zeros((self.cells.half.shape[1], states, count), complex)
        items = self.cells, jnp.moveaxis(value[:, 1:], 1, 0), self.picks
        return transposed(lax.scan(down, (nothing, nothing), items, reverse=True)[0][1])

    def without_timer(self, parts: Parts, s: Array, passing: Array) -> Array:
        """The value while the server sleeps, if only the threshold could wake it."""
        again = transposed(parts.asleep(s))

        def down(landing: Array, item: tuple[Cells, Array]) -> tuple[Array, Array]:
            cell, pick = item
            middle, next_job = pile_up(landing, cell.backwards, again)
            return 2 * middle - landing + pick * passing, times(next_job, again)[0] / 2

        items = self.cells, self.picks
        landing, values = lax.scan(down, jnp.zeros_like(passing), items, reverse=True)
        at_zero = times(transposed(times(landing, parts.jobs.initial[:, None])), again)
        return jnp.moveaxis(jnp.concatenate([at_zero, values]), 0, 1)


def mean_over(distribution: Array | None, value: Array) -> Array:
    """The mean of a value over its states and points, which are the distribution's last axes."""
    assert distribution is not None
    # A real product takes half the work of a complex one.
    halves = jnp.tensordot(distribution, jnp.concatenate([value.real, value.imag], axis=-1), 2)
    return lax.complex(*jnp.split(halves, 2, axis=-1))


def _from_zero(parts: Parts, cells: Cells, wait: Wait) -> Array:
    again, each_state = wait.again(parts), jnp.eye(len(parts.d0))
    first = transposed(again)[:, None] * parts.jobs.initial[:, None, None]
    at_zero = jnp.broadcast_to(each_state[..., None], again.shape)
    ended = jnp.concatenate([at_zero[None], pile(first, cells, again)])
    found = jnp.transpose(wait.workload(parts, ended), (0, 3, 2, 1))
    # In quiet traffic a timer takes a vast time from another, so not even rounding may be lost.
    lost = 1 - jnp.sum(found, axis=(2, 3))
    return found.at[..., 0].add(lost[..., None] * each_state)


def _from_each_point(parts: Parts, cells: Cells, length: Array) -> Array:
    def down(landing: Array, item: tuple[Cells, Array]) -> tuple[Array, Array]:
        cell, here = item
        onward = cell.within * here + times(cell.entering, landing)[0, 0]
        return _landing(cell, landing, here[None]), onward

    states, points = len(parts.d0), len(cells.within) + 1
    each_point = jnp.eye(points)
    nothing = jnp.zeros((len(parts.jobs.exits), 1, points))
    landing, from_cells = lax.scan(down, nothing, (cells, each_point[1:]), reverse=True)
    one_job = jnp.vstack([parts.jobs.initial @ landing[:, 0], from_cells])
    rates = jnp.kron(parts.d0, each_point) + jnp.kron(parts.d1, one_job)
    return exponential(rates, length).plain().reshape(states, points, states, points)


def _landing(cell: Cells, above: Array, value: Array) -> Array:
    """ψ by phase at the floor of a cell, from ψ at its ceiling and the value within it."""
    return 2 * times(cell.half, above) - above + 2 * cell.ending[..., None] * value

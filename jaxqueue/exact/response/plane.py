"""The transform of the time that a job still needs, with work x ahead of its end and y behind it.

The node (x, y) follows from its neighbours at the x before and at the y above. So all the nodes
of a diagonal are solved at once, each y in a lane. Arrays have the axes (state, phase, s, y).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex, Float

from jaxqueue.exact.response.matrices import Pair, geometric, resolvent, times
from jaxqueue.exact.response.outline import AHEAD, BEHIND, Outline
from jaxqueue.exact.response.parts import Cells, Parts
from jaxqueue.numerics.algebra import transposed

# Diagonals are solved in chunks of this many. It divides AHEAD and BEHIND.
CHUNK = 16


class Plane(NamedTuple):
    """Tables have the axes (diagonal, y), and the first diagonal holds x = 0 at the highest y.

    The trapezoid rule gives ψ at y as `own` v there, plus `onward` ψ + `ending` v at the y above.
    """

    durations: Float[Array, "diagonals y"]  # of the way from each node to the x before
    picks: Float[Array, "diagonals y"]  # weights that interpolate at the threshold
    own: Float[Array, "phases 1 y"]
    onward: Float[Array, "phases phases y"]  # at the y that hands it down, as is `ending`
    ending: Float[Array, "phases 1 y"]
    used: Bool[Array, "chunks"]  # whether a chunk holds more than padding

    @classmethod
    def of(cls, parts: Parts, outline: Outline, split: Array, finest: int) -> "Plane":
        """With the outline's cells cut in `split`, and padded to the shapes of `finest`."""
        x = outline.ahead(split, finest)[0]
        top = BEHIND * split
        j = np.arange(BEHIND * finest + 1)
        y, between = (outline.behind((jnp.minimum(j, top) + at) / split) for at in (0, 0.5))
        # The mean over the cell around each y makes the error smooth in where an edge falls.
        areas = jnp.diff(parts.drain(x + between[:, None])[1], axis=0)
        widths = jnp.where(j[1:] <= top, jnp.diff(between), 1.0)
        drains = jnp.vstack([parts.drain(x)[0], areas / widths[:, None]])
        durations = _diagonals(jnp.diff(drains, axis=1, prepend=drains[:, :1]))

        rule = Cells.of(parts.jobs, jnp.diff(y, prepend=0.0))
        onward = 2 * rule.half - np.eye(len(rule.half))[..., None]
        first = np.arange(0, len(durations), CHUNK) - j[-1]
        return cls(
            durations,
            _diagonals(threshold_weights(parts, outline, split, finest)),
            jnp.where(j < top, jnp.roll(rule.ending, -1, axis=-1), 1.0),
            jnp.where(j <= top, onward, 0.0),
            rule.ending,
            (first >= -top) & (first <= AHEAD * split),
        )

    def along_x(self, at_zero: Array) -> Array:
        """What each diagonal of each chunk gave at y = 0, with x on the last axis."""
        flat = at_zero.reshape(-1, *at_zero.shape[2:])
        return jnp.moveaxis(flat[self.durations.shape[1] - 1 : 1 - CHUNK], 0, -1)


def _diagonals(table: Array) -> Array:
    """From the axes (y, x) to (diagonal, y), in whole chunks."""
    rows = len(table)
    padded = jnp.pad(table[::-1], [(0, 0), (0, rows + CHUNK - 1)])
    return padded.ravel()[:-rows].reshape(rows, -1)[::-1].T


def threshold_weights(parts: Parts, outline: Outline, split: Array, finest: int) -> Array:
    """Lagrange's weights on the four nodes in y around the threshold, with the axes (y, x)."""
    x = outline.ahead(split, finest)[0]
    top = BEHIND * split
    nodes = np.arange(BEHIND * finest + 1)
    gap = jnp.clip(parts.threshold - x, 0.0, 2 * outline.behind(jnp.asarray(BEHIND)))
    place = outline.place(gap) * split
    place = jnp.where(place < top, place, top)
    first = jnp.clip(jnp.floor(place).astype(int) - 1, 0, top - 3)
    node, offset = nodes[:, None] - first, place - first
    weights = jnp.zeros(node.shape)
    for k in range(4):
        factors = [(offset - other) / (k - other) for other in range(4) if other != k]
        weights = jnp.where(node == k, factors[0] * factors[1] * factors[2], weights)
    return weights


class Lines(NamedTuple):
    """The transform where a job's start needs it. The lanes are s and x."""

    working: Complex[Array, "states 1 s x"]  # at y = 0
    waking: Complex[Array, "pairs 1 s x"] | None  # at y = 0, by stage and arrival state
    # By phase, when the job that wakes the server passes the threshold.
    passing: Complex[Array, "states phases s x"]


class _Front(NamedTuple):
    """What a diagonal leaves for the next."""

    ahead: Pair  # v, and half of the next step's arrivals
    below: Pair  # its share in ψ at the y below
    below_waking: Pair | None
    picked: Pair  # what each x has gathered so far of `Lines.passing`


def solve(
    parts: Parts, plane: Plane, s: Array, first: Pair, ratio: Pair
) -> tuple[Lines, Pair | None]:
    """At evenly spaced values s. For each of the plane's durations t, `first` is exp(-st) at the
    first of them, and `ratio` leads from each to the next.

    For a model with a fixed wait, it also gives the transform at every node for `at_points`: that
    when a random wake time begins, or else that of a working server.
    """
    d1, initial = parts.d1, parts.jobs.initial[:, None]
    onward, ending, own = map(transposed, (plane.onward, plane.ending, plane.own))
    within = times(own, initial)[0, 0]
    implicit = parts.d0[..., None] + d1[..., None] * within
    if parts.stages is not None:
        pause = parts.waking(s[:, None])
        repeats = resolvent(pause.arrival * within)
        again, woken = (Pair.of(times(repeats, ends)) for ends in pause)
        first_stage = jnp.kron(parts.stages.initial[None], np.eye(len(d1)))

    def landing(value: Array, known: Array) -> Array:
        return known + times(value, own)

    def handed_down(value: Array, known: Array) -> Array:
        return times(landing(value, known), onward) + times(value, ending)

    def step(front: _Front, item: tuple) -> tuple[_Front, tuple]:
        (half, next_half), pick, inverse, discount = item
        known = front.below.each(_lowered)
        arrivals = known.each(lambda known: times(d1, times(known, initial)))
        value = discount.by(front.ahead).each(lambda v, a: times(inverse, v + half * a), arrivals)
        ahead = value.each(lambda v, a: v + next_half * (times(implicit, v) + a), arrivals)
        if front.below_waking is None:
            waking, below_waking, passing = None, None, value.each(landing, known)
        else:
            known_waking = front.below_waking.each(_lowered)
            later = known_waking.each(lambda known: times(known, initial))
            waking = again.by(later, times).plus(woken.by(value, times))
            below_waking = waking.each(handed_down, known_waking)
            passing = waking.each(lambda *a: times(first_stage, landing(*a)), known_waking)
        picked = front.picked.each(lambda old, new: _lowered(old) + pick * new, passing)
        front = _Front(ahead, value.each(handed_down, known), below_waking, picked)
        whole = None
        if parts.has_fixed_wait:
            whole = value if waking is None else waking.each(lambda v: times(first_stage, v))
        return front, (jax.tree.map(lambda lanes: lanes[..., 0], (value, waking, picked)), whole)

    def run(front: _Front, chunk: tuple) -> tuple[_Front, Any]:
        halves, picks, first, ratio = chunk
        inverse = jax.vmap(lambda half: resolvent(half * implicit))(halves[0])
        discount = jax.vmap(geometric, (0, 0, None))(first, ratio, len(s))
        return lax.scan(step, front, (halves, picks, inverse, discount))

    def skip(front: _Front, chunk: tuple) -> tuple[_Front, Any]:
        shapes = front.ahead, front.below_waking and filled(0.0, len(again.real), 1), front.picked
        lines = jax.tree.map(lambda lanes: jnp.zeros((CHUNK, *lanes.shape[:-1])), shapes)
        whole = front.ahead.each(lambda lanes: jnp.zeros((CHUNK, *lanes.shape)))
        return front, (lines, whole if parts.has_fixed_wait else None)

    @jax.checkpoint  # A derivative then keeps one front for each chunk.
    def run_if_used(front: _Front, item: tuple) -> tuple[_Front, Any]:
        return lax.cond(item[0], run, skip, front, item[1])

    def filled(number: Array | float, states: int, phases: int) -> Pair:
        zeros = jnp.zeros((states, phases, len(s), len(within)))
        return Pair(zeros + number, zeros)

    states, phases = len(d1), len(initial)
    front = _Front(
        filled(1.0, states, 1),
        filled(handed_down(jnp.ones((1, 1)), 1 - own)[:, :, None], states, phases),
        None if parts.stages is None else filled(0.0, len(again.real), phases),
        filled(0.0, states, phases),
    )
    halves = plane.durations / 2
    items = (halves, jnp.roll(halves, -1, axis=0)), plane.picks, first, ratio
    chunks = jax.tree.map(lambda table: table.reshape(-1, CHUNK, len(within)), items)
    lines, whole = lax.scan(run_if_used, front, (plane.used, chunks))[1]
    return Lines(*(line and plane.along_x(line.whole) for line in lines)), whole


def at_points(whole: Pair, term: Array, split: Array) -> Array:
    """One s of the whole plane, with the axes (state, point, x). The points are y = 0, the middle
    of each cell in y, and the top."""
    chunks, _, states, _, _, nodes = whole.real.shape
    diagonals = whole.each(lambda part: part[:, :, :, 0, term].reshape(-1, states, nodes)).whole
    y = jnp.minimum(np.append(0, np.arange(nodes + 1)), BEHIND * split)[:, None]
    x = np.arange((chunks - 1) * CHUNK - nodes + 2)
    found = jnp.moveaxis(diagonals[x + nodes - 1 - y, :, y], -1, 0)
    return (found[:, 1:] + found[:, :-1]) / 2


def _lowered(lanes: Array) -> Array:
    """What the y above holds."""
    return lax.pad(lanes, 0.0, [(0, 0, 0)] * (lanes.ndim - 1) + [(-1, 1, 0)])

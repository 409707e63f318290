"""The cycle at one threshold, and its derivative from the two passes.

The passes are each other's adjoint: if a row f enters a step from below and h lies above it, a
change dB in the step's blocks changes the active period by f dB h. So the slopes in all the speeds
take one pass up and one down, and those in the edges and the threshold follow in closed form.
The rule multiplies them by the tangents, which JAX can transpose, so it reverses no loop.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxqueue.exact.poisson.ascent import Cut, Waking, above, ascend, by_rate, crossings
from jaxqueue.exact.poisson.cycle import Cycle, sleep
from jaxqueue.exact.poisson.descent import ENERGY, by_phase, descend, weights
from jaxqueue.exact.poisson.queue import Queue, fits_tables, take
from jaxqueue.exact.staircase import Step
from jaxqueue.numerics.algebra import dot, stored
from jaxqueue.numerics.control import any_moves, entry, jvp_of_moving
from jaxqueue.numerics.lanes import anywhere, batch_last, in_every_lane
from jaxqueue.numerics.scaled import Scaled


class Shares(NamedTuple):
    """Slopes in the parameters of some stretches."""

    speed: Float[Array, "*steps weights #lanes"]
    draw: Float[Array, "*steps #lanes"]  # of the energy alone, so it is the time there
    rate: Float[Array, "*steps weights #lanes"]

    @classmethod
    def of(cls, accrued: Array, by_arrivals: Array, queue: Queue, speed: Array) -> "Shares":
        """The speed sets the time of a crossing, by which a stretch accrues, and also its y.

        So what it accrues is the slope in the logarithm of the first. `by_arrivals` is the other.
        """
        return cls(
            stored(-(accrued + by_arrivals) / speed), stored(accrued[0]), by_arrivals / queue.rate
        )


class Slopes(NamedTuple):
    """Of a cycle's active amounts, at their exponent. They are by step and then by weight."""

    steps: Shares  # by finite step
    waking: Shares  # what waking adds to those of its own step
    top: Shares
    step: Int[Array, "#lanes"]  # the index of the threshold's
    edges: Float[Array, "edges weights #lanes"] | None
    threshold: Float[Array, "weights #lanes"]
    renewals: Float[Array, "#lanes"]  # m'(L)


@jax.custom_jvp
def cycle_at(queue: Queue, threshold: Array) -> Cycle:
    return _solved(queue, threshold, passes=_one_pass)[0]


@functools.partial(cycle_at.defjvp, symbolic_zeros=True)
def _cycle_jvp(primals: tuple[Queue, Array], tangents: tuple[Queue, Array]) -> tuple[Cycle, Cycle]:
    (queue, threshold), (moved, raised) = primals, tangents
    if any_moves(moved.jobs):
        # The jobs have too many numbers for slopes of their own, and are seldom differentiated.
        return jvp_of_moving(
            lambda arguments: _solved(arguments[0], arguments[1], _one_pass)[0],
            (queue._replace(tables=None), threshold),
            (moved._replace(tables=None), raised),
        )
    passes = functools.partial(_both_passes, by_edges=any_moves(moved.stairs.starts))
    cycle, slopes = _solved(queue, threshold, passes=passes)

    stairs, index = moved.stairs, slopes.step
    active, renewals = jnp.zeros(3), jnp.zeros(())
    for shares, k in (slopes.steps, slice(-1)), (slopes.waking, index), (slopes.top, -1):
        if any_moves(moved.rate):
            active += _along(shares.rate, moved.rate)
        if any_moves(stairs.speeds):
            active += _along(shares.speed, stairs.speeds[k])
        if any_moves(stairs.draws):
            active += ENERGY[:, 0] * jnp.sum(shares.draw * stairs.draws[k])
    if slopes.edges is not None:
        active += _along(slopes.edges, stairs.starts[1:])
    if any_moves(raised):
        active, renewals = active + slopes.threshold * raised, slopes.renewals * raised
    fixed = np.zeros((), jax.dtypes.float0)
    return cycle, Cycle(Scaled(active, fixed), renewals, threshold * renewals)


def _along(slopes: Array, tangent: Array) -> Array:
    # A weight at a time, so that the transpose is a few additions and not a short reduction.
    return jnp.stack([jnp.sum(slope * tangent) for slope in jnp.unstack(slopes, axis=-1)])


def _solved(queue: Queue, threshold: Array, passes: Callable) -> tuple[Cycle, Any]:
    # A value alone has too few loops in a step to gain from groups.
    in_groups = passes is not _one_pass and queue.tables is not None
    return batch_last(_in_lanes, in_groups, _alone)(queue, threshold, passes=passes)


def _in_lanes(queue: Queue, threshold: Array, passes: Callable) -> tuple[Cycle, Any]:
    """The passes, with the tables unless a wanted lane does not fit them."""
    cut = Cut.at(queue, threshold)
    solve = functools.partial(_by_passes, passes, cut)
    if queue.tables is None or queue.trusts_tables:
        return solve(queue)
    unfit = anywhere(queue.wanted & ~fits_tables(queue, threshold))
    return lax.cond(unfit, lambda: solve(queue._replace(tables=None)), lambda: solve(queue))


def _alone(queue: Queue, threshold: Array, passes: Callable) -> tuple[Cycle, Any]:
    """One row gains too little from the tables to be worth compiling both forms."""
    cut = Cut.at(queue, threshold)
    if not queue.trusts_tables:
        queue = queue._replace(tables=None).made_ready(cut.parts, by_rate=passes is not _one_pass)
    return _by_passes(passes, cut, queue)


def _by_passes(passes: Callable, cut: Cut, queue: Queue) -> tuple[Cycle, Any]:
    """In the same shapes, with or without the tables."""
    cycle, slopes = passes(queue, cut)
    cycle = cycle._replace(active=cycle.active.with_exponent())
    return in_every_lane((cycle, slopes), max(queue.lanes, len(cut.threshold)))


def _one_pass(queue: Queue, cut: Cut) -> tuple[Cycle, None]:
    asleep = sleep(queue, cut.threshold)
    waking = Waking.at(queue, cut, queue.blocks(cut.parts), asleep.overshoot)
    return ascend(queue, cut.step, waking.row)[0].cycle(queue, waking, asleep), None


def _both_passes(queue: Queue, cut: Cut, by_edges: bool) -> tuple[Cycle, Slopes]:
    asleep, initial = sleep(queue, cut.threshold), queue.jobs.chain.initial

    def woken(queue: Queue) -> tuple[Waking, Waking]:
        # Beside waking itself, a job that lands on the threshold. That gives τh(L).
        blocks = queue.blocks(cut.parts)
        waking = Waking.at(queue, cut, blocks, asleep.overshoot)
        return waking, Waking.of(queue, cut, blocks[1], queue.scaled(initial))

    (waking, landing), (waking_slope, _) = by_rate(woken, queue)
    last, each = ascend(queue, cut.step, waking.row, slopes=True)
    cycle, hs = last.cycle(queue, waking, asleep), descend(queue).above
    unit = cycle.active.exponent

    def times(row: Scaled, h: Scaled) -> Array:
        return Scaled(by_phase(row.value, h.value), row.exponent + h.exponent).at(unit)

    def in_all(waking: Waking) -> Array:
        upper_edge = jnp.minimum(cut.step + 1, len(hs.value) - 1)
        return waking.accrued.at(unit) + times(waking.row, take(hs, upper_edge))

    def by_step(k: Array, found: Any, step: Step, over: Step, h: Scaled) -> tuple[Shares, Any]:
        arrivals = found.slope.accrued(step).at(unit) + times(found.slope.row, h)
        shares = Shares.of(found.climbed.accrued(step).at(unit), arrivals, queue, step.speed)
        if not by_edges:
            return shares, None
        # Moving an edge changes c there, for each time that the cycle comes down through it.
        crossed = crossings(queue, found.climbed.row, k < cut.step)
        stacked = times(crossed.by(initial), h) * queue.rate
        lower, upper = (
            (weights(over.start, side.draw) * crossed.at(unit) + stacked) / side.speed
            for side in (step, over)
        )
        return shares, lower - upper

    lower = entry((jnp.arange(len(hs.value)), each, queue.steps), slice(-1))
    steps, edges = jax.vmap(by_step)(*lower, *entry((queue.steps, hs), slice(1, None)))
    on_top, top_slope = by_rate(
        lambda queue: above(queue, last.climbed.row, queue.stairs.starts[-1]), queue
    )
    renewals = dot(asleep.overshoot, queue.jobs.chain.exits)
    return cycle, Slopes(
        steps=steps._replace(rate=steps.rate.sum(axis=0)),
        waking=Shares.of(waking.accrued.at(unit), in_all(waking_slope), queue, cut.parts.speed[0]),
        top=Shares.of(on_top.at(unit), top_slope.at(unit), queue, queue.stairs.speeds[-1]),
        step=cut.step,
        edges=edges,
        threshold=renewals * in_all(landing),
        renewals=renewals,
    )

"""A model in the form that the grid reads, and the trapezoid rule for a job's phases."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Inexact, Scalar

from jaxqueue.exact.response.matrices import resolvent, times, with_lanes
from jaxqueue.exact.staircase import Staircase
from jaxqueue.model.arrivals import stationary
from jaxqueue.model.jobs import PhaseType
from jaxqueue.model.model import Model
from jaxqueue.numerics.algebra import transposed
from jaxqueue.numerics.chain import Chain
from jaxqueue.numerics.exponential import exponential


class Phases(NamedTuple):
    """A job's size."""

    initial: Float[Array, " phases"]  # τ
    generator: Float[Array, "phases phases"]  # T
    exits: Float[Array, " phases"]  # t
    mean: Scalar


class Cells(NamedTuple):
    """The trapezoid rule for the phases of a job, across cells of width h. A cell is a lane."""

    # Q = (I - hT/2)^-1, which leads from either end of a cell to its middle.
    half: Float[Array, "phases phases cells"]
    ending: Float[Array, "phases 1 cells"]  # hQt/2, a column
    entering: Float[Array, "1 phases cells"]  # τQ, a row
    within: Float[Array, "cells"]  # τ hQt/2, for a job that starts and ends in the cell

    @classmethod
    def of(cls, jobs: Phases, widths: Array) -> "Cells":
        half = resolvent(jobs.generator[..., None] * widths / 2)
        ending = times(half, jobs.exits[:, None]) * widths / 2
        initial = jobs.initial[None]
        return cls(half, ending, times(initial, half), times(initial, ending)[0, 0])

    @property
    def closed(self) -> "Cells":
        """With one more cell at the top, in which every job ends."""
        phases = len(self.half)
        top = np.eye(phases) / 2, np.full((phases, 1), 0.5), np.zeros((1, phases)), np.ones(())
        return Cells(*(jnp.append(a, b[..., None], -1) for a, b in zip(self, top, strict=True)))

    @property
    def backwards(self) -> "Cells":
        """The adjoint, with which `pile_up` carries values down."""
        half, ending, entering = map(transposed, (self.half, self.entering, self.ending))
        return Cells(half, ending, entering, self.within)

    @property
    def in_turn(self) -> "Cells":
        """With the cells on the first axis, to scan over."""
        return Cells(*(jnp.moveaxis(leaf, -1, 0) for leaf in self))


class Pause(NamedTuple):
    """The transforms of a wait by a server that is not working, by how it ends."""

    arrival: Inexact[Array, "pairs pairs *lanes"]
    woken: Inexact[Array, "pairs states *lanes"]


class Parts(NamedTuple):
    jobs: Phases
    d0: Float[Array, "states states"]
    d1: Float[Array, "states states"]
    curve: Staircase
    threshold: Scalar
    timer: Scalar | None
    wake_time: Scalar | None  # if it is fixed
    stages: Chain | None  # of a random wake time
    through_delay: Float[Array, "states states"]  # exp(D₀ × the sleep delay)

    @classmethod
    def of(cls, model: Model) -> "Parts":
        if model.arrivals is None:
            d0, d1 = -jnp.ones((1, 1)), jnp.ones((1, 1))
        else:
            d0, d1 = jnp.asarray(model.arrivals.d0), jnp.asarray(model.arrivals.d1)
            d0 -= jnp.diag(jnp.sum(d0 + d1, axis=1))
        clock_rate = model.arrival_rate / jnp.sum(stationary(d0 + d1) @ d1)
        d0, d1 = d0 * clock_rate, d1 * clock_rate
        delay = model.sleep_delay
        is_fixed = not isinstance(model.wake_time, PhaseType | None)
        jobs = model.jobs.chain()
        return cls(
            Phases(jobs.initial, jobs.generator, jobs.exits, jobs.mean),
            d0,
            d1,
            Staircase.of(model),
            jnp.asarray(model.wake_threshold, float),
            None if model.wake_timer is None else jnp.asarray(model.wake_timer, float),
            jnp.asarray(model.wake_time, float) if is_fixed else None,
            model.wake_time.chain() if isinstance(model.wake_time, PhaseType) else None,
            jnp.eye(len(d0)) if delay is None else exponential(d0, delay).plain(),
        )

    @property
    def has_fixed_wait(self) -> bool:
        return self.timer is not None or self.wake_time is not None

    def softened(self, least: Array) -> "Parts":
        """With each phase of a job longer by `least`, and the whole job scaled back to its mean.

        The trapezoid rule does not damp a phase that is far shorter than the first cell, but flips
        its sign from cell to cell. `least` falls as h², so extrapolation takes its effect away.
        """
        jobs = self.jobs
        slowing = resolvent(least * jobs.generator) * (1 + least / jobs.mean)
        return self._replace(
            jobs=Phases(jobs.initial, slowing @ jobs.generator, slowing @ jobs.exits, jobs.mean)
        )

    def drain(self, z: Array) -> tuple[Array, Array]:
        """G(z), the time to work off z if nothing arrives, and its integral from zero."""
        starts, pace = self.curve.starts, 1 / self.curve.speeds
        widths = jnp.diff(starts)
        time = jnp.pad(jnp.cumsum(widths * pace[:-1]), (1, 0))
        area = jnp.pad(jnp.cumsum(widths * (time[:-1] + time[1:]) / 2), (1, 0))
        method = "compare_all" if len(starts) <= 8 else "scan"
        step = jnp.searchsorted(starts[1:], z, method=method)
        rest = z - starts[step]
        extra = rest * pace[step]
        return time[step] + extra, area[step] + rest * (time[step] + extra / 2)

    def asleep(self, s: Array) -> Array:
        """The transform of the time to the next arrival, between arrival states."""
        return until(self.d0, self.d1, s)

    @property
    def waking_moves(self) -> Array:
        """The rates between pairs of a stage and an arrival state, while no job arrives."""
        assert self.stages is not None
        each_stage, each_state = np.eye(len(self.stages.exits)), np.eye(len(self.d0))
        return jnp.kron(self.stages.generator, each_state) + jnp.kron(each_stage, self.d0)

    def waking(self, s: Array) -> Pause:
        """From each pair of a stage and an arrival state. The lanes are those of s."""
        assert self.stages is not None
        each_stage, each_state = np.eye(len(self.stages.exits)), np.eye(len(self.d0))
        moves = self.waking_moves
        ends = jnp.kron(each_stage, self.d1), jnp.kron(self.stages.exits[:, None], each_state)
        return Pause(*jnp.split(until(moves, jnp.hstack(ends), s), [len(moves)], axis=1))


def holding_times(moves: Array) -> Array:
    """The mean time until a chain with these rates is left, from each state."""
    return until(moves, jnp.ones((len(moves), 1)), jnp.zeros(()))[:, 0]


def until(moves: Array, ends: Array, s: Array) -> Array:
    """(s - moves)^-1 ends."""
    rank = 2 + jnp.ndim(s)
    identity = with_lanes(jnp.eye(len(moves)), rank)
    stay = s - with_lanes(jnp.diagonal(moves)[:, None], rank)
    jumps = with_lanes(moves, rank) * (1 - identity)
    return times(resolvent(jumps / stay), with_lanes(ends, rank) / stay)


def pile_up(
    flow: Array, cell: Cells, again: Array, placed: Array | None = None
) -> tuple[Array, Array]:
    """Carry work that nobody serves up across a cell. Each job is followed by another with the
    probabilities `again`. The flow has the axes (state, phase, lanes), and what is `placed` in the
    cell counts as jobs that end there.

    Returns the flow in the middle of the cell, and a row of the jobs that end in it.
    """
    ending = transposed(times(flow, cell.ending))
    if placed is not None:
        ending += placed / 2
    ending = times(ending, resolvent(cell.within * again))
    starting = transposed(times(ending, again))
    return times(flow, cell.half) + times(starting, cell.entering), 2 * ending


def pile(
    flow: Array,
    cells: Cells,
    again: Array,
    placed: Array | None = None,
    goes_on: Array | None = None,
) -> Array:
    """`pile_up` from zero through cells in turn. No job follows one that ends where `goes_on` is
    false. Returns the jobs that end in each cell, with the axes (cell, state, lanes)."""

    def up(flow: Array, item: tuple) -> tuple[Array, Array]:
        cell, placed, goes_on = item
        middle, ended = pile_up(flow, cell, again if goes_on is None else again * goes_on, placed)
        return 2 * middle - flow, ended[0]

    return lax.scan(up, flow, (cells, placed, goes_on))[1]

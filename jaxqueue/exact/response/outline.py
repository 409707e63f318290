"""The grids, chosen from where the model's jobs start and where they spend their time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, Scalar

from jaxqueue.exact.method import Distribution
from jaxqueue.exact.response.parts import Parts
from jaxqueue.model.curves import Steps
from jaxqueue.model.metrics import Status
from jaxqueue.model.model import Model

# Every grid divides these cells, in x and in y, evenly.
AHEAD, BEHIND = 32, 16
_MOST_EDGES = 7
_LEVELS = 64
# Jobs are stiff if a phase is this many times too short for the first cells.
_STIFF = 8
# A share of the mean response time or workload may be left out that is this many times the jobs'.
MEAN_SLACK = 100
_TINY = 1e-300


class Survey(NamedTuple):
    """Where the workload lives, from its exact distribution. It has no derivative."""

    status: Int[Array, ""]
    levels: Float[Array, " levels"]
    working: Float[Array, " levels"]  # for each job, the time that is spent at work above each
    # The share of jobs that start above each, or more if those matter more to a mean.
    at_stake: Float[Array, " levels"]
    area: Scalar  # the mean workload over the arrival rate
    scale: Scalar  # cells widen in proportion to this plus the level
    edges: Int[Array, " edges"]  # the indices of those that matter most, or -1
    typical: Scalar  # a response time, to within a small factor
    is_rough: Any = False  # whether an answer need only be good enough to guide a search

    @classmethod
    def of(
        cls, solve: Callable[[Model, Array], Distribution], model: Model, status: Array
    ) -> "Survey":
        """One pass of `solve` serves all the levels, as they are made edges of the curve."""
        model = lax.stop_gradient(model)
        parts, rate = Parts.of(model), model.arrival_rate
        curve, load = parts.curve, rate * parts.jobs.mean
        levels, edges = _levels(model, parts), curve.starts[1:]
        every = jnp.sort(jnp.concatenate([levels, edges]))
        speeds = jnp.append(curve.speeds[curve.locate(every)], curve.speeds[-1])
        exact = solve(model.replace(speed=Steps(every, speeds)), status)
        averages = exact.averages(status)
        place = jnp.searchsorted(every, levels, method="compare_all")
        working = jnp.append(averages.p_active, exact.working_above[place]) + _TINY
        levels = jnp.append(0.0, levels)

        # As many jobs rise through a level as the server comes down through it.
        widths, durations = jnp.diff(levels), jnp.diff(parts.drain(levels)[0])
        decay = jnp.log(working[:-1] / working[1:]) / durations
        crossing = working * jnp.append(decay, decay[-1]) / rate
        work_above = _from_top(-jnp.diff(working) * widths / durations) / load
        asleep = jnp.clip(1 - levels / (parts.threshold + _TINY), 0.0, work_above)
        above = jnp.minimum(crossing + working + asleep * (1 - working[0]), 1.0)

        # A job seldom goes more slowly than the arriving work for long.
        time = _from_top(above[:-1] * jnp.minimum(durations, widths / load))
        area = _from_top(working[:-1] * widths)
        in_bursts = working * jnp.max(jnp.sum(parts.d1, axis=1)) / rate
        means = jnp.maximum(time / time[0], area / area[0]) / MEAN_SLACK
        at_stake = lax.cummax(jnp.maximum(above + in_bursts, means), reverse=True)

        drained = _from_top(above[:-1] * durations)
        quarter = jnp.interp(-0.75 * drained[0], -drained, levels)
        scale = rounded(jnp.minimum(quarter, 2 * parts.jobs.mean))
        jumps = jnp.abs(jnp.diff(1 / curve.speeds))
        weights = jumps * jnp.interp(edges, levels, above) * (scale + edges)
        weights, chosen = lax.top_k(weights, min(len(edges), _MOST_EDGES))
        p_waiting = jnp.maximum(1 - averages.p_active - averages.p_empty - 1e-12, 0.0)
        return cls(
            jnp.asarray(averages.status),
            levels,
            working / rate,
            at_stake,
            jnp.divide(averages.mean_workload, rate),
            scale,
            jnp.where(weights > 0, chosen, -1),
            time[0] + 0.7 * p_waiting * averages.mean_inactive_period,
        )

    @property
    def is_ok(self) -> Array:
        return self.status == Status.OK.value

    def reach(self, left_out: Array) -> Array:
        """The level above which no more than this is at stake."""
        falls, levels = jnp.log(left_out / self.at_stake), self.levels
        after = jnp.clip(jnp.sum(falls < 0), 2, len(levels) - 1)
        (a, b, c), (x, y, z) = (lax.dynamic_slice(v, [after - 2], [3]) for v in (falls, levels))
        # A tail may bend either way between two levels, so the slower of two decays is taken.
        decay = jnp.minimum((b - a) / (y - x), (c - b) / (z - y))
        return rounded(jnp.clip(y - b / (decay + _TINY), y, z))

    def missed(self, nodes: Array, working: Array) -> Array:
        """What is at stake where a grid finds less than half of the time at work.

        `working` is the grid's time in each cell, for each job. Where the workload seldom passes
        between two ranges, coarse grids may all miss one of them, and so agree with each other.
        """
        found = jnp.interp(self.levels, nodes, _from_top(working))
        is_missed = ~(2 * found > self.working)
        return jnp.max(jnp.where(is_missed, self.at_stake, self.at_stake[-1]))


def _levels(model: Model, parts: Parts) -> Array:
    """From well below a job to well above any workload that the top step allows."""
    jobs, curve = parts.jobs, parts.curve
    load = model.arrival_rate * jobs.mean
    backlog = jnp.max(model.jobs.chain().remaining) / (1 - load / curve.speeds[-1])
    if parts.stages is not None:
        backlog += load * jnp.max(parts.stages.remaining)
    if parts.wake_time is not None:
        backlog += load * parts.wake_time
    # Bursts can lengthen the tail by any factor.
    margin = 1e2 if model.arrivals is None else 1e7
    asleep = parts.threshold
    if parts.timer is not None:
        asleep = jnp.minimum(asleep, margin * load * parts.timer)
    highest = 2 * (curve.starts[-1] + asleep) + margin * backlog
    return jnp.geomspace(rounded(jobs.mean / 64, 1), rounded(highest, 1), _LEVELS)


def _from_top(cells: Array) -> Array:
    """The sum of the cells above each of their bounds."""
    return jnp.append(lax.cumsum(cells, reverse=True), 0.0)


class Outline(NamedTuple):
    """What all the grids of a model share."""

    # In x. The threshold and the edges that matter most are among them.
    corners: Float[Array, " corners"]
    # For each cell between corners, whether it is below the threshold.
    sleeps: Bool[Array, "corners-1"]
    scale: Scalar
    growth: Scalar  # in y, the logarithm of how much wider each cell is than the last
    shortest_phase: Scalar  # what the coarsest grid adds to each phase of a stiff job

    @classmethod
    def of(cls, parts: Parts, survey: Survey, left_out: Array, time: Array) -> "Outline":
        """For response times of about `time`, with the share `left_out` of the jobs above it."""
        fixed, left_out, time = lax.stop_gradient((parts, left_out, time))
        # A short time needs cells that are narrow beside the work that can be done in it.
        done = jnp.interp(time, fixed.drain(survey.levels)[0], survey.levels)
        scale = jnp.clip(rounded(done / 2, 1), survey.scale / 1024, survey.scale)
        reach = survey.reach(left_out)
        changes = jnp.diff(fixed.curve.speeds) != 0
        last = jnp.max(jnp.where(changes, fixed.curve.starts[1:], 0.0), initial=fixed.threshold)
        depth = rounded(jnp.clip(last, scale, reach))

        def damped(scale: Array) -> Array:
            """The shortest phase whose ripples die out before the cells have widened."""
            growth = jnp.log1p(reach / scale) / (3 * AHEAD)
            if parts.has_fixed_wait:
                growth = jnp.maximum(growth, jnp.log1p(depth / scale) / BEHIND)
            return 3 * scale * growth**2

        # A job that has been lengthened must not pass a level that it would have stayed below.
        is_stiff = damped(scale) * jnp.max(-jnp.diagonal(fixed.jobs.generator)) > _STIFF
        marks = jnp.append(jnp.where(changes, fixed.curve.starts[1:], 0.0), fixed.threshold)
        lowest = jnp.min(marks, where=marks > 0, initial=scale / 8)
        scale = jnp.where(is_stiff, rounded(lowest), scale)

        count = len(survey.edges)
        regular = _widening(scale, reach, AHEAD - 1 - count)
        # An edge that changes nothing gives its place to a regular corner.
        spare = (regular[1:] + regular[:-1])[2::3][:count] / 2
        edges = jnp.where(survey.edges < 0, spare, parts.curve.starts[1:][survey.edges])
        corners = jnp.concatenate([regular, parts.threshold[None], edges])
        order = jnp.argsort(corners)
        return cls(
            jnp.where(corners < reach, corners, reach)[order],
            jnp.arange(AHEAD) < jnp.argmax(order == len(regular)),
            scale,
            jnp.log1p(depth / scale) / (BEHIND - 1),
            jnp.where(is_stiff, damped(scale), 0.0),
        )

    def ahead(self, split: Array, finest: int) -> tuple[Array, Array]:
        """The nodes in x with `split` cells between corners, and which cells are asleep.

        Empty cells at the end make up the count of `finest`.
        """
        place = jnp.minimum(np.arange(AHEAD * finest + 1) / split, AHEAD)
        corner = jnp.minimum(place.astype(int), AHEAD - 1)
        nodes = self.corners[corner] + (place - corner) * jnp.diff(self.corners)[corner]
        return nodes, self.sleeps[corner[:-1]]

    def behind(self, place: Array) -> Array:
        """The work behind a job, at a place that is counted in the coarsest cells."""
        return self.scale * jnp.expm1(place * self.growth)

    def place(self, behind: Array) -> Array:
        return jnp.log1p(behind / self.scale) / self.growth


def _widening(scale: Array, reach: Array, cells: int) -> Array:
    return scale * jnp.expm1(np.linspace(0, 1, cells + 1) * jnp.log1p(reach / scale))


def rounded(length: Array, per_octave: int = 4) -> Array:
    """Upwards, so that a small change of the model seldom moves a grid or a window.

    Derivatives hold those fixed. The offset keeps the jumps away from round numbers, where models
    are often differenced.
    """
    return jnp.exp2((jnp.ceil(per_octave * jnp.log2(length) - 0.37) + 0.37) / per_octave)

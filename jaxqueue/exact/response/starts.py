"""Where jobs start: the workload just after an arrival, with the state of arrivals and server."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxqueue.exact.response.matrices import resolvent, times
from jaxqueue.exact.response.parts import Cells, Parts, holding_times, pile
from jaxqueue.exact.response.waits import Wait
from jaxqueue.model.arrivals import stationary
from jaxqueue.numerics.algebra import transposed


class Starts(NamedTuple):
    """The share of jobs that start in each cell, by arrival state.

    In a fixed wait it is also by the moment of the `Wait` that is the time left.
    """

    working: Float[Array, "states cells"]
    asleep: Float[Array, "*moments states cells"]
    # For a random wake time, the state is a pair of a stage and an arrival state.
    waking: Float[Array, "*moments states cells"] | None
    quiet: Float[Array, "states cells"]  # the probability that no job comes in G(z)
    # For each job, the time that the server spends at work in each cell, and in which it waits.
    time_working: Float[Array, " cells"]
    time_waiting: Float[Array, " cells"]


class _Stay(NamedTuple):
    """A cycle's sleep, or its waking. A lane is an arrival state in which the cycle may begin."""

    jobs: Float[Array, "*moments cells states lanes"]  # that start in it
    ends: Float[Array, "cells states lanes"]  # where the workload is when it ends
    time: Float[Array, "cells lanes"]


def starts_on(
    parts: Parts, nodes: Array, sleeps: Array, timer: Wait | None, wake_time: Wait | None
) -> Starts:
    """In the cells between these nodes. `sleeps` marks those that lie below the threshold.

    A cycle runs from one emptying to the next.
    """
    jobs, states = parts.jobs, len(parts.d0)
    rule = Cells.of(jobs, jnp.diff(nodes))
    cells, closed = rule.in_turn, rule.closed.in_turn
    durations = jnp.diff(parts.drain(nodes)[0])
    first_job = parts.asleep(jnp.zeros(()))
    to_sleep = parts.through_delay @ first_job
    from_standby = (first_job - to_sleep)[..., None] * jobs.initial

    sleep, passing = _sleep(parts, closed, jnp.append(sleeps, False), to_sleep, timer)
    waking = _waking(parts, closed, sleep.ends, passing, wake_time)
    woken = jnp.swapaxes((waking or sleep).ends, 1, 2)
    (returns, falling), middles = _downwards(parts, cells, durations, woken[:-1], woken[-1])
    emptied = stationary(from_standby.reshape(states, -1) @ returns.reshape(-1, states) + falling)
    working, quiet, time_working = _upwards(
        parts, cells, durations, middles, emptied, jnp.tensordot(emptied, from_standby, 1)
    )

    def in_cycle(jobs: Array) -> Array:
        """Without the few that start above the grid."""
        return jnp.swapaxes(jobs @ emptied, -1, -2)[..., :-1]

    stays = [sleep] if waking is None else [sleep, waking]
    working = working.T + (in_cycle(passing) if waking is None else 0.0)
    inactive = [in_cycle(stay.jobs) for stay in stays]
    total = jnp.sum(working) + sum(map(jnp.sum, inactive))
    return Starts(
        working / total,
        inactive[0] / total,
        None if waking is None else inactive[1] / total,
        quiet.T,
        time_working / total,
        sum(stay.time[:-1] for stay in stays) @ emptied / total,
    )


def _sleep(
    parts: Parts, cells: Cells, sleeps: Array, to_sleep: Array, timer: Wait | None
) -> tuple[_Stay, Array]:
    """The sleep from its first job on, and the jobs that end it by passing the threshold."""
    flow = to_sleep.T[:, None] * parts.jobs.initial[:, None]
    is_below = sleeps[:, None, None]
    if timer is None:
        ended = pile(flow, cells, parts.asleep(jnp.zeros(())), goes_on=sleeps)
        jobs, passing = ended * is_below, ended * ~is_below
        return _Stay(jobs, passing, holding_times(parts.d0) @ jobs), passing

    # One more lane, in which no job follows another, finds the first job.
    again = jnp.pad(timer.again(parts), ((0, 0), (0, 0), (0, 1)))
    flow = jnp.broadcast_to(flow[..., None] + 0j, (*flow.shape, again.shape[-1]))
    ended = pile(flow, cells, again, goes_on=sleeps)
    first = ended[..., -1].real
    whole = _fixed_stay(parts, timer, ended[..., :-1], first, first)
    passing = jnp.sum(whole.jobs, axis=0) * ~is_below
    ends = whole.ends * is_below + passing
    return _Stay(whole.jobs * is_below, ends, whole.time * sleeps[:, None]), passing


def _waking(
    parts: Parts, cells: Cells, begun: Array, passing: Array, wake_time: Wait | None
) -> _Stay | None:
    """Waking is `begun` in each cell either by a job that is `passing`, or by the timer."""
    states, phases = len(parts.d0), len(parts.jobs.exits)
    if wake_time is not None:
        flow = jnp.zeros((states, phases, states, len(wake_time.poles)), complex)
        ended = pile(flow, cells, wake_time.again(parts), begun[..., None])
        return _fixed_stay(parts, wake_time, ended, begun, passing)
    if parts.stages is None:
        return None
    first_stage = jnp.kron(parts.stages.initial[:, None], np.eye(states))
    again, done = parts.waking(jnp.zeros(()))
    ended = pile(jnp.zeros((len(again), phases, states)), cells, again, first_stage @ begun)
    jobs = ended - first_stage @ (begun - passing)
    return _Stay(jobs, done.T @ ended, holding_times(parts.waking_moves) @ ended)


def _fixed_stay(parts: Parts, wait: Wait, ended: Array, begun: Array, opening: Array) -> _Stay:
    """From the transform of when jobs end in each cell, which holds where the wait was `begun`.
    The `opening` jobs have the whole of it before them."""
    workload = wait.workload(parts, ended)
    time = wait.span * jnp.einsum("u,ucml->cl", wait.weights, workload[:-1])
    jobs = jnp.concatenate([wait.arrivals(ended - begun[..., None]), opening[None]])
    return _Stay(jobs, workload[-1], time)


def _downwards(parts: Parts, cells: Cells, durations: Array, woken: Array, cut_off: Array) -> tuple:
    """The flow down through a level is linear in the flow up through it: rising Ψ + falling.

    Returns Ψ and `falling` at zero, and in the middle of each cell. Jobs are cut off at the top.
    """
    states, phases = len(parts.d0), len(parts.jobs.exits)
    each_state = np.eye(states)[:, None]

    def down(carry: tuple[Array, Array], item: tuple[Cells, Array, Array]) -> tuple:
        (returns, falling), (cell, duration, woken) = carry, item
        by_phase = transposed(returns)
        excursion = times(cell.entering, by_phase)[0]
        loops = (parts.d0 + cell.within * parts.d1) / 2 + times(parts.d1, excursion)
        visits = resolvent(duration * loops)
        passing = transposed(2 * times(cell.half, by_phase) - by_phase)
        direct = (passing + each_state * cell.ending).reshape(-1, states)
        middle = times(direct, visits).reshape(returns.shape), times(falling + woken / 2, visits)
        arrivals = duration * times(parts.d1, excursion)
        top = times(middle[0].reshape(-1, states), arrivals).reshape(returns.shape) + passing
        below = 2 * middle[0] - top, 2 * middle[1] - falling - times(middle[1], arrivals)
        # Every path comes back. Through overloaded cells, rounding would grow until it did not.
        return (below[0] / jnp.sum(below[0], axis=-1, keepdims=True), below[1]), middle

    at_top = jnp.broadcast_to(each_state, (states, phases, states)), cut_off
    return lax.scan(down, at_top, (cells, durations, woken), reverse=True)


def _upwards(
    parts: Parts, cells: Cells, durations: Array, middles: tuple, emptied: Array, rising: Array
) -> tuple:
    """The jobs that find the server working, and the probability that none comes in G(z)."""

    def up(carry: tuple[Array, Array], item: tuple) -> tuple:
        (rising, quiet), (cell, duration, returns, falling, waiting) = carry, item
        down = times(rising.reshape(1, -1), returns.reshape(-1, len(quiet))) + falling
        starting = duration * transposed(times(down, parts.d1))
        ended = 2 * times(rising, cell.ending) + cell.within * starting
        rising = 2 * times(rising, cell.half) - rising + starting * cell.entering
        middle = times(waiting, quiet)
        return (rising, 2 * middle - quiet), (ended[:, 0], middle[:, 0], duration * jnp.sum(down))

    waiting = jnp.moveaxis(resolvent(parts.d0[..., None] * durations / 2), -1, 0)
    items = cells, durations, middles[0], (emptied @ middles[1])[:, None], waiting
    return lax.scan(up, (rising, jnp.ones((len(emptied), 1))), items)[1]

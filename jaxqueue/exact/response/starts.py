"""Where jobs start: the workload just after an arrival, with the state of arrivals and server."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxqueue.exact.response.matrices import resolvent, times
from jaxqueue.exact.response.parts import Cells, Parts, holding_times, pile_up
from jaxqueue.model.arrivals import stationary
from jaxqueue.numerics.algebra import transposed


class Starts(NamedTuple):
    """The share of jobs that start in each cell. Each is a row by state, with a cell in a lane."""

    working: Float[Array, "1 states cells"]
    asleep: Float[Array, "1 states cells"]
    waking: Float[Array, "1 pairs cells"] | None  # by stage and arrival state
    # Those of `working` that no job follows before they end, in all states.
    alone: Float[Array, " cells"]
    # For each job, the time that the server spends at work in each cell, and in which it waits.
    time_working: Float[Array, " cells"]
    time_waiting: Float[Array, " cells"]

    @property
    def total(self) -> Array:
        return jnp.sum(jnp.concatenate(jax.tree.leaves(self[:3]), axis=1))


def starts_on(parts: Parts, nodes: Array, sleeps: Array) -> Starts:
    """In the cells between these nodes. `sleeps` marks those that lie below the threshold.

    A cycle runs from one emptying to the next. At first its flows have a lane for each arrival
    state in which it may begin.
    """
    jobs, states = parts.jobs, len(parts.d0)
    cells = Cells.of(jobs, jnp.diff(nodes)).in_turn
    durations = jnp.diff(parts.drain(nodes)[0])
    first_job = parts.asleep(jnp.zeros(()))
    to_sleep = parts.dozing @ first_job
    from_standby = (first_job - to_sleep)[..., None] * jobs.initial

    piled, waits, woken, cut_off = _inactive(parts, cells, sleeps, to_sleep)
    (returns, falling), middles = _downwards(parts, cells, durations, woken, cut_off)
    emptied = stationary(from_standby.reshape(states, -1) @ returns.reshape(-1, states) + falling)
    working, quiet, time_working = _upwards(
        parts, cells, durations, middles, emptied, jnp.tensordot(emptied, from_standby, 1)
    )

    piled = jnp.einsum("cql,l->qc", piled, emptied)[None]
    asleep = jnp.where(sleeps, jnp.sum(piled.reshape(1, -1, states, len(sleeps)), axis=1), 0.0)
    working, waking = working.T[None], jnp.where(sleeps, 0.0, piled)
    if wakes_at_once := parts.stages is None:
        working += waking
    alone = jnp.sum(working[0] * quiet.T, axis=0)
    found = Starts(
        working, asleep, None if wakes_at_once else waking, alone, time_working, waits @ emptied
    )
    return jax.tree.map(lambda leaf: leaf / found.total, found)


def _inactive(parts: Parts, cells: Cells, sleeps: Array, to_sleep: Array) -> tuple:
    """The jobs that end in each cell before work starts, and how often work starts there.

    The first stage of waking is drawn on falling asleep, so that one flow serves both modes.
    """
    states, zero = len(parts.d0), jnp.zeros(())
    if parts.stages is None:
        stage, again, done = jnp.ones(1), jnp.zeros((states, states)), jnp.eye(states)
    else:
        stage, (again, done) = parts.stages.initial, parts.waking(zero)
    sleeping = jnp.kron(np.eye(len(stage)), parts.asleep(zero))

    def up(flow: Array, item: tuple[Cells, Array]) -> tuple[Array, Array]:
        middle, ended = pile_up(flow, item[0], jnp.where(item[1], sleeping, again))
        return 2 * middle - flow, ended[0]

    first = jnp.kron(stage[:, None], to_sleep.T)[:, None] * parts.jobs.initial[:, None]
    last, piled = lax.scan(up, first, (cells, sleeps))
    woken = jnp.where(sleeps[:, None, None], 0.0, jnp.einsum("cql,qm->clm", piled, done))
    gaps = jnp.tile(holding_times(parts.d0), len(stage))
    waking = 0.0 if parts.stages is None else holding_times(parts.waking_moves)
    waits = jnp.einsum("cql,cq->cl", piled, jnp.where(sleeps[:, None], gaps, waking))
    return piled, waits, woken, jnp.sum(last.reshape(len(stage), states, -1, states), axis=(0, 2)).T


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
    """The jobs that find the server working, and the chances that none comes in G(z)."""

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

"""The server's response to a run of arrivals, with no time steps.

Let C(z) be the time that the active server takes to work off z if nothing arrives. Between
arrivals C(workload) falls at rate one, so each arrival takes two look-ups in a table of C.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue.errors import ModelError
from jaxqueue.model.model import Model
from jaxqueue.numerics.precision import Real, is_traced
from jaxqueue.simulation.lookup import padded, read, row_of

_LEAST_ROWS = 4096


class Server(NamedTuple):
    """The wake threshold, and a row for each step of the speed curve."""

    threshold: Real
    rows: Real  # the rest of each column is padding
    level: Real  # the workload at the foot of the step
    speed: Real
    power: Real
    # What it takes to work off `level`.
    time: Real
    area: Real
    energy: Real

    @classmethod
    def of(cls, model: Model) -> "Server":
        if is_traced(model):
            raise ModelError("A simulation needs plain numbers: call it outside jit, vmap or grad.")
        with jax.enable_x64(True):
            steps = model.speed.steps()
        level, speed = np.append(0.0, steps.edges), steps.speeds
        power = model.costs.power(speed)
        with np.errstate(over="ignore", invalid="ignore"):  # at an edge that is out of reach
            spans = np.diff(level) / speed[:-1]
            amounts = spans, spans * (level[:-1] + level[1:]) / 2, spans * power[:-1]
            totals = [np.append(0.0, np.cumsum(amount)) for amount in amounts]
        columns = (padded(column, _LEAST_ROWS) for column in (level, speed, power, *totals))
        return cls(np.float64(model.wake_threshold), np.int32(len(level)), *columns)

    def time_to_empty(self, workload: np.ndarray) -> np.ndarray:
        """C(workload), in NumPy."""
        row = self.level[: self.rows].searchsorted(workload, side="right") - 1
        return self.time[row] + (workload - self.level[row]) / self.speed[row]


class State(NamedTuple):
    """What an arriving job finds."""

    workload: Real
    active: Real

    @classmethod
    def empty(cls, *shape: int) -> "State":
        return cls(np.zeros(shape), np.zeros(shape, bool))


class Intervals(NamedTuple):
    """An entry for each arrival, which covers the time from it to the next arrival."""

    size: Real
    peak: Real  # the workload just after the arrival
    trough: Real  # the workload just before the next
    drain: Real  # C(peak)
    active: Real  # just after the arrival
    woke: Real
    active_time: Real
    inactive_time: Real
    area: Real  # under the workload
    energy: Real  # drawn while active

    def between(self, start: int | None, stop: int | None) -> "Intervals":
        return Intervals(*(column[start:stop] for column in self))


def serve(server: Server, state: State, sizes: Array, gaps: Array) -> tuple[State, Intervals]:
    """Take jobs in turn, each followed by its gap.

    An infinite gap ends a trace: the server wakes for whatever waits, and time stops when it is
    done.
    """

    def arrive(state: State, job: tuple[Array, Array]) -> tuple[State, Array]:
        size, gap = job
        peak = state.workload + size
        active = _is_active(server, state, peak, gap)
        time_left = jnp.maximum(_work_off(server, peak)[0] - gap, 0.0)
        row = row_of(server.time, server.rows, time_left)
        above = (time_left - read(server.time, row)) * read(server.speed, row)
        trough = jnp.where(active, jnp.minimum(read(server.level, row) + above, peak), peak)
        return State(trough, active & (trough > 0)), jnp.where(active, trough, -trough)

    # The loop is the slow part, so it records one number, negative while the server sleeps.
    last, signed = lax.scan(arrive, state, (sizes, gaps))
    troughs = jnp.abs(signed)
    found = jax.tree.map(_shifted, state, State(troughs, signed > 0))
    peaks = found.workload + sizes
    active = _is_active(server, found, peaks, gaps)
    drain, area, energy = _work_off(server, peaks)
    _, area_left, energy_left = _work_off(server, troughs)
    active_time = jnp.where(active, jnp.minimum(drain, gaps), 0.0)
    inactive_time = jnp.where(jnp.isinf(gaps), 0.0, gaps - active_time)
    area = jnp.where(active, area - area_left, peaks * inactive_time)
    energy = jnp.where(active, energy - energy_left, 0.0)
    woke = active & ~found.active
    return last, Intervals(
        sizes, peaks, troughs, drain, active, woke, active_time, inactive_time, area, energy
    )


def _is_active(server: Server, found: State, peak: Array, gap: Array) -> Array:
    return found.active | (peak > jnp.where(jnp.isinf(gap), 0.0, server.threshold))


def _work_off(server: Server, workload: Array) -> tuple[Array, Array, Array]:
    """The time, area and energy that it takes to get from this workload to none."""
    row = row_of(server.level, server.rows, workload)
    level, speed, power, time, area, energy = (read(column, row) for column in server[2:])
    span = (workload - level) / speed
    return time + span, area + span * (workload + level) / 2, energy + span * power


def _shifted(first: Array, column: Array) -> Array:
    return jnp.concatenate([first[None], column[:-1]])

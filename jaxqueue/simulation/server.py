"""A policy as a table, from which the workload can be followed with no time steps.

Let C(z) be the time that the active server takes to work off z if nothing arrives. Between
arrivals C(workload) falls at rate one, so each arrival takes two look-ups in a table of C.
"""

from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue.errors import ModelError
from jaxqueue.model.jobs import PhaseType
from jaxqueue.model.model import Model
from jaxqueue.model.standard import stepped
from jaxqueue.numerics.precision import Numbers, Real, is_traced, namespace
from jaxqueue.simulation.lookup import FEW_ROWS, greater, lesser, look_up, padded

_LEAST_ROWS = 4096
# Rounding in C is then about 1e-10 of a job.
_MOST_SHIFT = 1e6


class Server(NamedTuple):
    """One policy, or one for each entry of a last axis. The table has a row for each step."""

    threshold: Real
    # The program leaves out what is None. The first two are given together, or not at all.
    wake_time: Real | None  # its mean
    sleep_delay: Real | None
    wake_timer: Real | None
    rows: Numbers  # the rest of the table is padding
    level: Numbers  # the workload at the foot of the step
    speed: Numbers
    shift: Numbers  # within the step, C(z) = (z + shift) / speed
    unit_time: Numbers  # for each unit of work
    unit_energy: Numbers
    # What it takes to work off `level`.
    time: Numbers
    area: Numbers
    energy: Numbers

    @classmethod
    def of(cls, model: Model) -> "Server":
        if is_traced(model):
            raise ModelError("A simulation needs plain numbers: call it outside jit, vmap or grad.")
        steps = stepped(model).speed.steps()
        timer = np.inf if model.wake_timer is None else model.wake_timer
        numbers = map(np.float64, (model.wake_threshold, *delays(model), timer))
        server = cls.tabulated(steps.edges, steps.speeds, model.costs.power(steps.speeds), *numbers)
        return jax.tree.map(lambda c: padded(c, _LEAST_ROWS) if np.ndim(c) else c, server)

    @classmethod
    def tabulated(
        cls,
        edges: np.ndarray,
        speeds: np.ndarray,
        power: np.ndarray,
        threshold: Real,
        wake_time: Real | None = None,
        sleep_delay: Real | None = None,
        wake_timer: Real | None = None,
    ) -> "Server":
        """The steps run along the first axis. An edge may repeat, which skips a speed."""
        zero = np.zeros_like(speeds[:1])
        level = np.concatenate([zero, edges])
        with np.errstate(over="ignore", invalid="ignore"):  # at an edge that is out of reach
            spans = np.diff(level, axis=0) / speeds[:-1]
            time, area, energy = (
                np.concatenate([zero, np.cumsum(amount, axis=0)])
                for amount in (spans, spans * (level[:-1] + level[1:]) / 2, spans * power[:-1])
            )
            lines = level, speeds, time * speeds - level, 1 / speeds, power / speeds
        rows = np.array(len(level), np.int32)
        return cls(threshold, wake_time, sleep_delay, wake_timer, rows, *lines, time, area, energy)

    def in_blocks(self, lanes: int) -> "Server":
        """With a new first axis, over blocks of this many policies. The last policy fills up."""
        count = self.level.shape[1]
        policies = np.minimum(np.arange(-(-count // lanes) * lanes), count - 1).reshape(-1, lanes)
        columns = self._replace(rows=np.full(count, self.rows))
        blocks = jax.tree.map(lambda c: np.moveaxis(c[..., policies], -2, 0).copy(), columns)
        return blocks._replace(rows=blocks.rows[:, 0])

    def some(self, policies: np.ndarray) -> "Server":
        return jax.tree.map(lambda c: c[..., policies] if np.ndim(c) else c, self)

    @property
    def never_sleeps(self) -> Numbers:
        xp = namespace(self)
        delay = xp.zeros_like(self.threshold) if self.sleep_delay is None else self.sleep_delay
        return xp.asarray(delay == np.inf)

    def loses_digits(self, sizes: np.ndarray) -> np.ndarray:
        """For each policy, whether C is too coarse to follow these jobs by.

        Above a step that is far slower than its own, C(z) is large and hardly moves with z.
        """
        level = self.level[: self.rows]
        shift = self.shift[: self.rows]
        is_coarse = np.isfinite(shift) & (shift / _MOST_SHIFT > np.maximum(level, sizes.mean()))
        return np.any(is_coarse & (level < sizes.sum()), axis=0)

    def time_to_empty(self, workload: Numbers) -> Numbers:
        """C(workload), in NumPy or JAX."""
        speed, shift = look_up(self.level, self.rows, workload, self.speed, self.shift)
        # XLA repeats cheap work for each of its users, but keeps the result of a division.
        return (workload + shift) / speed

    def workload_at(self, time_left: Numbers) -> Array:
        """The inverse of C."""
        speed, shift = look_up(self.time, self.rows, time_left, self.speed, self.shift)
        return time_left * speed - shift

    def to_work_down(self, high: Numbers, low: Numbers) -> tuple[Numbers, Numbers]:
        """The area under the workload, and the energy, on the way from `high` down to `low`."""
        if len(self.level) > FEW_ROWS:
            (area, energy), (area_left, energy_left) = map(self._to_work_off, (high, low))
            return area - area_left, energy - energy_left
        cuts = [low, *(lesser(high, greater(low, level)) for level in self.level[1:]), high]
        area = energy = jnp.zeros_like(high)
        for row, (foot, top) in enumerate(pairwise(cuts)):
            area += (top - foot) * (top + foot) * self.unit_time[row]
            energy += (top - foot) * self.unit_energy[row]
        return area / 2, energy

    def _to_work_off(self, workload: Numbers) -> tuple[Numbers, Numbers]:
        columns = self.level, self.unit_time, self.unit_energy, self.area, self.energy
        level, unit_time, unit_energy, area, energy = look_up(
            self.level, self.rows, workload, *columns
        )
        above = workload - level
        return area + above * unit_time * (workload + level) / 2, energy + above * unit_energy


def delays(model: Model) -> tuple[float, float]:
    """The mean wake time and the sleep delay, each zero if the model has none."""
    wake_time = model.wake_time.mean if isinstance(model.wake_time, PhaseType) else model.wake_time
    wake_time, sleep_delay = (0.0 if t is None else t for t in (wake_time, model.sleep_delay))
    return wake_time, sleep_delay

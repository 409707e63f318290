"""The fluid solver, as a `Method`."""

import functools
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue.exact.fluid import adjoint, counts, limits
from jaxqueue.exact.fluid.counts import Varying
from jaxqueue.exact.fluid.cycle import Cycle
from jaxqueue.exact.fluid.distribution import Distribution
from jaxqueue.exact.fluid.downward import Descent, descend, ends_after
from jaxqueue.exact.fluid.dynamics import ABOVE
from jaxqueue.exact.fluid.inactive import inactive_at
from jaxqueue.exact.fluid.sleep import Sleep
from jaxqueue.exact.fluid.system import System
from jaxqueue.exact.fluid.traffic import Traffic
from jaxqueue.exact.method import Found
from jaxqueue.exact.staircase import Staircase
from jaxqueue.model.jobs import PhaseType
from jaxqueue.model.metrics import Status
from jaxqueue.model.model import Model
from jaxqueue.model.value import are_equal
from jaxqueue.numerics.precision import Real, is_traced

# The flat names that can change the shapes of the solver's arrays.
_SHAPING = ("initial", "generator", "d0", "d1", "wake_time", "wake_timer")
_TRAFFIC = {"initial", "generator", "job_mean", "d0", "d1"}
# With more, NumPy would take longer in each call than compiling does once.
_FEW_PHASES = 32


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["traffic", "source"],
    meta_fields=["states", "phases", "stages", "blocks", "timer_blocks"],
)
@dataclass(frozen=True)
class Fluid:
    """Solves any model, as a Markov-modulated fluid queue."""

    states: int  # of the arrivals
    phases: int  # of the jobs
    stages: int  # of a random wake time, or zero
    blocks: int  # one for each count of arrivals during a fixed wake time, or zero
    timer_blocks: int  # and for each from the first job until work starts, or zero
    traffic: Traffic | None  # if all rows share it
    source: tuple | None  # the jobs and arrivals that it was worked out from

    shares_tails: ClassVar[bool] = True
    thresholds_at_once: ClassVar[int] = 1

    @classmethod
    def of(
        cls,
        model: Model,
        varying: Varying = MappingProxyType({}),
        max_wake_arrivals: int | None = None,
    ) -> "Fluid":
        """The method, sized for a batch. It raises if its matrices would be too large.

        Args:
            model: what the rows share. Its numbers may be traced.
            varying: by flat name, the values that rows may take, along the first axis.
            max_wake_arrivals: how many arrivals to allow for, where tracing hides it.
        """
        shaped = _shaped_as_rows(model, varying)

        def blocks(limit: int, *bounds: float | None) -> int:
            """Any one of the bounds is enough. One that is hidden is taken as the caller says."""
            most = limits.most_blocks(shaped, limit)
            needed = min((bound for bound in bounds if bound is not None), default=np.inf)
            if None not in bounds:
                # Far past the limit the fewest will do, to find at once that there is no answer.
                is_hopeless = needed > 4 * most and not varying
                needed = max(0 if is_hopeless else needed, max_wake_arrivals or 0)
            elif max_wake_arrivals is not None:
                needed = min(needed, max_wake_arrivals)
            elif needed >= min(most, limits.MAX_WAKE_BLOCKS):
                needed = limits.TRACED_BLOCKS - 1
            return limits.blocks_holding(needed, most, closely=bool(varying))

        waking = timer = 0
        if not isinstance(shaped.wake_time, PhaseType | None):
            waking = blocks(limits.MAX_WAKE_BLOCKS, counts.wake_arrivals(model, varying))
        if shaped.wake_timer is not None:
            timer = blocks(limits.MAX_TIMER_BLOCKS, *_timer_bounds(model, varying))
        sizes, traffic = limits.sizes(shaped), None
        is_shared = not (is_traced(model.jobs, model.arrivals) or _TRAFFIC & varying.keys())
        if is_shared and len(model.jobs.initial) <= _FEW_PHASES:
            with np.errstate(all="ignore"):
                traffic = Traffic.of(model)
        return cls(*sizes, waking, timer, traffic, traffic and (model.jobs, model.arrivals))

    @property
    def attempts(self) -> tuple["Fluid"]:
        return (self,)

    def screen(self, model: Model) -> Array:
        status = limits.screen(
            model, self._traffic(model), self._finite(model, model.wake_threshold)
        )
        if self.source is None:
            return status
        is_as_planned = are_equal(self.source, (model.jobs, model.arrivals))
        return jnp.where(is_as_planned, status, np.int8(Status.INVALID))

    def solve(self, model: Model, status: Array, levels: Array) -> Found:
        system = self._system(model, status).watching(levels)
        threshold = self._finite(model, model.wake_threshold)
        return _found(system, threshold, status, levels, adjoint.ends)

    def one_pass(self, model: Model, status: Array, levels: Array) -> tuple[Descent | None, Array]:
        """A timer ends at the threshold, so with one the thresholds share nothing."""
        system = self._system(model, status).watching(levels)
        return None if self.timer_blocks else descend(system.dynamics, system.stairs), status

    def after_pass(
        self, model: Model, done: tuple[Descent | None, Array], levels: Array, threshold: Array
    ) -> Found:
        descent, status = done
        threshold = self._finite(model, threshold)
        system = self._system(model, status).watching(levels)
        status = limits.screen_threshold(system.traffic, threshold, status)
        ends = adjoint.ends if descent is None else functools.partial(ends_after, descent=descent)
        return _found(system.wanted_if(status == Status.OK.value), threshold, status, levels, ends)

    def distribution(self, model: Model, status: Array) -> Distribution:
        threshold = self._finite(model, model.wake_threshold)
        return Distribution.of(self._system(model, status), threshold)

    def step_work(self, model: Model) -> int:
        sources = max(self.blocks + self.timer_blocks, 1) + self.stages
        return 8 * (self.states * self.phases + 1) ** 2 * sources

    def explain(self, model: Model) -> str:
        if self.blocks and (needed := counts.wake_arrivals(model, {}) or 0) > self.blocks:
            instead = "Give wake_time as a PhaseType, such as an Erlang, which has no such limit"
            most = limits.most_blocks(model, limits.MAX_WAKE_BLOCKS)
            return _too_many("wake_time", needed, most, instead)
        if self.timer_blocks and (needed := _timer_bound(model)) > self.timer_blocks:
            instead = "Use a shorter timer, a lower threshold or fewer phases"
            most = limits.most_blocks(model, limits.MAX_TIMER_BLOCKS)
            return _too_many("wake_timer and stay below the threshold", needed, most, instead)
        return (
            "Float64 cannot give this model's answer to nine digits. A speed is too close to the "
            "arriving work, an overloaded stretch is so wide that an active period passes 1e280, "
            "or the model's rates are too far apart."
        )

    def _finite(self, model: Model, threshold: Real) -> Array:
        """In place of no threshold, one that the jobs of a timer pass with a chance below 1e-80.

        It lies above every edge, so no overloaded step can give weight to that chance.
        """
        threshold = jnp.asarray(threshold, float)
        if not self.timer_blocks:
            return threshold
        # Whatever its phase, a job outlasts e times this with a chance of at most 1/e.
        longest = jnp.max(self._traffic(model).jobs.remaining)
        far = Staircase.of(model).starts[-1] + 10 * longest * (self.timer_blocks + 100)
        return jnp.where(threshold == np.inf, lax.stop_gradient(far), threshold)

    def _system(self, model: Model, status: Array) -> System:
        wanted = status == Status.OK.value
        return System.of(model, self._traffic(model), wanted, self.blocks, self.timer_blocks)

    def _traffic(self, model: Model) -> Traffic:
        return Traffic.of(model) if self.traffic is None else self.traffic


def holds_timer(model: Model) -> bool:
    """Whether a concrete model's timer, if any, is within the limit. It compiles nothing."""
    if model.wake_timer is None:
        return True
    return _timer_bound(model) < limits.most_blocks(model, limits.MAX_TIMER_BLOCKS)


def _found(system: System, threshold: Array, status: Array, levels: Array, ends: Any) -> Found:
    sleep = Sleep.of(system, threshold)
    cycle = Cycle.of(system, sleep, ends(system.dynamics, system.stairs, threshold, sleep.starts))
    above = cycle.active[ABOVE:]
    if len(levels):
        near = jnp.minimum(levels, system.highest)
        above += lax.map(lambda x: inactive_at(system, cycle, threshold, x).above, near)
    return Found(cycle.averages(status), jnp.minimum(cycle.share(above), 1.0))


def _timer_bounds(model: Model, varying: Varying) -> tuple[float | None, float | None]:
    return counts.timer_arrivals(model, varying), counts.jobs_below_threshold(model, varying)


def _timer_bound(model: Model) -> float:
    return min(bound or 0.0 for bound in _timer_bounds(model, {}))


def _too_many(during: str, needed: float, most: int, instead: str) -> str:
    if needed < most:
        return f"Too many jobs may arrive during {during}. Pass max_wake_arrivals={int(needed)}."
    return (
        f"Too many jobs may arrive during {during}: the chance of {most} or more must be below "
        f"1e-15, even in a burst, whatever max_wake_arrivals is. {instead}, or simulate."
    )


def _shaped_as_rows(model: Model, varying: Varying) -> Model:
    """Zeros in the shapes of a row's model. Only shapes are read, as the row may be malformed."""
    row = {name: np.zeros(varying[name].shape[1:]) for name in _SHAPING if name in varying}
    if not row:
        return model
    with jax.enable_x64(True):
        shapes = jax.eval_shape(lambda model, row: model.replace(**row), model, row)
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape), shapes)

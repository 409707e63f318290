"""What the solver can take: a model's status before any pass, and the sizes of its arrays."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue.errors import ModelError
from jaxqueue.exact.fluid.climb import TILE
from jaxqueue.exact.fluid.doubling import REACH
from jaxqueue.exact.fluid.traffic import Traffic
from jaxqueue.exact.staircase import Staircase
from jaxqueue.model.jobs import PhaseType
from jaxqueue.model.metrics import Status
from jaxqueue.model.model import Model
from jaxqueue.model.value import all_hold
from jaxqueue.numerics.precision import Real

# Arrival states times job phases, and that times the stages of a random wake time.
MAX_UP_STATES, MAX_WAKING_STATES = 512, 2048
# There is a block of states for each count of arrivals during a fixed wake time, or a timer.
MAX_WAKE_BLOCKS, MAX_TIMER_BLOCKS, _MAX_BLOCK_STATES = 512, 4096, 8192
# How many there are when tracing hides how many to expect, and at the least.
TRACED_BLOCKS, _LEAST_BLOCKS = 128, 16
# Rounding errors, of about 2e-15, may be magnified this much and still leave nine digits.
_MAGNIFICATION = 2e5
# Float64 spans about this many factors of e on either side of one.
_E_FOLDS = 700.0


def screen(model: Model, traffic: Traffic, threshold: Real) -> Array:
    """The status, as far as it is known before the pass. The pass may still run out of range."""
    starts, speeds, _ = Staircase.of(model)
    load, tempo = model.arrival_rate * traffic.work, model.arrival_rate / traffic.rate

    # Near a load of one, the answer moves with the load as fast as the step is wide in jobs.
    excess, widths = load - speeds[:-1], jnp.diff(starts)
    near = jnp.abs(excess) * _MAGNIFICATION < load * jnp.where(excess > 0, _E_FOLDS, 1.0)
    narrow = jnp.sum(jnp.where(near, widths, 0.0)) < _MAGNIFICATION * traffic.wander

    spans = [jnp.maximum(traffic.fastest, tempo / jnp.min(speeds)) * starts[-1]]
    times: list = [model.wake_time, model.wake_timer]
    if model.sleep_delay is not None:
        times.append(jnp.where(model.sleep_delay == np.inf, 0.0, model.sleep_delay))
    spans += [tempo * time for time in times if not isinstance(time, PhaseType | None)]
    in_reach = jnp.max(jnp.array(spans)) < REACH

    slack = speeds[-1] - load
    accurate = (slack * _MAGNIFICATION > load) & narrow & traffic.mixes & in_reach
    status = jnp.where(accurate, Status.OK.value, Status.OUT_OF_RANGE.value)
    status = jnp.where(slack > 0, status, Status.UNSTABLE.value)
    status = jnp.where(all_hold(model.rules()), status, Status.INVALID.value)
    return screen_threshold(traffic, threshold, status)


def screen_threshold(traffic: Traffic, threshold: Real, status: Array) -> Array:
    """The status at a threshold, from the status of the rest of the model."""
    too_far = (status == Status.OK.value) & ~(threshold * traffic.fastest < REACH)
    status = jnp.where(too_far, Status.OUT_OF_RANGE.value, status)
    valid = (threshold >= 0) & (threshold < np.inf)
    return jnp.where(valid, status, Status.INVALID.value).astype(np.int8)


def sizes(model: Model) -> tuple[int, int, int]:
    """Arrival states, job phases and waking stages. It raises if they are too many."""
    states = 1 if model.arrivals is None else len(model.arrivals.d0)
    count = states * len(model.jobs.initial)
    stages = len(model.wake_time.initial) if isinstance(model.wake_time, PhaseType) else 0
    if count > MAX_UP_STATES:
        raise ModelError(
            f"The states of arrivals times the phases of jobs come to {count:,}, but the exact "
            f"solver's limit is {MAX_UP_STATES}. Use fewer, or simulate."
        )
    if count * stages > MAX_WAKING_STATES:
        raise ModelError(
            f"The phases of wake_time, times those of jobs and the states of arrivals, come to "
            f"{count * stages:,}, but the exact solver's limit is {MAX_WAKING_STATES:,}. "
            "Use fewer, or simulate."
        )
    return states, len(model.jobs.initial), stages


def most_blocks(model: Model, limit: int) -> int:
    states, phases, _ = sizes(model)
    return min(limit, 2 ** ((_MAX_BLOCK_STATES // (states * phases)).bit_length() - 1))


def blocks_holding(arrivals: float, most: int, closely: bool) -> int:
    """A power of two, so that many models share one program. A batch is fitted `closely`."""
    needed = max(int(min(arrivals, most)) + 1, _LEAST_BLOCKS)
    if not closely:
        return min(most, 2 ** (needed - 1).bit_length())
    unit = TILE if needed > TILE else 2
    return min(most, unit * math.ceil(needed / unit))

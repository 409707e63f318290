"""The status of a model, decided before any pass is made."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue.exact.queue import Queue
from jaxqueue.model.metrics import Status
from jaxqueue.model.model import Model
from jaxqueue.model.value import all_hold
from jaxqueue.numerics.blocks import REACH

# Rounding errors of about 4e-16 may be magnified this much and still leave nine digits.
_MAGNIFICATION = 2e6
# Float64 spans about this many factors of e on either side of one.
_E_FOLDS = 700.0


def screen(model: Model) -> Array:
    queue = Queue.of(model)
    stable = queue.load < queue.speeds[-1]  # (3.3)
    in_range = _well_conditioned(queue) & within_reach(queue, model.wake_threshold)
    status = jnp.where(in_range, Status.OK.value, Status.OUT_OF_RANGE.value)
    status = jnp.where(stable, status, Status.UNSTABLE.value)
    return jnp.where(all_hold(model.rules()), status, Status.INVALID.value).astype(np.int8)


def within_reach(queue: Queue, level: Array) -> Array:
    """Whether the doublings can span a stretch from zero to this level at the top speed."""
    return level * jnp.maximum(queue.series.norm, queue.rate / queue.speeds[-1]) < REACH


def _well_conditioned(queue: Queue) -> Array:
    """Whether the last digit of the load, which rounding has touched, leaves the answer alone."""
    jobs, steps = queue.jobs, queue.finite_steps
    excess = queue.load - steps.speed
    # Near a load of one, the answer moves with the load as fast as the step is wide in jobs.
    near = jnp.abs(excess) * _MAGNIFICATION < queue.load * jnp.where(excess > 0, _E_FOLDS, 1.0)
    balanced = jnp.sum(jnp.where(near, steps.width, 0.0))
    residual_job = jobs.initial @ jobs.remaining_square / jobs.mean
    # Growth in overloaded steps may be cancelled by decay in others. These bound each.
    growth = queue.rate * jnp.sum(jnp.where(excess > 0, steps.width / steps.speed, 0.0))
    decay = queue.series.norm * jnp.sum(jnp.where(excess > 0, 0.0, steps.width))
    # All phases share one exponent, so one that is never entered could crowd the others out.
    all_entered = jnp.all(jobs.initial @ jobs.occupation > 0)
    return (
        ((queue.speeds[-1] - queue.load) * _MAGNIFICATION > queue.load)
        & (balanced < _MAGNIFICATION * residual_job)
        & (jnp.minimum(growth, decay) < jnp.where(all_entered, _MAGNIFICATION, _E_FOLDS))
        & (growth < REACH)
        & (queue.starts[-1] * jnp.maximum(queue.series.norm, 1 / jobs.mean) < REACH)
    )

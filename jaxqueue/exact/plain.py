"""The plain path: the pass without its guards, and the test of whether a row can do without them.

Each function takes one model and is meant for `vmap`, under which it computes in lanes. Its status
is `NEEDS_GUARDS` where the row has to take the guarded path instead.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue.exact.cycle import averages, cycle, cycle_at
from jaxqueue.exact.descent import (
    Descent,
    descend_to,
    descend_to_edges,
)
from jaxqueue.exact.guarded import Pass
from jaxqueue.exact.plain_queue import DOUBLINGS, PlainQueue, doublings_for
from jaxqueue.exact.queue import Queue
from jaxqueue.exact.screening import screen_rules
from jaxqueue.model.jobs import PhaseType
from jaxqueue.model.metrics import Averages, Status
from jaxqueue.model.model import Model
from jaxqueue.model.value import non_negative
from jaxqueue.numerics.algebra import UNROLLED
from jaxqueue.numerics.blocks import Series, radii
from jaxqueue.numerics.chain import Chain
from jaxqueue.numerics.lanes import in_lanes
from jaxqueue.numerics.precision import is_traced

# Never seen by users: whoever finds it tries the row again.
NEEDS_GUARDS = np.int8(-2)
# h is a product of at most six amounts below this size and a growth below e**_GROWTH, so it stays
# far inside the range of float64.
_MODERATE, _GROWTH = 1e30, 200.0


class Jobs(NamedTuple):
    """All that depends on the job sizes alone. For plain numbers it is worked out in NumPy."""

    chain: Chain
    series: Series
    renewal_series: Series

    @classmethod
    def of(cls, jobs: PhaseType) -> "Jobs":
        chain = Chain.of(jobs.initial, jobs.generator)
        return cls(chain, chain.job_series(), chain.renewal_series())


# The axis of the rows in a batch of passes: the last, where the lanes are.
ROW_AXES = -1


def screen(model: Model, jobs: Jobs | None = None) -> Array:
    """The status of a model in float64. `jobs` may be given to save work."""
    model = lax.stop_gradient(model)
    queue = queue_of(model, jobs)
    status = screen_rules(model, queue.load, queue.speeds[-1])
    fit = in_lanes(_needs_no_guards, queue)
    status = jnp.where((status == Status.OK.value) & ~fit, NEEDS_GUARDS, status)
    return _at_threshold(queue, model.wake_threshold, status)


def whole(model: Model, jobs: Jobs | None, status: Array) -> Averages:
    """The averages at the model's own threshold."""
    found = in_lanes(_solved, queue_of(model, jobs), 1.0 * model.wake_threshold)
    return found._replace(status=status)


def one_pass(model: Model, jobs: Jobs | None, status: Array) -> Pass:
    queue = queue_of(model, jobs)
    return Pass(queue.speeds, queue.draws, in_lanes(descend_to_edges, queue), status)


def after_pass(
    model: Model, jobs: Jobs | None, done: Pass, thresholds: Array, on_edges: bool
) -> Averages:
    """The averages at each threshold. `on_edges` says that none needs a partial step."""
    queue = queue_of(model, jobs, done)

    def at(queue: PlainQueue, at_edges: Descent, x: Array) -> Averages:
        return averages(cycle_at(queue, at_edges, x, on_edges, None))

    found = in_lanes(jax.vmap(at, (None, None, 0)), queue, done.at_edges, thresholds)
    return found._replace(status=_at_threshold(queue, thresholds, done.status))


def known_jobs(model: Model) -> Jobs | None:
    """The model's `Jobs`, unless they are traced."""
    return None if is_traced(model.jobs) else _known(jax.tree.map(_as_float64, model.jobs))


@functools.lru_cache(16)
def _known(jobs: PhaseType) -> Jobs:
    with np.errstate(all="ignore"):
        return Jobs.of(jobs)


def _as_float64(leaf: Array) -> np.ndarray:
    return np.asarray(leaf, np.float64)


def is_worth_trying(model: Model) -> bool:
    """False if what is known of the model before tracing rules the plain path out."""
    if len(model.jobs.initial) > UNROLLED:
        return False
    with jax.enable_x64(True), np.errstate(all="ignore"):
        steps, rate = model.speed.steps(), model.arrival_rate
        if is_traced(model.jobs, steps.edges):
            return True
        widths = np.diff(steps.edges, prepend=0.0)
        arrivals = 0.0 if is_traced(rate, steps.speeds) else rate * widths / steps.speeds[:-1]
    size = radii(_known(jax.tree.map(_as_float64, model.jobs)).series, widths, arrivals)
    return bool(np.all(size <= 2 ** doublings_for(len(widths))))


def queue_of(model: Model, jobs: Jobs | None, done: Pass | None = None) -> PlainQueue:
    jobs = jobs or Jobs.of(jax.tree.map(jnp.asarray, model.jobs))
    queue = Queue.of(model, jobs=jobs.chain)
    if done is not None:
        queue = queue._replace(speeds=done.speeds, draws=done.draws)
    return PlainQueue(
        rate=queue.rate,
        load=queue.load,
        initial=jobs.chain.initial,
        exits=jobs.chain.exits,
        remaining=jobs.chain.remaining,
        series=jobs.series,
        renewal_series=jobs.renewal_series,
        starts=queue.starts,
        speeds=queue.speeds,
        draws=queue.draws,
        top_slopes=queue.top_slopes,
    )


def _solved(queue: PlainQueue, threshold: Array) -> Averages:
    return averages(cycle(queue, descend_to(queue, threshold), threshold, None))


def _needs_no_guards(queue: PlainQueue) -> Array:
    """Whether the series reaches across every step, and no amount can leave the range of float64.

    Such a row also passes the guarded path's tests of conditioning, for up to 500,000 steps.
    """
    widths, arrivals = queue.steps.width, queue.rate * queue.steps.crossing
    reached = radii(queue.series, widths, arrivals) <= 2**queue.doublings
    usable = reached & (queue.speeds * _MODERATE > 1) & (queue.draws < _MODERATE)
    # On an overloaded step, h grows by at most a factor of e for each arrival.
    growth = jnp.where(usable, jnp.where(queue.speeds < queue.load, arrivals, 0.0), jnp.inf)
    amounts = queue.rate, queue.speeds[-1], queue.remaining.max(axis=0), queue.remaining.min(axis=0)
    sizes = jnp.stack(jnp.broadcast_arrays(*amounts))
    moderate = jnp.all((sizes < _MODERATE) & (sizes * _MODERATE > 1), axis=0)
    return moderate & (queue.starts[-1] < _MODERATE) & (jnp.sum(growth, axis=0) < _GROWTH)


def _at_threshold(queue: PlainQueue, threshold: Array, status: Array) -> Array:
    reached = radii(queue.renewal_series, threshold, 0.0) <= 2**DOUBLINGS
    # With one phase D is zero, and any threshold is within its series' reach.
    reached &= radii(queue.series, threshold, 0.0) < 2.0**50
    status = jnp.where((status == Status.OK.value) & ~reached, NEEDS_GUARDS, status)
    valid = non_negative("wake_threshold", threshold).holds
    return jnp.where(valid, status, Status.INVALID.value).astype(np.int8)

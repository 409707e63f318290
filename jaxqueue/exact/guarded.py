"""The guarded path, for any model. It has the functions of `plain`, and does not read `jobs`."""

from typing import Any, NamedTuple

import jax
from jax import Array

from jaxqueue.exact import screening
from jaxqueue.exact.cycle import averages, cycle, cycle_at
from jaxqueue.exact.descent import Descent, descend_to, descend_to_edges
from jaxqueue.exact.queue import Queue
from jaxqueue.model.metrics import Averages, Status
from jaxqueue.model.model import Model


class Pass(NamedTuple):
    """What the thresholds need of a row's pass."""

    speeds: Array
    draws: Array
    at_edges: Descent
    status: Array


# The axis of the rows in a batch of passes. A loop over the steps leaves them second.
ROW_AXES = Pass._make([0, 0, 1, 0])


def screen(model: Model, jobs: Any) -> Array:
    return screening.screen(model)


def whole(model: Model, jobs: Any, status: Array) -> Averages:
    queue, threshold = Queue.of(model, status == Status.OK.value), 1.0 * model.wake_threshold
    return averages(cycle(queue, descend_to(queue, threshold), threshold, status))


def one_pass(model: Model, jobs: Any, status: Array) -> Pass:
    queue = Queue.of(model, status == Status.OK.value)
    return Pass(queue.speeds, queue.draws, descend_to_edges(queue), status)


def after_pass(model: Model, jobs: Any, done: Pass, thresholds: Array, on_edges: bool) -> Averages:
    queue = Queue.of(model)._replace(speeds=done.speeds, draws=done.draws)

    def at(x: Array) -> Averages:
        status = screening.screen_threshold(queue, x, done.status)
        wanted = queue._replace(wanted=status == Status.OK.value)
        return averages(cycle_at(wanted, done.at_edges, x, on_edges, status))

    return jax.vmap(at)(thresholds)

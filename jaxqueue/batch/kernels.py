"""The compiled programs of a sweep. Each takes one model and a batch of rows that vary it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AxisType, PartitionSpec

from jaxqueue.exact.cycle import Cycle, averages, cycle
from jaxqueue.exact.descent import Descent, descend
from jaxqueue.exact.evaluate import admit, model_cycle
from jaxqueue.exact.queue import Queue, widened
from jaxqueue.exact.screening import screen_threshold
from jaxqueue.model.metrics import Status
from jaxqueue.model.model import Model
from jaxqueue.numerics.control import entry

Row = dict[str, Array]


class Pass(NamedTuple):
    """A curve's downward pass. It stays on the device while the thresholds go by."""

    speeds: Array
    draws: Array
    descent: Descent
    status: Array


def whole(model: Model, row: Row) -> Cycle:
    """A row that has its own threshold."""
    return model_cycle(*admit(model.replace(**row)))


def one_pass(model: Model, row: Row) -> Pass:
    model, status = admit(model.replace(**row))
    queue = Queue.of(model, status == Status.OK.value)
    return Pass(queue.speeds, queue.draws, descend(queue), status)


def after_pass(shared: tuple[Model, Array], own: tuple[Row, Pass]) -> Cycle:
    """A row at many thresholds."""
    (model, thresholds), (row, done) = shared, own
    queue = Queue.of(widened(model.replace(**row)))._replace(speeds=done.speeds, draws=done.draws)

    def at(threshold: Array) -> Cycle:
        status = screen_threshold(queue, threshold, done.status)
        here = entry(done.descent, queue.locate(threshold))
        wanted = jnp.equal(status, Status.OK.value)
        return cycle(queue._replace(wanted=wanted), here, threshold, status)

    return jax.vmap(at)(thresholds)


# The axis of the rows, in each kernel's second argument and in its result. A loop over the steps
# leaves a descent's rows second, and a threshold then finds its step's entries side by side.
_PASS = Pass._make([0, 0, 1, 0])
_ROW_AXES: dict[Callable, tuple] = {
    whole: (0, 0),
    one_pass: (0, _PASS),
    after_pass: ((0, _PASS), 0),
}

# A program of its own. Within the others, XLA would work out the cycle again for each average.
finish = jax.jit(jax.vmap(lambda c: jax.vmap(averages)(c) if c.status.ndim else averages(c)))


@functools.cache
def batched(kernel: Callable[[Any, Any], Any], devices: tuple) -> Callable[[Any, Any], Any]:
    """`kernel` over the rows of its second argument, which are shared out among the devices."""
    own, results = _ROW_AXES[kernel]
    mapped = jax.vmap(kernel, (None, own), results)
    if len(devices) == 1:
        return jax.jit(mapped)
    mesh = jax.sharding.Mesh(np.array(devices), ("rows",), axis_types=(AxisType.Auto,))

    def split(axes: Any) -> Any:
        return jax.tree.map(lambda axis: PartitionSpec(*[None] * axis, "rows"), axes)

    # Each device maps its own rows, so none waits on another inside the loop over the steps.
    specs = {"in_specs": (PartitionSpec(), split(own)), "out_specs": split(results)}
    return jax.jit(jax.shard_map(mapped, mesh=mesh, check_vma=False, **specs))  # type: ignore

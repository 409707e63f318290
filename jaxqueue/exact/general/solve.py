"""A model's averages: pure functions that work under `jit`, `vmap` and `grad`."""

from jax import Array

from jaxqueue.exact.general.cycle import Rest, averages, cycle
from jaxqueue.exact.general.descent import descend_to
from jaxqueue.exact.general.distribution import Distribution
from jaxqueue.exact.general.system import System
from jaxqueue.model.metrics import Metrics, Status, priced
from jaxqueue.model.model import Model


def general_metrics(model: Model, status: Array, blocks: int) -> Metrics:
    """The metrics of a model, given its status by `screen` and its blocks by `blocks_for`."""
    system, threshold = System.of(model, status == Status.OK.value, blocks), model.wake_threshold
    found = cycle(system, Rest.of(system), threshold, descend_to(system, threshold))
    return priced(averages(found, status), model.costs.weights)


def general_distribution(model: Model, status: Array, blocks: int) -> Distribution:
    system = System.of(model, status == Status.OK.value, blocks)
    return Distribution.of(system, 1.0 * model.wake_threshold)

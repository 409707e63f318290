"""A model's averages: pure functions that work under `jit`, `vmap` and `grad`."""

from jax import Array

from jaxqueue.exact.general.cycle import Cycle, Rest, averages, cycle
from jaxqueue.exact.general.descent import Descent, at_level, descend_to
from jaxqueue.exact.general.distribution import Distribution
from jaxqueue.exact.general.system import System
from jaxqueue.model.metrics import Metrics, Status, priced
from jaxqueue.model.model import Model


def general_metrics(model: Model, status: Array, blocks: int) -> Metrics:
    """The metrics of a model, given its status by `screen` and its blocks by `blocks_for`."""
    system, threshold = System.of(model, status == Status.OK.value, blocks), model.wake_threshold
    found = cycle_at(system, Rest.of(system), descend_to(system, threshold), threshold)
    return priced(averages(found, status), model.costs.weights)


def general_distribution(model: Model, status: Array, blocks: int) -> Distribution:
    system = System.of(model, status == Status.OK.value, blocks)
    return Distribution.of(system, 1.0 * model.wake_threshold)


def cycle_at(system: System, rest: Rest, descent: Descent, threshold: Array) -> Cycle:
    """The cycle at a threshold, from the pass's entry for the step that holds it."""
    up, down = at_level(system, descent, threshold)
    return cycle(system, rest, threshold, descent.from_zero, up, down)

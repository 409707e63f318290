"""One cycle of sleeping and working, and the long-run averages that follow from it."""

from typing import NamedTuple

from jax import Array

from jaxqueue.exact.descent import AnyQueue, Descent, at_edge, at_level, beside_step
from jaxqueue.model.metrics import Averages
from jaxqueue.numerics.algebra import product
from jaxqueue.numerics.precision import Real
from jaxqueue.numerics.scaled import Scaled, power_of_two


class Sleep(NamedTuple):
    """An inactive period. It depends on the arrivals and the threshold, not on the speeds."""

    length: Array  # m₀, (2.15)
    area: Array  # under the workload
    overshoot: Array  # u(L): the phase in which the waking job passes the threshold


class Cycle(NamedTuple):
    """What one inactive period and one active period accrue, on average."""

    active: Scaled  # time, area and energy
    inactive_time: Array
    inactive_area: Array
    arrival_rate: Array
    status: Array


def sleep(queue: AnyQueue, threshold: Array) -> Sleep:
    initial, renewals = queue.initial[None], queue.renewals(threshold)
    count, level = product(initial, renewals.p.plain())[0]
    overshoot = product(initial, renewals.exponential.plain())[0]
    count = count * threshold  # m(L), (2.11)
    return Sleep((1 + count) / queue.rate, level * threshold * threshold / queue.rate, overshoot)


def cycle(queue: AnyQueue, beside: Descent, threshold: Array, status: Real) -> Cycle:
    """The cycle, from the pass beside the threshold's step."""
    return _cycle(queue, at_level(queue, beside, threshold), threshold, status)


def cycle_at(queue: AnyQueue, at_edges: Descent, x: Array, on_edge: bool, status: Real) -> Cycle:
    """The cycle at the threshold x, from the pass at every edge."""
    if on_edge:
        return _cycle(queue, at_edge(queue, at_edges, x), x, status)
    return cycle(queue, beside_step(queue, at_edges, queue.locate(x)), x, status)


def _cycle(queue: AnyQueue, at_threshold: Descent, threshold: Array, status: Array) -> Cycle:
    asleep, (h, below) = sleep(queue, threshold), at_threshold
    active = below.plus(Scaled(product(h.value, asleep.overshoot[:, None])[:, 0], h.exponent))
    return Cycle(active, asleep.length, asleep.area, queue.rate, status)


def averages(cycle: Cycle) -> Averages:
    """Amounts for one cycle over the cycle's length."""
    (time, area, energy), exponent = cycle.active
    per_cycle = 1 / (time + cycle.inactive_time * power_of_two(-exponent))
    wake_rate = Scaled(per_cycle, -exponent).plain()
    return Averages(
        mean_workload=area * per_cycle + cycle.inactive_area * wake_rate,
        mean_draw=energy * per_cycle,
        mean_active_period=Scaled(time, exponent).plain(),
        mean_inactive_period=cycle.inactive_time,
        p_empty=wake_rate / cycle.arrival_rate,  # (3.5)
        p_active=time * per_cycle,
        wake_rate=wake_rate,
        status=cycle.status,
    )

"""One cycle of sleeping and working, and the long-run averages that follow from it."""

from typing import NamedTuple

from jax import Array

from jaxqueue.exact.descent import Descent, at_level
from jaxqueue.exact.queue import Queue
from jaxqueue.model.metrics import Averages
from jaxqueue.numerics.algebra import product
from jaxqueue.numerics.chain import renewal_blocks
from jaxqueue.numerics.scaled import Scaled


class Sleep(NamedTuple):
    """An inactive period. It depends on the arrivals and the threshold, not on the speeds."""

    length: Array  # m₀, (2.15)
    area: Array  # under the workload
    overshoot: Array  # u(L): the phase in which the waking job passes the threshold


def sleep(queue: Queue, threshold: Array) -> Sleep:
    initial = queue.jobs.initial
    renewals = renewal_blocks(queue.jobs.renewal_series(), threshold, queue.wanted)
    count, level = product(initial[None], renewals.p.plain())[0]
    overshoot = product(initial[None], renewals.exponential.plain())[0]
    count = count * threshold  # m(L), (2.11)
    return Sleep((1 + count) / queue.rate, level * threshold * threshold / queue.rate, overshoot)


def averages(queue: Queue, descent: Descent, threshold: Array, status: Array) -> Averages:
    """Amounts for one cycle over the cycle's length."""
    asleep = sleep(queue, threshold)
    h, below = at_level(queue, descent, threshold)
    active = below.plus(Scaled(product(h.value, asleep.overshoot[:, None])[:, 0], h.exponent))
    time, area, energy = active.value
    per_cycle = 1 / (time + Scaled.of(asleep.length).at(active.exponent))
    wake_rate = Scaled(per_cycle, -active.exponent).plain()
    return Averages(
        mean_workload=area * per_cycle + asleep.area * wake_rate,
        mean_draw=energy * per_cycle,
        mean_active_period=Scaled(time, active.exponent).plain(),
        mean_inactive_period=asleep.length,
        p_empty=wake_rate / queue.rate,  # (3.5)
        p_active=time * per_cycle,
        wake_rate=wake_rate,
        status=status,
    )

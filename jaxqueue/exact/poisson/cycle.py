"""One cycle of sleeping and working, and the long-run averages that follow from it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxqueue.exact.poisson.queue import Queue
from jaxqueue.model.metrics import Averages
from jaxqueue.numerics.algebra import dot, polynomial
from jaxqueue.numerics.chain import without_arrivals
from jaxqueue.numerics.lanes import batch_last
from jaxqueue.numerics.scaled import Scaled, power_of_two


class Sleep(NamedTuple):
    """An inactive period. It depends on the job sizes and the threshold, not on the speeds."""

    # u(L): the phase in which the waking job passes the threshold.
    overshoot: Float[Array, "phases *#lanes"]
    renewals: Float[Array, "*#lanes"]  # m(L), (2.11): the jobs that come after the first
    backlog: Float[Array, "*#lanes"]  # the sum of the workloads that those jobs find


class Cycle(NamedTuple):
    """What one active period and one inactive period hold, on average."""

    active: Scaled  # time, area and energy
    renewals: Float[Array, "*#lanes"]
    backlog: Float[Array, "*#lanes"]


def sleep(queue: Queue, threshold: Array) -> Sleep:
    """In lanes."""
    if (tables := queue.tables) is None:
        found = without_arrivals(queue.jobs.renewals, threshold, queue.wanted)
        initial = queue.jobs.chain.initial
        count, level = dot(initial, found.p.plain()) * threshold
        return Sleep(dot(initial, found.exponential.plain()), count, level * threshold)

    def climbed(state: tuple[Sleep, Array], row: Array, width: Array) -> tuple[Sleep, Array]:
        (_, renewals, backlog), height = state
        count, level = row[-2] * width, row[-1] * width * width
        return Sleep(row[:-2], renewals + count, backlog + height * count + level), height + width

    def up(state: tuple[Sleep, Array], rung: tuple[Array, Array]) -> tuple:
        table, size = rung
        row = state[0].overshoot
        taken = whole & size != 0
        staying = jnp.pad(row, ((0, 2), (0, 0)))
        row = jnp.where(taken, dot(row, table), staying)
        return climbed(state, row, jnp.where(taken, size * tables.rung, 0.0)), None

    # The threshold is a part of a rung, and then the rungs that its binary digits pick.
    whole = jnp.floor(lax.stop_gradient(threshold / tables.rung))
    part, zero = threshold - whole * tables.rung, jnp.zeros(1)
    foot = polynomial(tables.foot, part / tables.rung)
    whole, start = whole.astype(int), climbed((Sleep(zero, zero, zero), zero), foot, part)
    return lax.scan(up, start, (tables.ladder, 2 ** jnp.arange(len(tables.ladder))))[0][0]


def overshoot(queue: Queue, threshold: Array) -> Array:
    """u(L), for a queue without lanes."""
    return batch_last(sleep)(queue._replace(tables=None), threshold).overshoot


def averages(cycle: Cycle, rate: Array, status: Array) -> Averages:
    """Amounts for one cycle over the cycle's length."""
    (time, area, energy), exponent = cycle.active
    inactive_time = (1 + cycle.renewals) / rate  # m₀, (2.15)
    per_cycle = 1 / (time + inactive_time * power_of_two(-exponent))
    wake_rate = Scaled(per_cycle, -exponent).plain()
    return Averages(
        mean_workload=area * per_cycle + cycle.backlog / rate * wake_rate,
        mean_draw=energy * per_cycle,
        mean_active_period=Scaled(time, exponent).plain(),
        mean_inactive_period=inactive_time,
        p_empty=wake_rate / rate,  # (3.5)
        p_active=time * per_cycle,
        wake_rate=wake_rate,
        status=status,
    )

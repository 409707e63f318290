"""The cycle from one emptying to the next, and the long-run averages that follow from it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Scalar

from jaxqueue.exact.fluid.dynamics import AREA, ENERGY, TIME, UNIT
from jaxqueue.exact.fluid.sleep import Sleep, Times
from jaxqueue.exact.fluid.system import System
from jaxqueue.exact.fluid.waking import Clock
from jaxqueue.model.metrics import Averages, Status
from jaxqueue.numerics.elimination import stationary
from jaxqueue.numerics.scaled import ratio

# The last block of a source may bring this share of the active time.
_LAST_BLOCK = 1e-11


class Cycle(NamedTuple):
    """What a cycle holds, on average. It has one active period and one inactive period."""

    shares: Float[Array, "ways"]  # of the ways to start
    times: Times  # of the inactive period
    clock: Clock  # from zero to the threshold
    waking: Scalar
    active: Float[Array, "gains"]  # the gains
    sound: Bool[Array, ""]  # false if float64, or the blocks of a source, were too few

    @classmethod
    def of(cls, system: System, sleep: Sleep, ends: Array) -> "Cycle":
        states = len(system.arrivals.d0)
        shares = stationary(ends[:states, :states])
        active = shares @ ends[:states, states:]
        times = jax.tree.map(lambda by_state: by_state @ shares, sleep.times)
        waking = times.wakings * (0.0 if system.waking is None else system.waking.duration)
        sound = sleep.complete & jnp.all(jnp.isfinite(active)) & jnp.isfinite(times.area)
        sound &= jnp.sum(ends[states:, states + TIME]) <= _LAST_BLOCK * active[TIME]
        shares = jnp.pad(shares, (0, len(ends) - states))
        return cls(shares, times, sleep.clock, waking, active * UNIT, sound)

    @property
    def empty(self) -> Array:
        return self.times.standby + self.times.empty_asleep

    @property
    def inactive(self) -> Array:
        return self.empty + self.times.loaded_asleep + self.waking

    @property
    def length(self) -> Array:
        return self.active[TIME] + self.inactive

    def share(self, amount: Array) -> Array:
        """An amount for each cycle, as one for each unit of time."""
        return ratio(amount, self.length)

    def averages(self, status: Array) -> Averages:
        times = self.times
        failed = (status == Status.OK.value) & ~(self.sound & jnp.isfinite(self.length))
        return Averages(
            mean_workload=self.share(self.active[AREA] + times.area),
            mean_draw=self.share(self.active[ENERGY]),
            mean_active_period=self.active[TIME],
            mean_inactive_period=self.inactive,
            p_empty=self.share(self.empty),
            p_active=self.share(self.active[TIME]),
            wake_rate=self.share(times.wakings),
            status=jnp.where(failed, np.int8(Status.OUT_OF_RANGE), status),
            p_asleep=self.share(times.empty_asleep + times.loaded_asleep),
            p_standby=self.share(times.standby),
            p_waking=self.share(self.waking),
        )

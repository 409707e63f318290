"""What the solver needs of the jobs and of the pattern of arrivals.

Where they are known, NumPy works this out, which leaves much less to compile.
"""

from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Scalar

from jaxqueue.exact.fluid.climb import Climb, fastest_rate, generator
from jaxqueue.exact.fluid.series import Rates
from jaxqueue.exact.fluid.waking import renewing
from jaxqueue.model.model import Model
from jaxqueue.model.rates import reachable
from jaxqueue.numerics.chain import Chain
from jaxqueue.numerics.elimination import occupation, stationary
from jaxqueue.numerics.precision import namespace

# A burst's load may be one, which magnifies errors as the root of its length in events.
_LONGEST_BURST = 1e13


class Traffic(NamedTuple):
    """Its clock is that by which the largest rate of an arrival state is one."""

    jobs: Chain
    d0: Float[Array, "downs downs"]
    d1: Float[Array, "downs downs"]
    rate: Scalar  # of arrivals
    work: Scalar  # the mean size of a job
    rates: Rates  # of a working server
    fastest: Scalar  # no state is left faster, for each unit of level, at a speed above the load
    pause: Float[Array, "downs downs"]  # the mean time in each state until the next arrival
    again: Float[Array, "downs downs"]  # the chances of the state after that arrival
    asleep: Climb  # the workload of a server that sleeps on
    wander: Scalar  # half the variance for each unit of work, if arrivals are as even as can be
    mixes: Bool[Array, ""]  # false if the arrival states hardly reach each other

    @property
    def gap(self) -> Float[Array, "downs"]:
        """The mean time to the next arrival, by arrival state."""
        return self.pause.sum(axis=1)

    @classmethod
    def of(cls, model: Model) -> "Traffic":
        xp = namespace(model.jobs, model.arrivals)
        jobs = Chain.of(model.jobs.initial, model.jobs.generator)
        d0, d1 = -xp.ones((1, 1)), xp.ones((1, 1))
        if model.arrivals is not None:
            d1 = model.arrivals.d1
            d0 = generator(model.arrivals.d0, xp.sum(d1, axis=1))
            d0, d1 = d0 / fastest_rate(d0), d1 / fastest_rate(d0)
        each_state, rate = np.eye(len(d0)), xp.sum(stationary(d0 + d1) @ d1)
        rising = xp.kron(each_state, jobs.exits[:, None]), xp.kron(each_state, jobs.generator)
        falling = xp.hstack([d0, xp.kron(d1, jobs.initial[None])])
        rates = Rates(xp.hstack(rising), falling, fastest_rate(jobs.generator), {})
        pause, evenness = occupation(d0, xp.sum(d1, axis=1)), 1 - 1 / len(d0)
        common = (d0 + d1) * _LONGEST_BURST > -xp.diagonal(d0)[:, None]
        return cls(
            jobs,
            d0,
            d1,
            rate,
            jobs.mean,
            rates,
            fastest=xp.maximum(rates.fastest, 1 / (jobs.mean * rate)),
            pause=pause,
            again=pause @ d1,
            asleep=Climb.of(renewing(jobs, pause @ d1), xp.zeros(len(rates.rising))),
            wander=jobs.initial @ jobs.remaining_square / jobs.mean - evenness * jobs.mean / 2,
            mixes=xp.all(reachable(common * 1.0) > 0),
        )

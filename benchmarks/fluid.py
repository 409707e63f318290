"""The model as a multi-regime fluid queue, on line-solver's solver.

A job is poured in at rate one while its phases run, and that time is then left out. The solver
is silently wrong where a step's speed equals the arriving work, so no step may have that speed.
"""

import numpy as np
from line_solver.api.mam.mfq import mfq_multiregime

_BUFFER = 200.0


def mean_power(model):
    """The solver gives masses. The cost would need an integral of its density on top of them."""
    steps, costs, (d0, d1) = model.speed.steps(), model.costs, _arrivals(model)
    tau, generator, states = model.jobs.initial, model.jobs.generator, len(d0)
    ends = np.unique([*steps.edges, model.wake_threshold, _BUFFER])
    speeds = steps.speeds[np.searchsorted(steps.edges, ends)]
    # The fluid's states: awake, asleep, and pouring in a job while awake and while asleep.
    sizes = np.cumsum([0, states, states, states * len(tau), states * len(tau)])
    on, off, pouring_on, pouring_off = map(slice, sizes, sizes[1:])

    def rates(wakes, empty=False):
        q, each_state = np.zeros((sizes[-1], sizes[-1])), np.eye(states)
        for mode, phases in ((on, pouring_on), (off, pouring_off)):
            q[mode, mode], q[mode, pouring_off if empty else phases] = d0, np.kron(d1, tau)
            q[phases, phases] = np.kron(each_state, generator)
            q[phases, on if wakes else mode] = np.kron(each_state, -generator.sum(axis=1)[:, None])
        return q

    regimes = [rates(end > model.wake_threshold) for end in ends]
    drifts = [np.repeat([-speed, 0, 1, 1], np.diff(sizes)) for speed in speeds]
    boundaries = [rates(False, empty=True), *regimes]
    below = mfq_multiregime(regimes, drifts, boundaries, None, ends, [], [0.0, *ends])[3]
    empty, active = below[0, on] + below[0, off], np.diff(below[:, on].sum(axis=1))
    idle = empty.sum() + np.ptp(below[:, off].sum(axis=1))
    energy = costs.power(speeds) @ active + costs.idle * idle + costs.switching * (empty @ d1).sum()
    return energy / (idle + active.sum())


def _arrivals(model):
    pattern, rate = model.arrivals, model.arrival_rate
    if pattern is None:
        return np.array([[-rate]]), np.array([[rate]])
    return pattern.d0 * (rate / pattern.rate), pattern.d1 * (rate / pattern.rate)

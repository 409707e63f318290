"""The model as a multi-regime fluid queue, on line-solver's solver.

A job is poured in at rate one while its phases run, and that time is then left out. The solver
is silently wrong where a step's speed equals the arriving work, so no step may have that speed.
"""

import numpy as np
from line_solver.api.mam.mfq import mfq_multiregime

_BUFFER = 200.0
_ON, _OFF = 0, 1


def mean_power(model):
    """The solver gives masses. The cost would need an integral of its density on top of them."""
    steps, costs, rate = model.speed.steps(), model.costs, model.arrival_rate
    tau, generator, n = model.jobs.initial, model.jobs.generator, len(model.jobs.initial)
    ends = np.unique([*steps.edges, model.wake_threshold, _BUFFER])
    speeds = steps.speeds[np.searchsorted(steps.edges, ends)]
    pouring = {_ON: slice(2, 2 + n), _OFF: slice(2 + n, None)}

    def rates(wakes, empty=False):
        q = np.zeros((2 + 2 * n, 2 + 2 * n))
        for mode, phases in pouring.items():
            q[mode, mode], q[mode, pouring[_OFF if empty else mode]] = -rate, rate * tau
            q[phases, phases] = generator
            q[phases, _ON if wakes else mode] = -generator.sum(axis=1)
        return q

    regimes = [rates(end > model.wake_threshold) for end in ends]
    drifts = [np.array([-speed, 0, *np.ones(2 * n)]) for speed in speeds]
    boundaries = [rates(False, empty=True), *regimes]
    below = mfq_multiregime(regimes, drifts, boundaries, None, ends, [], [0.0, *ends])[3]
    empty, active, asleep = below[0, :2].sum(), np.diff(below[:, _ON]), np.ptp(below[:, _OFF])
    energy = costs.power(speeds) @ active + costs.idle * (empty + asleep)
    return (energy + costs.switching * rate * empty) / (empty + active.sum() + asleep)

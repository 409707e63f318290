"""A tuning problem as the search sees it: positions go in, and scores come out.

A position's scores are the objective and then the excess over each limit, all as logarithms. So a
difference of scores is a share, and nothing depends on the user's units.
"""

import math

import numpy as np

from jaxqueue.model.costs import PowerTable
from jaxqueue.model.metric_names import MetricName
from jaxqueue.model.metrics import Status
from jaxqueue.model.model import Model, field_names
from jaxqueue.policy.tuning.bounds import Bounds, has_steps
from jaxqueue.policy.tuning.box import Box
from jaxqueue.policy.tuning.draws import draws
from jaxqueue.policy.tuning.goal import Goal
from jaxqueue.policy.tuning.layout import Layout
from jaxqueue.policy.tuning.measure import Measures, Meter, Rows

# No logarithm of a float comes near these. They rank whatever breaks a limit after all that does
# not, and whatever is unstable after that.
BROKEN, UNSTABLE = 1e4, 1e6
_TINY = 1e-300
# In the trials that are measured together, which bounds the memory.
_HELD_NUMBERS = 2**22


class Problem:
    """One model, or one for each case. A case is a row of `cases`, values that are not tuned."""

    def __init__(self, model: Model, bounds: dict[str, Bounds], goal: Goal, cases: Rows) -> None:
        self.model, self.goal, self.cases = model, goal, cases
        self.box = Box(model, bounds, goal.tails)
        self.count = len(next(iter(cases.values()), [0]))
        self.evaluations = 0
        ceilings, within_table = [limit.as_measured()[1] for limit in goal.limits], {}
        # Bounds on a formula's parameters cannot keep its speeds within a power table. Two more
        # limits do, and the search sees a wider table so that it can step over them.
        on_curve = any(name.rpartition(".")[2] in field_names(model.speed) for name in bounds)
        self.table = model.costs.table if on_curve and not has_steps(model) else None
        if self.table is not None:
            within_table = {"slowness": 1 / self.table.speeds[0], "fastest": self.table.speeds[-1]}
            model = model.replace(active=_widened(self.table))
        self._units = np.array([1.0, *ceilings, *within_table.values()])
        self.width = len(self._units)
        self.meter = Meter(model, goal, list(within_table), Layout.of(model, bounds, cases))
        # A user's objective may pass zero, so its score is linear within this size, by case.
        self._linear_within = None if isinstance(goal.objective, MetricName) else self._small_size()

    def measure(self, cases: np.ndarray, positions: np.ndarray) -> Measures:
        """The measures of one position for each case."""
        self.evaluations += len(positions)
        return self.meter.values(self._rows(cases, positions))

    def score(self, cases: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The scores of several positions for each case, with shape (cases, positions, scores)."""
        shape = positions.shape[:2]
        cases, flat = np.repeat(cases, shape[1]), positions.reshape(math.prod(shape), self.box.size)
        size = max(256, _HELD_NUMBERS // (self.box.size + 32))
        parts = [slice(start, start + size) for start in range(0, len(flat), size)]
        found = [self._scores(cases[p], self.measure(cases[p], flat[p])) for p in parts]
        return np.concatenate(found).reshape(*shape, self.width)

    def gradient(self, cases: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The scores' derivatives by reverse mode, with shape (cases, scores, coordinates)."""
        self.evaluations += len(positions)
        found, by_name = self.meter.gradients(self._rows(cases, positions))
        slopes = self.box.flat(by_name)[..., self.box.free]
        sizes = found.asked + _TINY
        if self._linear_within is not None:
            sizes[:, 0] = np.hypot(found.asked[:, 0], self._linear_within[cases])
        return slopes / sizes[..., None] * (self.box.scale * np.cosh(positions))[:, None]

    def objective(self, cases: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The objective in its own units, from its score."""
        if self._linear_within is None:
            return np.exp(scores) - _TINY
        return self._linear_within[cases] * np.sinh(scores)

    def _small_size(self) -> np.ndarray:
        """For each case, a size that is small beside the objective's lower values."""
        positions, sizes = draws(self.box, 64, np.random.default_rng(0)), []
        for case in range(self.count):
            values = self.measure(np.full(len(positions), case), positions).asked[:, 0]
            lower = np.sort(values[np.isfinite(values)])[:4]
            sizes.append(np.abs(lower).max(initial=0.0) / 100 or 1.0)
        return np.array(sizes)

    def _rows(self, cases: np.ndarray, positions: np.ndarray) -> Rows:
        return self.box.values(positions) | {n: row[cases] for n, row in self.cases.items()}

    @np.errstate(all="ignore")
    def _scores(self, cases: np.ndarray, found: Measures) -> np.ndarray:
        scores = np.log((found.asked + _TINY) / self._units)
        if self._linear_within is not None:
            scores[:, 0] = np.arcsinh(found.asked[:, 0] / self._linear_within[cases])
        status = found.metrics.status
        failed = (status != Status.OK) | ~np.isfinite(scores).all(axis=1)
        # An unstable model has no cost, but its load still points the way out.
        way_out = np.where(
            status == Status.UNSTABLE, UNSTABLE + np.log(found.load / found.top_speed), np.inf
        )
        scores[failed] = 0.0
        scores[failed, 0] = way_out[failed]
        return scores


def is_solved(scores: np.ndarray) -> np.ndarray:
    return scores[..., 0] < BROKEN


def rank(scores: np.ndarray) -> np.ndarray:
    """One number to sort by: the objective if the limits hold, or else how far they are missed."""
    missed = np.maximum(scores[..., 1:], 0).sum(axis=-1)
    return np.where(missed > 0, BROKEN + missed, scores[..., 0])


def _widened(table: PowerTable) -> PowerTable:
    """The table with a row far beyond each end, on the line through its last two rows."""
    speeds, power = table.speeds, table.power
    slopes = np.diff(power) / np.diff(speeds) if len(speeds) > 1 else np.zeros(1)
    below, above = speeds[0] * 0.9, speeds[-1] * 2
    ends = power[0] + slopes[0] * (below - speeds[0]), power[-1] + slopes[-1] * (above - speeds[-1])
    low, high = np.maximum(ends, 0.0)
    return PowerTable(np.r_[below, speeds, above], np.r_[low, power, high])

"""A tuning problem as the search sees it: positions go in, and scores come out.

A position's scores are the objective and then the excess over each limit, all as logarithms. So a
difference of scores is a share, and nothing depends on the user's units.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxqueue.model.costs import PowerTable
from jaxqueue.model.metric_names import MetricName
from jaxqueue.model.metrics import Status
from jaxqueue.model.model import Model
from jaxqueue.model.standard import has_own_curve
from jaxqueue.numerics.precision import Either, Numbers, namespace
from jaxqueue.tuning.search.bounds import Bounds, curve_fields, has_steps
from jaxqueue.tuning.search.box import Box
from jaxqueue.tuning.search.draws import draws
from jaxqueue.tuning.search.goal import Goal, Limit
from jaxqueue.tuning.search.measure import Measures, Meter
from jaxqueue.tuning.search.own_code import Rows

# No logarithm of a float comes near these. They rank whatever breaks a limit after all that does
# not, and whatever is unstable after that.
BROKEN, UNSTABLE = 1e4, 1e6
# The excess of a limit's function that is not finite, as when it looks at an unstable model.
_FAR = 800.0
_TINY = 1e-300
# In the trials that are measured together, which bounds the memory.
_HELD_NUMBERS = 2**22


class Scale(NamedTuple):
    """How measures become scores, in NumPy or JAX. Each field runs over cases and scores."""

    column: Numbers  # of `Measures.asked`
    side: Numbers
    slack: Numbers
    # A user's function may pass zero, so its score is linear within `size` of `centre`.
    is_own: Numbers
    centre: Numbers
    size: Numbers

    def scores(self, found: Measures) -> Numbers:
        xp, status = namespace(found), found.status[..., None]
        asked = xp.take_along_axis(found.asked, self.column, axis=-1)
        linear = xp.arcsinh((asked - self.centre) / self.size)
        share = xp.log(xp.where(self.is_own, 1.0, (asked + _TINY) / self.size))
        scores = self.side * xp.where(self.is_own, linear, share) - self.slack
        scores = xp.nan_to_num(scores, nan=_FAR, posinf=_FAR, neginf=-_FAR)
        # An unstable model has no cost, but its load still points the way out.
        load = xp.log(found.load / found.top_speed)[..., None]
        way_out = xp.where(status == Status.UNSTABLE.value, UNSTABLE + load, np.inf)
        is_sound = (status == Status.OK.value) & (abs(scores[..., :1]) < _FAR)
        return xp.where(is_sound, scores, xp.where(np.arange(asked.shape[-1]), 0.0, way_out))

    def slopes(self, scores: np.ndarray) -> np.ndarray:
        """Of these scores, in what they measure."""
        plain = self.side * (scores + self.slack)
        return self.side / (self.size * np.where(self.is_own, np.cosh(plain), np.exp(plain)))


class Problem:
    """One model, or one for each case. A case is a row of `cases`, values that are not tuned, and
    a level of each limit that has several."""

    def __init__(self, model: Model, bounds: dict[str, Bounds], goal: Goal, cases: Rows) -> None:
        self.model, self.goal, self.cases = model, goal, cases
        self.box = Box(model, bounds, goal.tails)
        by_case = [*cases.values(), *(x.level for x in goal.limits if np.ndim(x.level))]
        self.count = len(by_case[0]) if by_case else 1
        self.evaluations = 0
        # Bounds on a formula's parameters cannot keep its speeds within a power table. Two more
        # limits do, and the search sees a wider table so that it can step over them.
        on_curve = any(name in bounds for name in curve_fields(model))
        self.table = model.costs.table if on_curve and not has_steps(model) else None
        if self.table is not None:
            ends = ("slowest", self.table.speeds[0], -1), ("fastest", self.table.speeds[-1], 1)
            within = (Limit(name, MetricName(name, None), x, side) for name, x, side in ends)
            goal = goal._replace(limits=(*goal.limits, *within))
            model = model.replace(active=_extrapolated(self.table))
        self.width = 1 + len(goal.limits)
        tuned = {name: np.stack(ends) for name, ends in bounds.items()}
        self.meter = Meter(model, goal.measured, tuned, cases)
        self._scale = self._scale_for(goal)
        # Whether the scores may have kinks that the box does not know of.
        is_own = self.meter.functions or has_own_curve(model)
        self.may_kink = bool(is_own) or "workload_quantile" in self.meter.kinds

    def scale(self, cases: np.ndarray) -> Scale:
        return Scale(*(field[cases] for field in self._scale))

    def fixed(self, cases: np.ndarray) -> Rows:
        return {name: values[cases] for name, values in self.cases.items()}

    def measure(self, cases: np.ndarray, positions: np.ndarray) -> Measures:
        """The measures of one position for each case."""
        self.evaluations += len(positions)
        return self.meter.values(self.box.values(positions), self.fixed(cases))

    @np.errstate(all="ignore")
    def score(self, cases: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The scores of several positions for each case, with shape (cases, positions, scores)."""
        shape = positions.shape[:2]
        cases, flat = np.repeat(cases, shape[1]), positions.reshape(math.prod(shape), self.box.size)
        size = max(256, _HELD_NUMBERS // (self.box.size + 32))
        parts = [slice(start, start + size) for start in range(0, len(flat), size)]
        found = [self.scale(cases[p]).scores(self.measure(cases[p], flat[p])) for p in parts]
        return np.concatenate(found).reshape(*shape, self.width)

    @np.errstate(all="ignore")
    def slopes(self, cases: np.ndarray, positions: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The derivatives of these scores, with shape (cases, scores, coordinates)."""
        self.evaluations += len(positions)
        box, scale = self.box, self.scale(cases)
        found = box.flat(self.meter.slopes(box.values(positions), self.fixed(cases)))
        found = found[:, scale.column[0]][..., box.free] * (box.scale * np.cosh(positions))[:, None]
        return np.where(abs(scores[..., None]) < _FAR, found * scale.slopes(scores)[..., None], 0.0)

    def compile_slopes(self) -> None:
        """Their program takes longer to compile than that of the scores, and is needed later."""
        if self.box.size and self.box.is_small:
            self.meter.slopes(self.box.values(self.box.own[None]), self.fixed(np.zeros(1, int)))

    def objective(self, cases: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The objective in its own units, from its score."""
        if self._scale.is_own[0, 0]:
            return np.sinh(scores) * np.asarray(self._scale.size)[cases, 0]
        return np.exp(scores) - _TINY

    def _scale_for(self, goal: Goal) -> Scale:
        column = np.array([self.meter.quantities.index(q) for q in goal.measured])
        is_own = column >= len(self.meter.kinds)
        levels = [float(not is_own[0]), *(limit.as_measured()[1] for limit in goal.limits)]
        level = np.column_stack([np.broadcast_to(each, self.count) for each in levels])
        side, slack = np.array([(1, 0), *((x.side, x.slack) for x in goal.limits)], float).T
        size = abs(level)
        # Where no level gives a size, it is one that is small beside the function's own values.
        if len(unsized := np.flatnonzero(level[0] == 0)):
            positions = draws(self.box, 64, np.random.default_rng(0))
            for case in range(self.count):
                asked = self.measure(np.full(len(positions), case), positions).asked
                for k, values in zip(unsized, asked.T[column[unsized]], strict=True):
                    lower = np.sort((abs(values) if k else values)[np.isfinite(values)])[:4]
                    size[case, k] = np.abs(lower).max(initial=0.0) / (1 if k else 100) or 1.0
        return Scale(*np.broadcast_arrays(column, side, slack, is_own, level, size))


def is_solved(scores: np.ndarray) -> np.ndarray:
    return scores[..., 0] < BROKEN


def rank(scores: Either) -> Either:
    """One number to sort by: the objective if the limits hold, or else how far they are missed."""
    xp = namespace(scores)
    missed = xp.maximum(scores[..., 1:], 0).sum(axis=-1)
    return xp.where(missed > 0, BROKEN + missed, scores[..., 0])


def _extrapolated(table: PowerTable) -> PowerTable:
    """The table with a row far beyond each end, on the line through its last two rows."""
    speeds, power = table.speeds, table.power
    slopes = np.diff(power) / np.diff(speeds) if len(speeds) > 1 else np.zeros(1)
    below, above = speeds[0] * 0.9, speeds[-1] * 2
    ends = power[0] + slopes[0] * (below - speeds[0]), power[-1] + slopes[-1] * (above - speeds[-1])
    low, high = np.maximum(ends, 0.0)
    return PowerTable(np.r_[below, speeds, above], np.r_[low, power, high])

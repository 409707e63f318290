"""Response times of one model, as pure JAX: what they need of a model, and their limits."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue.errors import ModelError
from jaxqueue.exact.response.outline import Survey
from jaxqueue.exact.response.parts import Parts
from jaxqueue.exact.response.questions import Late, Mean, Quantile, Question
from jaxqueue.exact.response.search import FIRST_SPLIT, Found, answer
from jaxqueue.model.jobs import PhaseType
from jaxqueue.model.metric_names import LATE, MEAN_RESPONSE
from jaxqueue.model.model import Model
from jaxqueue.numerics.precision import is_traced
from jaxqueue.programs.devices import usable_devices

MAX_STATES = 128
# Rounding hides a quantile whose tail is smaller, so no grid is tried.
LEAST_TAIL = 2e-11
TOO_COARSE = (
    "The finest grid cannot give {what} to the promised accuracy. Most likely the model's scales "
    "are too far apart: a backlog of hundreds of jobs, a speed far below the arriving work, or a "
    "fixed wait of hundreds of times a job's service. Use simulate, which has no such limit."
)


@dataclass(frozen=True)
class Responses:
    """The sizes of the grids, so it can be a static argument of a program.

    Its functions take one model in float64, whose curve is the package's own, and its survey. They
    suit `vmap` and `grad`. Their values are NaN, with no derivative, unless the survey's status is
    OK and they are as accurate as promised.
    """

    # Into how many cells each of the outline's is cut, in each grid that is compiled.
    for_means: tuple[int, ...]
    for_tails: tuple[int, ...]
    has_wake_time: bool  # whether any row has a fixed one that is not zero
    side_by_side: bool  # whether the rows of a batch run together, or take turns

    @classmethod
    def of(cls, model: Model, varying: Mapping[str, np.ndarray] | None = None) -> "Responses":
        """For models of these shapes, whose rows take the `varying` values. It may refuse them."""
        values = vars(model) | dict(varying or {})
        wake_time = values["wake_time"]
        has_wake_time = not isinstance(wake_time, PhaseType | None) and bool(
            is_traced(wake_time) or np.size(wake_time) == 0 or np.any(wake_time)
        )
        arrival_states = 1 if model.arrivals is None else len(model.arrivals.d0)
        states = len(model.jobs.initial) * arrival_states
        if isinstance(model.wake_time, PhaseType):
            states *= 1 + len(model.wake_time.initial)
        if states > MAX_STATES:
            raise ModelError(
                f"Response times allow {MAX_STATES} for job phases x arrival states x (1 + the "
                f"phases of a wake time), but this model has {states:,}. Use fewer, or simulate."
            )
        finest = 64 if states <= 8 else 32 if states <= 32 else 8
        for_tails = max(8, finest // 2)
        if has_wake_time or values["wake_timer"] is not None:
            # A fixed wait keeps the whole plane, and has matrices of a side of states x cells in y.
            finest = min(finest, 32, max(FIRST_SPLIT, 64 >> (arrival_states - 1).bit_length()))
            for_tails = min(finest, 16)
        return cls(
            tuple(sorted({FIRST_SPLIT, min(finest, 16), finest})),
            tuple(sorted({FIRST_SPLIT, min(for_tails, 8), for_tails})),
            has_wake_time,
            side_by_side=usable_devices()[0].platform != "cpu",
        )

    @property
    def forms(self) -> list["Responses"]:
        """The first grid, which serves most models, and then one more grid at a time."""
        return [
            replace(self, for_means=self.for_means[:count], for_tails=self.for_tails[:count])
            for count in range(1, max(len(self.for_means), len(self.for_tails)) + 1)
        ]

    def one_by_one(self, is_mean: bool) -> list["Responses"]:
        """Each grid alone. It also serves the coarser attempts, which one model can afford."""
        splits = self.for_means if is_mean else self.for_tails
        return [replace(self, for_means=(split,), for_tails=(split,)) for split in splits]

    def named(self, kind: str, model: Model, survey: Survey, argument: Array) -> Found:
        """One of the `RESPONSES`, with a scalar value."""
        if kind == MEAN_RESPONSE:
            return self.mean(model, survey)
        if kind == LATE:
            found = self.late(model, survey, argument[None])
            return found._replace(value=found.value[0])
        return self.quantile(model, survey, argument)

    def mean(self, model: Model, survey: Survey) -> Found:
        return self._answer(model, survey, Mean(), True, self.for_means)

    def late(self, model: Model, survey: Survey, times: Array) -> Found:
        """P(R > t) at a few times that fit in one window. Only one time can have a derivative."""
        is_inside = (times > 0) & (times < jnp.inf)
        question = Late(jnp.where(is_inside, times, 1.0))
        found = self._answer(model, survey, question, is_inside.any(), self.for_tails)
        end = jnp.where(times <= 0, 1.0, jnp.where(times == jnp.inf, 0.0, jnp.nan))
        return _unless(is_inside, found, jnp.where(survey.is_ok, end, jnp.nan))

    def quantile(self, model: Model, survey: Survey, p: Array) -> Found:
        is_inside = (p > 0) & (p < 1)
        question = Quantile(jnp.where(is_inside, p, 0.5))
        found = self._answer(
            model, survey, question, is_inside & (1 - p > LEAST_TAIL), self.for_tails
        )
        end = jnp.where(p == 0, 0.0, jnp.where(p == 1, jnp.inf, jnp.nan))
        return _unless(is_inside, found, jnp.where(survey.is_ok, end, jnp.nan))

    def _answer(
        self,
        model: Model,
        survey: Survey,
        question: Question,
        wanted: Array | bool,
        splits: tuple[int, ...],
    ) -> Found:
        parts = Parts.of(model)
        if parts.wake_time is not None and not self.has_wake_time:
            wanted &= parts.wake_time == 0
            parts = parts._replace(wake_time=None)
        return answer(parts, survey, question, wanted & survey.is_ok, splits, self.side_by_side)


def _unless(is_inside: Array, found: Found, end: Array) -> Found:
    return found._replace(value=jnp.where(is_inside, found.value, end))

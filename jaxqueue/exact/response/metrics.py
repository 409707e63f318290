"""Response times of one model, as pure JAX: what they need of a model, and their limits."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue.errors import ModelError
from jaxqueue.exact.response.outline import Survey
from jaxqueue.exact.response.parts import Parts
from jaxqueue.exact.response.questions import Late, Mean, Quantile, Question
from jaxqueue.exact.response.search import FIRST_SPLIT, Found
from jaxqueue.exact.response.slopes import answer
from jaxqueue.model.jobs import PhaseType
from jaxqueue.model.metric_names import LATE, MEAN_RESPONSE
from jaxqueue.model.model import Model
from jaxqueue.numerics.precision import is_traced

MAX_STATES = 128
# What a row is taken to hold. Rows take turns and hold little, but this keeps their batches short.
ROW_FLOATS = 2**19
_REFUSAL = "Response times are not solved for a model with {}. Use simulate"
TOO_COARSE = (
    "The finest grid cannot give {what} to the promised accuracy. Most likely the model's scales "
    "are too far apart: a backlog of hundreds of jobs, or a speed far below the arriving work. "
    "Use simulate, which has no such limit."
)


@dataclass(frozen=True)
class Responses:
    """The sizes of the grids, so it can be a static argument of a program.

    Its functions take one model in float64, whose curve is the package's own, and its survey. They
    suit `vmap` and `grad`. Their values are NaN, with no derivative, unless the survey's status is
    OK and they are as accurate as promised.
    """

    finest: int  # the most cells into which each of the outline's may be cut

    @classmethod
    def of(cls, model: Model, varying: Mapping[str, np.ndarray] | None = None) -> "Responses":
        """For models of these shapes, whose rows take the `varying` values. It may refuse them."""
        values = vars(model) | dict(varying or {})
        wake_time = values["wake_time"]
        if values["wake_timer"] is not None:
            raise ModelError(_REFUSAL.format("a wake_timer") + ".")
        if not (isinstance(wake_time, PhaseType | None) or is_traced(wake_time)) and any(
            np.ravel(wake_time)
        ):
            raise ModelError(
                _REFUSAL.format("a fixed wake_time")
                + ", or give a random wake_time, such as PhaseType.erlang(8, mean)."
            )
        states = len(model.jobs.initial) * (1 if model.arrivals is None else len(model.arrivals.d0))
        if isinstance(model.wake_time, PhaseType):
            states *= 1 + len(model.wake_time.initial)
        if states > MAX_STATES:
            raise ModelError(
                f"Response times allow {MAX_STATES} for job phases x arrival states x (1 + the "
                f"phases of a wake time), but this model has {states:,}. Use fewer, or simulate."
            )
        return cls(64 if states <= 8 else 32 if states <= 32 else 8)

    @property
    def first(self) -> "Responses":
        """The grids that serve most models, which compile in a third of the time."""
        return Responses(FIRST_SPLIT)

    def named(self, kind: str, model: Model, survey: Survey, argument: Array) -> Found:
        """One of the `RESPONSES`, with a scalar value."""
        if kind == MEAN_RESPONSE:
            return self.mean(model, survey)
        if kind == LATE:
            found = self.late(model, survey, argument[None])
            return found._replace(value=found.value[0])
        return self.quantile(model, survey, argument)

    def mean(self, model: Model, survey: Survey) -> Found:
        return self._answer(model, survey, Mean(), True, (FIRST_SPLIT, 16, 64))

    def late(self, model: Model, survey: Survey, times: Array) -> Found:
        """P(R > t) at a few times that fit in one window. Only one time can have a derivative."""
        is_inside = (times > 0) & (times < jnp.inf)
        question = Late(jnp.where(is_inside, times, 1.0))
        found = self._answer(model, survey, question, is_inside.any(), self._tail_splits)
        end = jnp.where(times <= 0, 1.0, jnp.where(times == jnp.inf, 0.0, jnp.nan))
        return _unless(is_inside, found, jnp.where(survey.is_ok, end, jnp.nan))

    def quantile(self, model: Model, survey: Survey, p: Array) -> Found:
        is_inside = (p > 0) & (p < 1)
        question = Quantile(jnp.where(is_inside, p, 0.5))
        found = self._answer(model, survey, question, is_inside, self._tail_splits)
        end = jnp.where(p == 0, 0.0, jnp.where(p == 1, jnp.inf, jnp.nan))
        return _unless(is_inside, found, jnp.where(survey.is_ok, end, jnp.nan))

    @property
    def _tail_splits(self) -> tuple[int, ...]:
        return FIRST_SPLIT, 8, max(8, self.finest // 2)

    def _answer(
        self,
        model: Model,
        survey: Survey,
        question: Question,
        wanted: Array | bool,
        splits: tuple[int, ...],
    ) -> Found:
        if not isinstance(model.wake_time, PhaseType | None):
            wanted &= model.wake_time == 0
        splits = tuple(sorted({min(split, self.finest) for split in splits}))
        return answer(Parts.of(model), survey, question, wanted & survey.is_ok, splits)


def _unless(is_inside: Array, found: Found, end: Array) -> Found:
    return found._replace(value=jnp.where(is_inside, found.value, end))

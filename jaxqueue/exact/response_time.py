"""How long a job takes, from its arrival to its departure, first come first served."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue.errors import ModelError
from jaxqueue.exact.response.metrics import LEAST_TAIL, TOO_COARSE, Responses
from jaxqueue.exact.response.outline import Survey
from jaxqueue.exact.response.questions import MEAN_ERROR
from jaxqueue.exact.response.search import Found
from jaxqueue.exact.solver import Solver
from jaxqueue.model.metrics import Status
from jaxqueue.model.model import Model, checked
from jaxqueue.model.standard import in_double, standardised
from jaxqueue.model.value import Rule, enforce, numbers, probability
from jaxqueue.numerics.attempts import first_that_serves
from jaxqueue.numerics.control import without_derivative
from jaxqueue.numerics.inversion import tail_by_windows
from jaxqueue.numerics.precision import Real, in_float64, is_traced
from jaxqueue.programs.computation import Guarded
from jaxqueue.programs.program import program


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class ResponseTime:
    """The response time R of a random job. `t` and `p` may be arrays.

    Each number is worked out when it is asked for, on grids that are refined until it is as
    accurate as promised. If none is fine enough, it raises `ModelError`. Under `jit`, `vmap` and
    `grad` it is NaN instead.
    """

    _model: Model
    _survey: Survey
    _sizes: Responses = field(metadata={"static": True})

    @property
    def mean(self) -> Real:
        """E[R], to a relative error of 1e-4."""
        return self._ask("mean", "the mean response time").value

    @property
    def error(self) -> Real:
        """An estimate of the mean's relative error."""
        return self._ask("mean", "the mean response time").error * MEAN_ERROR

    def sf(self, t: Real) -> Real:
        """P(R > t), to 1%. Its error may always be 1e-6, and is never above 1e-3."""
        t = numbers("t", t, None)
        enforce(Rule("t", t, t == t, "a number"))
        if is_traced(self, t):
            return self._each("late", t)
        return tail_by_windows(self._late, t)

    def cdf(self, t: Real) -> Real:
        """P(R <= t), with the same absolute error as `sf`."""
        return 1 - self.sf(t)

    def quantile(self, p: Real) -> Real:
        """The time within which a share p of the jobs end, to a relative error of 1e-3."""
        p = numbers("p", p, None)
        enforce(probability("p", p))
        if is_traced(self, p):
            return self._each("quantile", p)
        allowed = f"1, or below 1 - {LEAST_TAIL:g}, since rounding hides a smaller tail"
        enforce(Rule("p", p, (p == 1) | (1 - p > LEAST_TAIL), allowed))
        found = [
            self._ask("quantile", f"the response time's quantile {share}", share).value
            for share in np.ravel(p)
        ]
        return np.reshape(found, np.shape(p))[()]

    def _late(self, times: np.ndarray) -> Array | np.ndarray:
        """For times that fit in one window. If they fail together, each tries its own."""
        distinct, places = np.unique(times, return_inverse=True)
        try:
            return self._ask("late", f"P(response time > {times[0]:g})", times).value
        except ModelError:
            if len(distinct) == 1:
                raise
        return np.array([self._late(np.full_like(times, t))[0] for t in distinct])[places]

    def _ask(self, method: str, what: str, *arguments: Any) -> Found:
        found = self._found(method, *arguments)
        if not is_traced(found) and np.isnan(found.value).any():
            raise ModelError(TOO_COARSE.format(what=what))
        return found

    def _found(self, method: str, *arguments: Any) -> Found:
        def ask(sizes: Responses) -> Found:
            return _asked(self._model, self._survey, *arguments, method=method, sizes=sizes)

        forms = self._sizes.forms
        if not is_traced(self, arguments):
            forms = self._sizes.one_by_one(is_mean=method == "mean")
        return first_that_serves(forms, ask, lambda found: found.is_open, under_jit=self._sizes)

    def _each(self, method: str, arguments: Real) -> Real:
        """Under a transformation."""

        def ask(argument: Array) -> Array:
            argument = argument[None] if method == "late" else argument
            return self._found(method, argument).value.reshape(())

        return in_float64(jnp.vectorize(ask))(arguments)

    def __repr__(self) -> str:
        return "ResponseTime(mean, error, sf, cdf, quantile)"


def response_time(model: Model) -> ResponseTime:
    """The distribution of the time from a job's arrival to its departure, first come first served.

    It is found on a grid, and so has fewer digits than the other metrics. A model whose status is
    not OK raises `ModelError`, or gives NaN under a transformation.

    Example:
        >>> print(f"{response_time(model).mean:.3f}")
        5.620
    """
    sizes, model = Responses.of(checked(model)), standardised(model)
    solver = Solver.of(model)
    survey = _surveyed(*without_derivative((solver, model)))
    if not is_traced(survey) and survey.status != Status.OK:
        raise ModelError(solver.explain(model, Status(survey.status)))
    return ResponseTime(model, survey, sizes)


@in_float64
@program
def _surveyed(solver: Solver, model: Model) -> Survey:
    return solver.survey(in_double(model), solver.status(model))


@in_float64
@program
def _asked(model: Model, survey: Survey, *arguments: Array, method: str, sizes: Responses) -> Any:
    found = getattr(sizes, method)(in_double(model), survey, *arguments)
    return Guarded(found, ~jnp.isnan(found.value).all())

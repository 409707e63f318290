"""The one way into the exact solvers, and the one place where a method is chosen."""

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxqueue.errors import ModelError
from jaxqueue.exact.fluid.method import Fluid
from jaxqueue.exact.method import TRY_AGAIN, Distribution, Method
from jaxqueue.exact.poisson.method import Poisson
from jaxqueue.exact.quantiles import quantile
from jaxqueue.exact.response.metrics import Responses
from jaxqueue.exact.response.outline import Survey
from jaxqueue.model.metric_names import RESPONSES, MetricName
from jaxqueue.model.metrics import Averages, Status
from jaxqueue.model.model import EXTENSIONS, Model
from jaxqueue.model.standard import in_double
from jaxqueue.model.value import whole_number
from jaxqueue.numerics.attempts import first_that_serves
from jaxqueue.numerics.precision import Numbers, float64_on_host, in_float64, is_traced, namespace
from jaxqueue.programs.computation import Guarded
from jaxqueue.programs.program import program

T = TypeVar("T")

_SF, _QUANTILE = "workload_sf", "workload_quantile"


class Answer(NamedTuple):
    averages: Averages
    asked: Float[Array, "metrics"]  # the metrics that the solver was made for, in their order


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Solver:
    """Solves the models of one batch. It is a pytree, to be passed to a program with them.

    Its functions are pure JAX, for one model whose curve is the package's own: see
    `model.standard`. They suit `vmap`.
    """

    method: Method
    arguments: Any  # of the metrics that were asked for, such as the level of a tail
    kinds: tuple[str, ...] = field(metadata={"static": True})
    # The grids, if response times were asked for.
    responses: Responses | None = field(default=None, metadata={"static": True})
    # Whether a later attempt has them, for a row that needs them.
    has_finer_grids: bool = field(default=False, metadata={"static": True})
    # Whether response times need only guide a search. Either way, the program is the same.
    is_rough: Any = False

    @classmethod
    def of(
        cls,
        model: Model,
        asked: Sequence[MetricName] = (),
        varying: Mapping[str, np.ndarray] | None = None,
        max_wake_arrivals: int | None = None,
    ) -> "Solver":
        """The solver for models like this one.

        Args:
            model: what the rows share. Its numbers may be traced.
            asked: the metrics that are wanted beyond the fields of `Metrics`.
            varying: for each flat name that rows replace, the values that they may take,
                along the first axis. With none there, they are not known.
            max_wake_arrivals: as in `evaluate`.
        """
        if max_wake_arrivals is not None:
            max_wake_arrivals = whole_number("max_wake_arrivals", max_wake_arrivals, 0)
        numeric = {name: v for name, v in (varying or {}).items() if v.dtype != object}
        kinds, responses = tuple(kind for kind, _ in asked), None
        if any(kind in RESPONSES for kind in kinds):
            responses = Responses.of(model, numeric)
        method: Method
        if not _is_paper(model, varying or ()):
            method = Fluid.of(model, numeric, max_wake_arrivals)
        elif varying is None and not is_traced(model):
            # One model gains nothing from tables, and one program then serves every call.
            method = Poisson()
        else:
            method = Poisson.of(model, numeric)
        arguments = np.array([argument or 0.0 for _, argument in asked])
        return cls(method, arguments, kinds, responses)

    @staticmethod
    def shares_pass(model: Model, asked: Sequence[MetricName], varying: Collection[str]) -> bool:
        """Whether `one_pass` can serve these metrics at all thresholds."""
        shares_tails = (Poisson if _is_paper(model, varying) else Fluid).shares_tails
        return all(kind == _SF and shares_tails for kind, _ in asked)

    @property
    def attempts(self) -> tuple["Solver", ...]:
        """Its forms for a caller that can try again, each quicker and less able than the next."""
        if self.responses is None:
            return tuple(replace(self, method=method) for method in self.method.attempts)
        # Beside a response time, what a quicker method would save is nothing.
        able = replace(self, method=self.method.attempts[-1])
        coarser = self.responses.forms[:-1]
        return *(replace(able, responses=form, has_finer_grids=True) for form in coarser), able

    def run(
        self,
        call: Callable[["Solver"], T],
        status: Callable[[Any], Any] = lambda answer: answer.averages.status,
    ) -> T:
        """`call(solver)`, by the quickest form of this solver that serves every row.

        The others are not even compiled, unless the caller is under `jit`.
        """

        def has_failed(found: T) -> Numbers:
            statuses = status(found)
            return namespace(statuses).asarray(statuses) == TRY_AGAIN

        return first_that_serves(self.attempts, call, has_failed, under_jit=self)

    def status(self, model: Model) -> Array:
        """As far as it is known before any pass."""
        return self.method.screen(lax.stop_gradient(in_double(model)))

    def admitted(self, function: Callable[..., Any], model: Model, *arrays: Any) -> Guarded:
        """`function(self, model, status, *arrays)`, with no derivative unless the status is OK."""
        status = self.status(model)
        return Guarded(function(self, in_double(model), status, *arrays), status == Status.OK.value)

    def solve(self, model: Model) -> Answer:
        """At the threshold that the model has."""
        status = self.status(model)
        model = in_double(model)
        asked = jnp.full(len(self.kinds), jnp.nan)

        def places(kind: str) -> np.ndarray:
            return np.flatnonzero([kind == own for own in self.kinds])

        ways: dict[str, Callable[[Array], Array]] = {}
        if _QUANTILE in self.kinds:
            whole = self.method.distribution(model, status)
            averages = whole.averages(status)
            ways = {
                _SF: lambda x: whole.local(x).sf,
                _QUANTILE: functools.partial(quantile_of, whole),
            }
        else:
            averages, tails = self.method.solve(model, status, self.arguments[places(_SF)])
            asked = asked.at[places(_SF)].set(tails)
        for kind, way in ways.items():
            if kind in self.kinds:
                asked = asked.at[places(kind)].set(lax.map(way, self.arguments[places(kind)]))
        if self.responses is None:
            return _complete(averages, asked)

        survey = self.survey(model, jnp.asarray(averages.status))._replace(is_rough=self.is_rough)
        is_open = jnp.asarray(False)
        for kind in filter(self.kinds.__contains__, RESPONSES):
            ask = functools.partial(self.responses.named, kind, model, survey)
            found = lax.map(ask, self.arguments[places(kind)])
            asked = asked.at[places(kind)].set(found.value)
            is_open |= found.is_open.any()
        status = jnp.where(is_open & self.has_finer_grids, np.int8(TRY_AGAIN), averages.status)
        return _complete(averages._replace(status=status), asked)

    def survey(self, model: Model, status: Array) -> Survey:
        """What response times need. It adds edges to the curve, so it cannot use shared tables."""
        return Survey.of(self.method.attempts[-1].distribution, model, status)

    def distribution(self, model: Model) -> Distribution:
        return self.method.distribution(in_double(model), self.status(model))

    def one_pass(self, model: Model) -> Any:
        """The work that all thresholds share, if `shares_pass` says that there is any."""
        return self.method.one_pass(in_double(model), self.status(model), self.arguments)

    def after_pass(self, model: Model, done: Any, threshold: Array) -> Answer:
        return _complete(*self.method.after_pass(in_double(model), done, self.arguments, threshold))

    def require(self, model: Model) -> None:
        """Raise for a concrete model that is known to have no answer."""
        status = _status(self, model)
        if not is_traced(status) and status != Status.OK:
            raise ModelError(self.explain(model, Status(status)))

    def explain(self, model: Model, status: Status) -> str:
        """Why a well-formed model has no answer, and what would give it one."""
        if status != Status.UNSTABLE:
            return self.method.explain(model)
        with float64_on_host():
            load, top = model.arrival_rate * model.jobs.mean, float(model.speed.steps().speeds[-1])
        return (
            f"The model is unstable: work arrives at {load:.6g} per unit of time and the top speed "
            f"is {top:.6g}, a load of {load / top:.6g}. It needs a top speed above {load:.6g}."
        )


def on_queue(function: Callable[..., T]) -> Callable[..., T]:
    """Compile `function(queue, threshold, *arrays, **sizes)`, to be called with a model for both.

    It is for what only the paper's model has, such as the transform of the active period.
    """

    # The name of `function` is what tells this program from others in the cache.
    @functools.wraps(function)
    def solve(model: Model, *arrays: Array, **sizes: Any) -> Guarded:
        def admitted(_: Solver, model: Model, status: Array, *arrays: Array) -> T:
            threshold = jnp.asarray(model.wake_threshold, float)
            return function(Poisson().queue(model, status), threshold, *arrays, **sizes)

        return Solver(Poisson(), (), ()).admitted(admitted, model, *arrays)

    return in_float64(program(solve))


def quantile_of(whole: Distribution, p: Array) -> Array:
    local = jax.tree_util.Partial(type(whole).local, whole)
    return quantile(local, p, whole.atom, whole.near_quantile(p))


def explain(model: Model, status: Status) -> str:
    return Solver.of(model).explain(model, status)


def _is_paper(model: Model, varying: Collection[str]) -> bool:
    return model.is_paper and not any(name in varying for name in EXTENSIONS)


def _complete(averages: Averages, asked: Array) -> Answer:
    """A row is OK only if all that was asked of it has been found."""
    failed = (averages.status == Status.OK.value) & jnp.isnan(asked).any()
    status = jnp.where(failed, np.int8(Status.OUT_OF_RANGE), averages.status)
    return Answer(averages._replace(status=status), asked)


@in_float64
@program
def _status(solver: Solver, model: Model) -> Array:
    return solver.status(model)

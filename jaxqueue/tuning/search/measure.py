"""The measures of a batch of trial models, and their derivatives.

The solver's programs are kept from call to call, so they are given only numbers. A user's curve
and functions are traced afresh by each `Meter`, and the chain rule joins the two.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxqueue.exact.evaluate import metrics_of
from jaxqueue.exact.solver import Solver
from jaxqueue.model.metric_names import RESPONSES, MetricName
from jaxqueue.model.metrics import METRIC_NAMES, Metrics
from jaxqueue.model.model import Model
from jaxqueue.model.standard import stepped
from jaxqueue.numerics.control import entry
from jaxqueue.numerics.precision import Numbers, float64
from jaxqueue.programs.program import CPU_OPTIONS, ON_ONE_CORE, Program
from jaxqueue.tuning.search.goal import Quantity
from jaxqueue.tuning.search.own_code import (
    Rows,
    curve_of,
    renamed,
    replayed,
    replayed_by_row,
    spanning,
    trial,
    value_of,
)

T = TypeVar("T")

# A batch is too small to gain from being split among cores.
compiled = functools.partial(Program, cpu_options=CPU_OPTIONS | ON_ONE_CORE)
# A few rows cost no more than one, since they share vector instructions.
_BATCH_WORK, _MOST_SLOPES = 2**20, 16
# A user's curve runs one operation at a time, so few large batches are quickest.
_CURVE_BATCH = 64
_MOST_REMEMBERED = 4096


class Measures(NamedTuple):
    metrics: Metrics
    asked: Numbers
    load: Numbers
    top_speed: Numbers
    slowest: Numbers
    fastest: Numbers

    @property
    def status(self) -> Numbers:
        return cast(Numbers, self.metrics.status)

    def picked(self, kinds: Sequence[str]) -> list[Numbers]:
        """By kind. Those that are no field are the solver's, in the order of `asked`."""
        fields, rest = self._asdict() | self.metrics._asdict(), iter(self.asked.T)
        return [fields[kind] if kind in fields else next(rest) for kind in kinds]


class Meter:
    """Measures any number of trials in batches of one size, so that little is compiled.

    Attributes:
        quantities: what `asked` holds: the metrics, and after them the user's functions.
        work: of one trial, roughly: the steps times the entries of a step's matrices.
        is_dear: whether a response time is among them, which takes a thousand times as long.
        is_rough: whether those may be off by a few percent, which seldom needs the finer grids.
    """

    def __init__(self, model: Model, wanted: Sequence[Quantity], tuned: Rows, fixed: Rows) -> None:
        """`tuned` and `fixed` have values that span those which the trials will take."""
        distinct = [q for i, q in enumerate(wanted) if q not in wanted[:i]]
        named = [q for q in distinct if isinstance(q, MetricName)]
        self.functions = functions = [q for q in distinct if not isinstance(q, MetricName)]
        self.quantities, self.kinds = [*named, *functions], tuple(q.kind for q in named)
        self.curve, plain = curve_of(model, tuned, fixed), stepped(model)
        asked = [q for q in named if q.kind not in (*Metrics._fields, *Measures._fields)]
        solver = Solver.of(plain, asked, spanning(model, tuned | fixed))
        self.work = (len(plain.speed.steps().speeds) + 8) * solver.method.step_work(model)
        self.is_dear = any(kind in RESPONSES for kind in self.kinds)
        self.is_rough = False
        self._known: dict[tuple, Any] = {}
        batch = np.clip(2 ** np.floor(np.log2(_BATCH_WORK / self.work)), 4, 64)
        self.batch = 1 if self.is_dear else int(batch)
        with float64():
            self._solver, self._model = jax.device_put(jax.tree.map(np.asarray, (solver, plain)))

        def own(tuned: Rows, fixed: Rows) -> Numbers:
            found = trial(model, tuned | fixed)
            return jnp.array([value_of(function, found) for function in functions])

        def pulled_back(tuned: Rows, fixed: Rows, slopes: Rows) -> Rows:
            pull_back = jax.vjp(lambda tuned: self.curve(tuned, fixed)[0], tuned)[1]
            return jax.vmap(pull_back)(slopes)[0]

        self.own = own
        self._steps, self._pull = replayed(jax.vmap(self.curve)), replayed(jax.vmap(pulled_back))
        self._own = replayed_by_row(own, lambda function: function)
        self._own_slopes = replayed_by_row(own, functools.partial(jax.jacrev, has_aux=True))

    def values(self, tuned: Rows, fixed: Rows) -> Measures:
        # The program gives all of `Metrics`, so goals that differ only in those share it.
        table, status = self.run(
            _values, self.batch, *self._as_steps(tuned, fixed), is_rough=self.is_rough
        )
        metrics, speeds, asked = np.split(table.T, [len(METRIC_NAMES), len(METRIC_NAMES) + 4])
        found = Measures(Metrics._make([*metrics, status]), asked.T, *speeds)
        own = [in_batches(self._own, self.batch, tuned, fixed)] if self.functions else []
        return found._replace(asked=np.column_stack([*found.picked(self.kinds), *own]))

    def slopes(self, tuned: Rows, fixed: Rows) -> Rows:
        """The derivatives of `asked` in the tuned parameters, by row and quantity."""
        size, parts = min(-(-self.batch // 2), _MOST_SLOPES), []
        if self.kinds:
            program = functools.partial(_slopes, kinds=self.kinds)
            found = self.run(program, size, *self._as_steps(tuned, fixed), is_rough=True)[0]
            if self.curve is renamed:
                plain_names = renamed(tuned, fixed)[0]
                parts.append({n: found[p] for n, p in zip(tuned, plain_names, strict=True)})
            else:
                parts.append(in_batches(self._pull, _CURVE_BATCH, tuned, fixed, found))
        if self.functions:
            parts.append(in_batches(self._own_slopes, size, tuned, fixed))
        return {name: np.hstack([part[name] for part in parts]) for name in tuned}

    def run(
        self,
        program: Callable[..., tuple[T, Numbers]],
        size: int,
        *rows: Any,
        is_rough: bool = False,
    ) -> tuple[T, Numbers]:
        """`program(solver, model, *rows)` in batches. It gives a result, and each row's status."""

        solver = replace(self._solver, is_rough=is_rough) if self.is_dear else self._solver

        def settled(*rows: Any) -> tuple[T, Numbers]:
            def attempt(solver: Solver) -> tuple[T, Numbers]:
                return in_batches(functools.partial(program, solver, self._model), size, *rows)

            return solver.run(attempt, lambda found: found[1])

        def remembered(*rows: Any) -> tuple[T, Numbers]:
            key = program, is_rough, *(leaf.tobytes() for leaf in jax.tree.leaves(rows))
            if key not in self._known:
                if len(self._known) == _MOST_REMEMBERED:
                    self._known.clear()
                self._known[key] = settled(*rows)
            return self._known[key]

        # Dear rows go one at a time, so that none is solved twice or on finer grids than it needs.
        return in_batches(remembered, size, *rows) if self.is_dear else settled(*rows)

    def _as_steps(self, tuned: Rows, fixed: Rows) -> tuple[Rows, Rows]:
        if self.curve is renamed:
            return renamed(tuned, fixed)
        return in_batches(self._steps, _CURVE_BATCH, tuned, fixed)


def measured(solver: Solver, model: Model, tuned: Rows, fixed: Rows) -> Measures:
    """Of one row, in pure JAX. `asked` holds the solver's metrics alone."""
    model = model.replace(**tuned, **fixed)
    speeds = jnp.asarray(model.speed.steps().speeds)
    load = jnp.asarray(model.arrival_rate * model.jobs.mean)
    metrics, asked = cast(tuple, metrics_of(solver, model))
    return Measures(metrics, asked, load, speeds[-1], speeds.min(), speeds.max())


def in_batches(call: Callable[..., T], size: int, *rows: Any) -> T:
    """`call` on pytrees of rows, `size` rows at a time. The last row fills the last batch."""
    leaves, structure = jax.tree.flatten(rows)
    count = len(leaves[0])
    batches = np.minimum(np.arange(count + -count % size), count - 1).reshape(-1, size)
    # No result is read until all are asked for, so the device works while Python goes on.
    with float64():
        found = [call(*jax.tree.unflatten(structure, [x[b] for x in leaves])) for b in batches]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *found)


@compiled
def _values(solver: Solver, model: Model, tuned: Rows, fixed: Rows) -> tuple[Numbers, Numbers]:
    found = _by_row(functools.partial(measured, solver, model), tuned, fixed)
    metrics, asked, *speeds = found
    # Each array that comes back takes as long as a few trials.
    return jnp.column_stack([*metrics[:-1], *speeds, asked]), found.status


@compiled
def _slopes(
    solver: Solver, model: Model, tuned: Rows, fixed: Rows, kinds: tuple[str, ...]
) -> tuple[Rows, Numbers]:
    def asked(tuned: Rows, fixed: Rows) -> tuple[Numbers, Numbers]:
        found = measured(solver, model, tuned, fixed)
        return jnp.array(found.picked(kinds)), found.status

    return _by_row(jax.jacrev(asked, has_aux=True), tuned, fixed)


def _by_row(function: Callable[..., T], *rows: Rows) -> T:
    """`vmap`. A single row goes without it, which spares tracing the solver for a batch."""
    if len(jax.tree.leaves(rows)[0]) > 1:
        return jax.vmap(function)(*rows)
    return entry(function(*entry(rows, 0)), None)

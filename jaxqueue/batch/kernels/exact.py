"""The kernel that solves each row exactly."""

import functools
import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue.batch.kernels.calls import bytes_needed, filled, on_one_core
from jaxqueue.batch.kernels.curves import as_steps, varying
from jaxqueue.batch.kernels.kernel import Columns, Found, Pace, Rows
from jaxqueue.batch.plan import Plan
from jaxqueue.batch.sizing import fitted
from jaxqueue.exact.solver import Answer, Solver
from jaxqueue.model.metric_names import RESPONSES, MetricName, parse_metric
from jaxqueue.model.metrics import Averages, Metrics
from jaxqueue.model.model import Model, flat_names
from jaxqueue.numerics.control import by_platform
from jaxqueue.programs.devices import usable_devices

# A call takes up to this many of the solver's blocks of thresholds for a batch of rows.
_MOST_BLOCKS = 8
_THRESHOLDS_OF_ONE_ROW = 1024
_FEW_PHASES = 4
_MANY_STATES = 32
_WAITS = ("wake_time", "wake_timer")
_OF_JOBS = ("initial", "generator", "job_mean")


def exact_kernel(plan: Plan) -> tuple[Plan, "ExactKernel"]:
    asked = {name: parse_metric(name) for name in plan.variables if name not in Metrics._fields}
    if not Solver.shares_pass(plan.model, [*asked.values()], varying(plan, plan.model)):
        plan = plan.with_own_thresholds()
    return plan, ExactKernel(asked, _pace(plan, asked))


def _pace(plan: Plan, asked: dict[str, MetricName]) -> Pace:
    """The quickest rows are the paper's model with few phases, where only the policy varies."""
    if any(kind in RESPONSES for kind, _ in asked.values()):
        return "very slow"
    model = plan.model
    # A fixed wait has a state for each job that may come.
    waits = [getattr(model, name) for name in _WAITS]
    if any(map(np.isscalar, waits)) or any(axis.name in _WAITS for axis in plan.row_axes):
        return "very bulky"
    # With jobs of its own, each row has its own series.
    has_own_jobs = model.is_paper and any(axis.name in _OF_JOBS for axis in plan.row_axes)
    states = len(model.jobs.initial) * (1 if model.arrivals is None else len(model.arrivals.d0))
    if has_own_jobs or states > _MANY_STATES:
        return "bulky"
    policy = {"arrival_rate", "wake_threshold", *flat_names(model, "speed").values()}
    is_small = model.is_paper and len(model.jobs.initial) <= _FEW_PHASES and not asked
    is_policy = all(axis.name in policy for axis in plan.having("structure", "curve"))
    return "quick" if is_small and is_policy and not plan.thresholds else "usual"


@dataclass(frozen=True)
class ExactKernel:
    asked: dict[str, MetricName]
    pace: Pace
    about: ClassVar[dict[str, str]] = {}

    def devices(self) -> list[Any]:
        return usable_devices()

    def calls(self, plan: Plan, model: Model) -> "_Calls":
        return _Calls(plan, model, self.asked)


class _Solved(NamedTuple):
    """A program's results, each by threshold and row."""

    averages: Averages
    asked: tuple[Array, ...]
    least_status: Array  # the one number that the host needs, to know whether to try again


class _Calls:
    def __init__(self, plan: Plan, model: Model, asked: dict[str, MetricName]) -> None:
        self._asked = asked
        self._curves = as_steps(plan, model)
        self._model = jax.tree.map(np.asarray, self._curves.model)
        self._solvers: dict[tuple[str, ...], Solver] = {}
        self._sizes: dict[Hashable, int] = {}  # the thresholds that fit in a call, by its form

    def __call__(self, rows: Rows) -> list[Found]:
        values = self._curves.values(rows)
        solved = self._solver_for(values).run(
            lambda solver: self._solve(solver, values, rows),
            status=lambda parts: min(int(part.least_status) for part in parts),
        )
        return [self._named(part) for part in solved]

    def bytes_for(self, rows: Rows) -> int:
        values = self._curves.values(rows)
        program = _whole if rows.thresholds is None else _one_pass
        solver = self._solver_for(values).attempts[0]
        return bytes_needed(program, solver, self._model, values, count=rows.count)

    def _solve(self, solver: Solver, values: Columns, rows: Rows) -> list[_Solved]:
        count = rows.count
        if (thresholds := rows.thresholds) is None:
            return [_whole(solver, self._model, values, count=count)]
        arguments = solver, self._model, values, _one_pass(solver, self._model, values, count=count)
        block = 1 if count == 1 else solver.method.thresholds_at_once
        blocks = _blocks_in_call(block, count, len(thresholds))
        form = jax.tree.structure((solver, values)), count, blocks

        def bytes_for(blocks: int) -> int:
            return bytes_needed(_after_pass, *arguments, np.zeros(blocks * block), count=count)

        if form not in self._sizes:
            self._sizes[form] = block * fitted(blocks, bytes_for)
        size = self._sizes[form]
        runs = (filled(thresholds[i : i + size], size) for i in range(0, len(thresholds), size))
        # Every call is started before the first is waited for.
        return [_after_pass(*arguments, run, count=count) for run in runs]

    def _solver_for(self, values: Columns) -> Solver:
        """A user's curve shows only batch by batch whether its edges vary."""
        known = self._curves.varying
        found_to_vary = tuple(name for name in values if name not in known)
        if found_to_vary not in self._solvers:
            unknown = dict.fromkeys(found_to_vary, np.zeros(0))
            solver = Solver.of(self._curves.model, [*self._asked.values()], known | unknown)
            self._solvers[found_to_vary] = solver
        return self._solvers[found_to_vary]

    def _named(self, solved: _Solved) -> Found:
        found = solved.averages._asdict() | dict(zip(self._asked, solved.asked, strict=True))
        return {name: values for name, values in found.items() if values is not None}


def _blocks_in_call(block: int, rows: int, thresholds: int) -> int:
    """One of few sizes, so that few programs serve any number of thresholds."""
    if rows == 1:
        return _THRESHOLDS_OF_ONE_ROW
    if block == 1:
        return _MOST_BLOCKS
    blocks = math.ceil(thresholds / block)
    return math.ceil(blocks / math.ceil(blocks / _MOST_BLOCKS))


@on_one_core
def _whole(solver: Solver, model: Model, values: Columns, *, count: int) -> _Solved:
    answer = jax.vmap(lambda own: solver.solve(model.replace(**own)), axis_size=count)(values)
    return _apart(jax.tree.map(lambda leaf: leaf[None], answer))


@on_one_core
def _one_pass(solver: Solver, model: Model, values: Columns, *, count: int) -> Any:
    # The rows go last, which is where the passes have them.
    rows = jax.vmap(lambda own: solver.one_pass(model.replace(**own)), 0, -1, axis_size=count)
    return rows(values)


@on_one_core
def _after_pass(
    solver: Solver, model: Model, values: Columns, done: Any, thresholds: Array, *, count: int
) -> _Solved:
    def row(own: Columns, done: Any, threshold: Array) -> Answer:
        return solver.after_pass(model.replace(**own), done, threshold)

    # The innermost `vmap` is the one that is vectorised.
    if count == 1:
        each = jax.vmap(row, (None, None, 0))
        return _apart(jax.vmap(each, (0, -1, None), 1, axis_size=1)(values, done, thresholds))
    rows = jax.vmap(functools.partial(jax.vmap(row, (0, -1, None), axis_size=count), values, done))
    blocks = thresholds.reshape(-1, solver.method.thresholds_at_once)
    # A CPU wants one block at a time in its cache, and a GPU wants few launches.
    found = by_platform(blocks, cpu=lambda b: lax.map(rows, b), default=jax.vmap(rows))
    return _apart(jax.tree.map(lambda leaf: leaf.reshape(len(thresholds), *leaf.shape[2:]), found))


def _apart(answer: Answer) -> _Solved:
    asked = jnp.unstack(answer.asked, axis=-1) if answer.asked.shape[-1] else ()
    return _Solved(answer.averages, tuple(asked), jnp.min(answer.averages.status))

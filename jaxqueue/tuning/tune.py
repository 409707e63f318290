"""Tune any parameters of a model, for any objective and within limits."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxqueue.errors import ModelError
from jaxqueue.model.metrics import Status
from jaxqueue.model.model import Model, checked
from jaxqueue.model.value import whole_number
from jaxqueue.numerics.control import entry
from jaxqueue.numerics.precision import is_traced
from jaxqueue.progress import progress
from jaxqueue.tuning.search import verdict
from jaxqueue.tuning.search.ahead import meanwhile
from jaxqueue.tuning.search.bounds import read_bounds
from jaxqueue.tuning.search.goal import Goal, Limits, Objective
from jaxqueue.tuning.search.guesses import guesses
from jaxqueue.tuning.search.own_code import trial
from jaxqueue.tuning.search.problem import Problem, is_solved
from jaxqueue.tuning.search.search import Search
from jaxqueue.tuning.solution import Solution

if TYPE_CHECKING:
    from optax import GradientTransformation


def tune(
    model: Model,
    bounds: Mapping[str, Any],
    starts: int = 6,
    seed: int = 0,
    max_mean_workload: float | None = None,
    max_tail: Sequence[float] | None = None,
    *,
    objective: Objective = None,
    limits: Limits = None,
    optimizer: "GradientTransformation | None" = None,
) -> Solution:
    """The parameters within bounds that give the least cost, or the least of another objective.

    Args:
        model: one of the candidates, and the source of every other parameter. It may be unstable.
        bounds: (low, high) by name. `"speeds"` and `"edges"` free those of a `Steps`, and take one
            pair for all or a list with a pair for each. Equal ends pin a value. A field of your
            own curve may be any pytree of arrays, with one pair for all its numbers.
        starts: how many descents to run, from the best of thousands of random draws.
        seed: for those draws.
        max_mean_workload: asks for a mean workload of at most this.
        max_tail: (x, p) asks for P(Z > x) <= p.
        objective: what to minimise instead of the cost: a metric's name, or a function from a
            `Model` to a number that JAX can differentiate.
        limits: an upper limit or a pair (low, high) for each metric or function, such as
            `{"workload_quantile(0.99)": 30, "p_empty": (0.45, 1)}`.
        optimizer: an optax optimiser, which then alone descends from each start. It sees the
            logarithms of the objective and, roughly, of the parameters: try `optax.adam(0.05)`.

    `converged` means that the limits hold and that no small change, to either side of any kink,
    is predicted to gain 1e-7 of the objective. That is a local test, so read `notes` too. If the
    limits cannot be met, it warns, `feasible` is false, and `message` says how close it came.

    Example:
        >>> best = tune(model, {"alpha": (0.1, 3), "r1": (0.01, 100), "wake_threshold": (0, 20)})
        >>> print(f"{best.metrics.cost:.7f}", best.converged)
        5.5265246 True
    """
    refuse_traced(model, bounds, max_mean_workload, max_tail, limits)
    check_optimizer(optimizer)
    model, goal = checked(model), Goal.of(objective, limits, max_mean_workload, max_tail)
    ends, notes = read_bounds(model, bounds)
    problem = Problem(model, ends, goal, {})
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    search = Search.of(problem, rng, whole_number("starts", starts, 1, 10_000), optimizer)
    with progress("Tuning"), meanwhile(problem.compile_slopes):
        best, first = search.explore(np.arange(1), guesses(problem.box))
        best = search.polish(best)
    if not is_solved(best.scores[0]):
        raise verdict.nothing_stable(problem, best)
    found = trial(model, problem.box.values(best.position[0]))
    feasible, message = bool(best.feasible[0]), verdict.outcome(problem, best, found)
    if not feasible:
        warnings.warn(message, stacklevel=2)
    notes += verdict.doubts(problem, best, first, found)
    report = verdict.Report.of(problem, best)
    notes += report.notes
    metrics = entry(report.metrics, 0)
    return Solution(
        found,
        metrics._replace(status=Status(metrics.status)),
        converged=feasible and bool(best.settled[0] and report.agrees[0]),
        feasible=feasible,
        message=message,
        history=problem.objective(best.case, np.array(best.history[0])),
        evaluations=problem.evaluations,
        objective=float(report.objective[0]),
        notes=tuple(notes),
        _chosen=tuple(ends),
        _minimised=goal.name,
    )


def check_optimizer(optimizer: Any) -> None:
    if optimizer is not None:
        # optax takes a while to import, and most calls do without it.
        from jaxqueue.tuning.search.loop import accepting_extras

        accepting_extras(optimizer)


def refuse_traced(model: Model, *arguments: Any) -> None:
    # JAX sorts a dict's keys, which it cannot do with functions among them.
    if is_traced(model, [list(a.values()) if isinstance(a, Mapping) else a for a in arguments]):
        raise ModelError(
            "Tuning cannot run under jit, vmap or grad. To tune at many loads or cost weights in "
            'one batch, use tune_grid(model, bounds, {"arrival_rate": [...]}).'
        )

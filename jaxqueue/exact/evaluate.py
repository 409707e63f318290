"""Every metric of one model."""

from jaxqueue.exact.solver import Solver
from jaxqueue.model.metrics import Metrics, Status, priced
from jaxqueue.model.model import Model
from jaxqueue.model.standard import in_double, standardised
from jaxqueue.numerics.precision import in_float64, is_traced
from jaxqueue.programs.computation import Guarded
from jaxqueue.programs.program import program


def evaluate(model: Model, *, max_wake_arrivals: int | None = None) -> Metrics:
    """The exact long-run metrics of a model, each to nine digits or better when `status` is OK.

    Works under `jit`, `vmap`, `grad`, `jacfwd` and `hessian`, in every real parameter. There a
    malformed model gets the status `INVALID`; in a plain call it raises `ModelError`.

    Args:
        model: the queue.
        max_wake_arrivals: how many arrivals to allow for during a fixed wake time or a timer,
            when tracing hides that number. A row that needs more is `OUT_OF_RANGE`.

    Example:
        >>> jobs, costs = PhaseType.exponential(1.0), Costs(1.0, 0.0, 0.0, 0.0)
        >>> print(f"{evaluate(Model(0.5, jobs, Steps([], [1.0]), 0.0, costs)).mean_workload:.6f}")
        1.000000
    """
    model = standardised(model)
    solver = Solver.of(model, max_wake_arrivals=max_wake_arrivals)
    metrics = solver.run(lambda form: metrics_of(form, model)[0], lambda found: found.status)
    return metrics if is_traced(metrics) else metrics._replace(status=Status(metrics.status))


@in_float64
@program
def metrics_of(solver: Solver, model: Model) -> Guarded:
    """The metrics of a `stepped` model, and the others that the solver was asked for."""
    averages, asked = solver.solve(model)
    metrics = priced(averages, in_double(model.costs.weights))
    return Guarded((metrics, asked), metrics.status == Status.OK.value)

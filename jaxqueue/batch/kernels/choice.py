"""Which kernel a sweep is given."""

from typing import Any

from jaxqueue.batch.kernels.kernel import Kernel
from jaxqueue.batch.kernels.paper import PaperKernel
from jaxqueue.batch.plan import Plan
from jaxqueue.errors import ModelError
from jaxqueue.model.metric_names import LATE
from jaxqueue.model.metrics import Metrics
from jaxqueue.model.model import EXTENSIONS


def kernel_for(plan: Plan, trace: Any) -> tuple[Plan, Kernel]:
    """The kernel, and the plan as that kernel needs it."""
    if trace is not None:
        raise ModelError("A trace cannot be swept over yet.")
    if late := [name for name in plan.variables if name.startswith(LATE)]:
        raise ModelError(f"{late[0]} is counted on a trace. Give one, with trace= or --trace.")
    if not plan.model.is_paper or {axis.name for axis in plan.axes} & {*EXTENSIONS}:
        raise ModelError("A model beyond the paper's cannot be swept yet.")
    if any(name not in Metrics._fields for name in plan.variables):
        raise ModelError("Tails cannot be swept yet.")
    return plan, PaperKernel()

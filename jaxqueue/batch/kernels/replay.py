"""The kernel that replays each configuration on a trace."""

import functools
import hashlib
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqueue.batch.kernels.calls import bytes_needed, on_one_core
from jaxqueue.batch.kernels.curves import Curves, as_steps
from jaxqueue.batch.kernels.kernel import Found, Pace, Rows
from jaxqueue.batch.plan import Plan
from jaxqueue.model.jobs import PhaseType
from jaxqueue.model.metric_names import LATE, parse_metric
from jaxqueue.model.metrics import Status
from jaxqueue.model.model import Model
from jaxqueue.model.value import all_hold
from jaxqueue.programs.devices import cpu_devices
from jaxqueue.simulation.course import Course
from jaxqueue.simulation.intervals import Sums
from jaxqueue.simulation.recording import Recording
from jaxqueue.simulation.replay import refuse_unused
from jaxqueue.simulation.server import Server, delays

_MANY_JOBS = 5000
# The servers' tables, and their copies in blocks, take this many times the policies' memory.
_COPIES = 7
# The sums that few variables need, and those variables.
_OPTIONAL = {
    "area": {"cost", "mean_workload"},
    "energy": {"cost", "mean_power"},
    "active_periods": {"mean_active_period", "mean_inactive_period"},
}


def replay_kernel(plan: Plan, trace: Recording) -> tuple[Plan, "ReplayKernel"]:
    refuse_unused(plan.model, (axis.name for axis in plan.axes))
    late = [name for name in plan.variables if name.startswith(LATE)]
    limits = {name: parse_metric(name).argument for name in late}
    return plan.with_own_thresholds(), ReplayKernel(trace, limits)


@dataclass(frozen=True, eq=False)
class ReplayKernel:
    trace: Recording
    limits: dict[str, Any]  # of the variables late(D)
    _shared: list[Course] = field(default_factory=list)

    @functools.cached_property
    def about(self) -> dict[str, str]:
        times, sizes, *_ = self.trace
        digest = hashlib.sha256(np.concatenate([times, sizes]).astype("<f8").data).hexdigest()
        text = f"{len(sizes)} jobs over a time of {times[-1]:g}, SHA-256 {digest}"
        for name, usual in Recording._field_defaults.items():
            if (value := getattr(self.trace, name)) != usual:
                text += f", {name} {value}"
        return {"trace": text}

    @property
    def pace(self) -> Pace:
        return "slow" if len(self.trace.sizes) >= _MANY_JOBS else "usual"

    def devices(self) -> list[Any]:
        """A loop over jobs would make a GPU wait for the host several times a job."""
        return cpu_devices()

    def calls(self, plan: Plan, model: Model) -> "_Calls":
        curves = as_steps(plan, model)
        # A number that is swept takes the place of a random wake time.
        is_swept = "wake_time" in curves.varying and curves.varying["wake_time"].dtype != object
        law = model.wake_time if isinstance(model.wake_time, PhaseType) and not is_swept else None
        unused = [name for name, users in _OPTIONAL.items() if users.isdisjoint(plan.variables)]
        wanted = [name for name in Sums._fields if name not in unused]
        return _Calls(self, curves, self._course(law, model.jobs.mean), wanted)

    def _course(self, wake_time: PhaseType | None, job_mean: float) -> Course:
        """Structures without a random wake time share one copy of the jobs."""
        if wake_time is None and self._shared:
            return self._shared[0]
        course = Course(self.trace, wake_time, job_mean, list(self.limits.values()))
        if wake_time is None:
            self._shared[:] = [course]
        return course


class _Calls(NamedTuple):
    kernel: ReplayKernel
    curves: Curves
    course: Course
    wanted: list[str]  # of the sums

    def __call__(self, rows: Rows) -> list[Found]:
        trace = self.kernel.trace
        valid, *policies = _policies(self.curves.model, self.curves.values(rows), count=rows.count)
        columns = jax.tree.map(lambda values: np.asarray(values).T, policies)
        with np.errstate(all="ignore"):
            sums, late = self.course.run(Server.tabulated(*columns), self.wanted)
        found = sums.averages()._asdict()
        found["status"] = np.where(valid, found["status"], np.int8(Status.INVALID))
        found["servers"] = np.full(rows.count, trace.servers)
        for name, count in zip(self.kernel.limits, late, strict=True):
            found[name] = count / len(trace.sizes)
        return [{name: values[None] for name, values in found.items()}]

    def bytes_for(self, rows: Rows) -> int:
        values = self.curves.values(rows)
        return _COPIES * bytes_needed(_policies, self.curves.model, values, count=rows.count)


@on_one_core
def _policies(model: Model, values: dict, *, count: int) -> tuple:
    """For each row, whether it is well formed, and then the arguments of `Server.tabulated`."""

    def row(own: dict) -> tuple:
        policy = model.replace(**own)
        steps = policy.speed.steps()
        is_prompt = policy.wake_time is None and policy.sleep_delay is None
        times = *((None, None) if is_prompt else delays(policy)), policy.wake_timer
        table = steps.edges, steps.speeds, policy.costs.draw(steps.speeds), policy.wake_threshold
        numbers = (None if v is None else jnp.asarray(v, float) for v in (*table, *times))
        return all_hold(policy.rules()), *numbers

    return jax.vmap(row, axis_size=count)(values)

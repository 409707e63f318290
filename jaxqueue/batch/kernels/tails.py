"""The kernel for the paper's model with tails of the workload among its variables."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue.batch.kernels.calls import curve_code, fetched, on_one_core
from jaxqueue.batch.kernels.kernel import Found, Rows
from jaxqueue.batch.kernels.paper import PaperKernel, plain_jobs
from jaxqueue.batch.plan import Plan
from jaxqueue.exact import distribution, guarded, plain, plain_tails
from jaxqueue.exact.quantiles import Local, quantile
from jaxqueue.exact.queue import widened
from jaxqueue.model.metric_names import MetricName, parse_metric
from jaxqueue.model.metrics import Metrics, Status
from jaxqueue.model.model import Model
from jaxqueue.numerics.lanes import in_lanes

_AVERAGES = PaperKernel()


def tails_kernel(plan: Plan) -> tuple[Plan, "TailsKernel"]:
    """The upward pass depends on the threshold, so each threshold is a curve of its own."""
    names = tuple(name for name in plan.variables if name not in Metrics._fields)
    return plan.with_own_thresholds(), TailsKernel(names)


@dataclass(frozen=True)
class TailsKernel:
    names: tuple[str, ...]
    about: ClassVar[dict[str, str]] = {}
    is_slow: ClassVar[bool] = False

    @property
    def fields(self) -> tuple[str, ...]:
        return _AVERAGES.fields + self.names

    def row_floats(self, plan: Plan, model: Model) -> int:
        phases, steps = plan.shapes_of(model)
        return _AVERAGES.row_floats(plan, model) + steps * (2 * phases + 12)

    def solver(self, plan: Plan, model: Model) -> Callable[[Rows], Found]:
        averages, (worth_trying, jobs) = _AVERAGES.solver(plan, model), plain_jobs(plan, model)
        shared, code = jax.device_put((model, jobs)), curve_code(model.speed)
        tails = dict(sorted(zip(self.names, map(parse_metric, self.names), strict=True), key=_kind))
        levels, shares = (
            np.array([tail.argument for tail in tails.values() if tail.kind == kind], float)
            for kind in ("workload_sf", "workload_quantile")
        )

        def solve(rows: Rows) -> Found:
            found = averages(rows)
            for path in (_plain, _guarded) if worth_trying else (_guarded,):
                static = {"path": path, "count": rows.count, "code": code}
                values = np.asarray(_tails(*shared, rows.values, levels, shares, **static))
                unknown = (found["status"] == Status.OK) & np.isnan(values).any(axis=0)
                if not unknown.any():
                    break
            status = np.where(unknown, np.int8(Status.OUT_OF_RANGE), found["status"])
            return found | fetched(dict(zip(tails, values, strict=True))) | {"status": status}

        return solve


def _kind(named: tuple[str, MetricName]) -> bool:
    return named[1].kind == "workload_quantile"


@on_one_core
def _tails(
    model: Model,
    jobs: Any,
    values: dict,
    levels: Array,
    shares: Array,
    *,
    path: Callable,
    count: int,
    code: Any,
) -> Array:
    """P(Z > x) at each level and then the quantile at each share, by row."""

    def row(own: dict) -> Array:
        local, atom, start = path(widened(model.replace(**own)), jobs)
        found = [jax.lax.map(lambda x: Local.at(x, *local(x)).sf, levels)] if len(levels) else []
        if len(shares):
            found += [jax.lax.map(lambda p: _quantile(local, p, atom, start(p)), shares)]
        return jnp.concatenate(found)

    return jax.vmap(row, out_axes=1, axis_size=count)(values)


def _quantile(local: Callable, p: Array, atom: Array, start: Array) -> Array:
    return quantile(lambda x: Local.at(x, *local(x)), p, atom, start)


def _plain(model: Model, jobs: Any) -> tuple[Callable, Array, Callable]:
    """The distribution at a level, its atom, and where to start the search for a quantile."""
    queue = plain.queue_of(model, jobs)
    tails = in_lanes(plain_tails.ascend, queue, 1.0 * model.wake_threshold)
    is_ok = plain.screen(model, jobs) == Status.OK.value
    tails = tails._replace(total=jnp.where(is_ok, tails.total, jnp.nan))
    return (
        lambda x: in_lanes(plain_tails.local, queue, tails, x),
        1 / tails.total,
        lambda p: in_lanes(plain_tails.first_guess, queue, tails, p),
    )


def _guarded(model: Model, jobs: Any) -> tuple[Callable, Array, Callable]:
    ascent = distribution.ascent_of(model, guarded.screen(model, jobs))
    return lambda x: distribution.local(ascent, x), ascent.atom, lambda _: ascent.queue.jobs.mean

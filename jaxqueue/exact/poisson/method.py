"""The solver of the paper's model, as a `Method`."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxqueue.exact.method import Found
from jaxqueue.exact.poisson.adjoint import cycle_at
from jaxqueue.exact.poisson.cycle import Cycle, averages, sleep
from jaxqueue.exact.poisson.descent import Descent, at_edge, at_level, descend
from jaxqueue.exact.poisson.distribution import Distribution
from jaxqueue.exact.poisson.queue import Jobs, Queue
from jaxqueue.exact.poisson.screening import screen, screen_threshold
from jaxqueue.exact.poisson.tables import Tables, Widths
from jaxqueue.exact.staircase import Staircase
from jaxqueue.model.curves import Steps
from jaxqueue.model.jobs import PhaseType
from jaxqueue.model.metrics import Status
from jaxqueue.model.model import Model
from jaxqueue.model.value import all_hold, are_equal
from jaxqueue.numerics.blocks import ARRIVAL_RADIUS
from jaxqueue.numerics.lanes import batch_last
from jaxqueue.numerics.precision import Numbers, float64_on_host, is_traced

_JOB_NAMES = {"initial", "generator", "job_mean"}
_SAMPLED_ROWS = 256


class Pass(NamedTuple):
    """What the thresholds need of a row's pass."""

    speeds: Float[Array, "steps"]
    draws: Float[Array, "steps"]
    at_edges: Descent
    status: Int[Array, ""]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Poisson:
    """It holds what a batch is known to share. With nothing, it still solves any paper's model."""

    jobs: Jobs | None = None
    widths: Widths | None = None  # only if the tables have to wait for the jobs
    tables: Tables | None = None
    # The values that those were worked out from, which each row is held to.
    sizes: PhaseType | None = None
    edges: Float[Numbers, "edges"] | None = None
    on_edges: bool = field(default=False, metadata={"static": True})  # are a grid's thresholds
    is_hopeful: bool = field(default=False, metadata={"static": True})  # that all fit the tables

    shares_tails: ClassVar[bool] = False
    thresholds_at_once: ClassVar[int] = 32

    @classmethod
    def of(cls, model: Model, varying: Mapping[str, np.ndarray]) -> "Poisson":
        """The method for a batch. `varying` has the values that its rows may take, by flat name."""
        with float64_on_host(), np.errstate(all="ignore"):
            steps = model.speed.steps()
        edges = None if "edges" in varying or is_traced(steps.edges) else np.asarray(steps.edges)
        thresholds = varying.get("wake_threshold")
        on_edges = edges is not None and thresholds is not None and _on_edges(edges, thresholds)
        if edges is not None and not (len(edges) and _might_fit(model, steps, varying)):
            edges = None
        if is_traced(model.jobs) or _JOB_NAMES & varying.keys():
            widths = None if edges is None else Widths.of(edges)
            return cls(widths=widths, edges=edges, on_edges=on_edges)
        jobs = jax.tree.map(lambda leaf: np.asarray(leaf, float), model.jobs)
        known, tables = _known(jobs, None if edges is None else edges.astype(float).tobytes())
        return cls(known, None, tables, jobs, edges, on_edges)

    @property
    def attempts(self) -> tuple["Poisson", ...]:
        general = Poisson(self.jobs, sizes=self.sizes, on_edges=self.on_edges)
        has_tables = self.tables is not None or self.widths is not None
        return (replace(self, is_hopeful=True), general) if has_tables else (general,)

    def queue(self, model: Model, status: Array) -> Queue:
        """The queue, which is `wanted` if the status is OK."""
        jobs, tables = self.jobs or Jobs.of(jax.tree.map(jnp.asarray, model.jobs)), self.tables
        if self.widths is not None:
            tables = Tables.of(jobs.series, jobs.renewals, jobs.chain.initial, self.widths)
        if tables is not None:
            spans = tables.spans & are_equal(self.edges, model.speed.steps().edges)
            tables = replace(tables, spans=spans, are_trusted=self.is_hopeful)
        rate, wanted = jnp.asarray(model.arrival_rate, float), status == Status.OK.value
        return Queue(rate, jobs, Staircase.of(model), jnp.asarray(wanted), tables)

    def screen(self, model: Model) -> Array:
        queue = self.queue(model, jnp.asarray(Status.OK.value))
        is_valid = all_hold(model.rules())
        if self.sizes is not None:
            is_valid &= are_equal(self.sizes, model.jobs)
        return screen_threshold(queue, model.wake_threshold, screen(queue, is_valid))

    def solve(self, model: Model, status: Array, levels: Array) -> Found:
        if len(levels):
            whole = self.distribution(model, status)
            return Found(whole.averages(status), lax.map(lambda x: whole.local(x).sf, levels))
        queue = self.queue(model, status)
        cycle = cycle_at(queue, jnp.asarray(model.wake_threshold, float))
        return Found(averages(cycle, queue.rate, status), levels)

    def one_pass(self, model: Model, status: Array, levels: Array) -> Pass:
        queue = _one_way(self.queue(model, status))
        return Pass(queue.stairs.speeds, queue.stairs.draws, batch_last(descend)(queue), status)

    def after_pass(self, model: Model, done: Pass, levels: Array, threshold: Array) -> Found:
        queue = _one_way(self.queue(model, done.status))
        queue = queue._replace(stairs=queue.stairs._replace(speeds=done.speeds, draws=done.draws))
        status = screen_threshold(queue, threshold, done.status)
        # The rows share their sleep, which a threshold that is out of reach must not slow.
        usable = screen_threshold(queue, threshold, jnp.asarray(Status.OK.value)) == Status.OK.value
        threshold = jnp.where(usable, threshold, 0.0)
        if self.on_edges:
            is_between = (status == Status.OK.value) & ~_is_on_edge(queue.stairs.starts, threshold)
            status = jnp.where(is_between, np.int8(Status.OUT_OF_RANGE), status)
        cycle = _cycle(queue, done.at_edges, threshold, on_edges=self.on_edges)
        return Found(averages(cycle, queue.rate, status), levels)

    def distribution(self, model: Model, status: Array) -> Distribution:
        threshold = jnp.asarray(model.wake_threshold, float)
        return Distribution.of(_one_way(self.queue(model, status)), threshold)

    def step_work(self, model: Model) -> int:
        return (len(model.jobs.initial) + 1) ** 2

    def explain(self, model: Model) -> str:
        with float64_on_host():
            load, top = model.arrival_rate * model.jobs.mean, float(model.speed.steps().speeds[-1])
        return (
            "Float64 cannot give this model's answer to nine digits. A speed is too close to the "
            f"arriving work, {load:.17g} (the top speed is {top:.17g}), or its sizes are too far "
            "apart."
        )


def _one_way(queue: Queue) -> Queue:
    """For work that has no second way, the tables serve only if they are trusted."""
    return queue if queue.trusts_tables else queue._replace(tables=None)


@batch_last
def _cycle(queue: Queue, at_edges: Descent, threshold: Array, on_edges: bool) -> Cycle:
    found = (at_edge if on_edges else at_level)(queue, at_edges, threshold)
    return found.cycle(sleep(queue, threshold))


@functools.lru_cache(4)
def _known(jobs: PhaseType, edges: bytes | None) -> tuple[Jobs, Tables | None]:
    with np.errstate(all="ignore"):
        known = Jobs.of(jobs)
        if edges is None:
            return known, None
        widths = Widths.of(np.frombuffer(edges))
        return known, Tables.of(known.series, known.renewals, known.chain.initial, widths)


def _might_fit(model: Model, steps: Steps, varying: Mapping[str, np.ndarray]) -> bool:
    """False if what is known rules the tables out, so that they need not be compiled."""
    rates, speeds = (
        varying.get("arrival_rate", model.arrival_rate),
        varying.get("speeds", steps.speeds),
    )
    are_unknown = is_traced(rates, speeds) or not (np.size(rates) and np.size(speeds))
    if are_unknown or {"alpha", "r1", "r0"} & varying.keys():
        return True
    # One row that does not fit sends its batch the other way, so each step gets its slowest speed.
    slowest = np.fmin.reduce(np.atleast_2d(speeds)[:_SAMPLED_ROWS, :-1])
    arrivals = np.fmin.reduce(np.ravel(rates)) * np.diff(steps.edges, prepend=0.0)
    return len(slowest) == len(arrivals) and not np.any(
        (arrivals > ARRIVAL_RADIUS * slowest) & (slowest > 0)
    )


def _on_edges(edges: np.ndarray, thresholds: np.ndarray) -> bool:
    """Whether none lies inside a finite step by more than rounding, and so needs partial steps."""
    if len(thresholds) > _SAMPLED_ROWS and not _on_edges(edges, thresholds[:_SAMPLED_ROWS]):
        return False
    starts = np.append(0.0, edges)
    x = thresholds[(thresholds > 0) & (thresholds < starts[-1])]
    upper = np.searchsorted(starts, x)
    low, high = starts[upper - 1], starts[upper]
    gaps = np.minimum(x - low, high - x)
    return bool(np.all(gaps <= np.minimum(4 * np.spacing(x), 1e-12 * (high - low))))


def _is_on_edge(starts: Array, threshold: Array) -> Array:
    """What `_on_edges` promised, for the edges that a row really has."""
    return (threshold > starts[-1]) | (jnp.min(jnp.abs(starts - threshold)) <= 1e-15 * threshold)

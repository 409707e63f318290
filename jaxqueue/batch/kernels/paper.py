"""The kernel for the paper's model: the plain path, and the guarded one if a row needs it."""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array, lax

from jaxqueue.batch.kernels.calls import by_blocks, curve_code, fetched, on_one_core
from jaxqueue.batch.kernels.kernel import Found, Rows
from jaxqueue.batch.plan import Plan
from jaxqueue.errors import ModelError
from jaxqueue.exact import guarded, plain
from jaxqueue.exact.queue import widened
from jaxqueue.model.curves import PowerLaw, Steps
from jaxqueue.model.metrics import Averages
from jaxqueue.model.model import Model

_PATHS: dict[str, Any] = {"plain": plain, "guarded": guarded}
_JOB_NAMES = {"initial", "generator", "job_mean"}
# Thresholds are worked out in blocks: this many for a batch of rows, or for one row.
_BLOCK, _BLOCK_OF_ONE = 32, 1024
_MOST_BLOCKS_IN_CALL = 8
# If none of this many rows can do without guards, the plain path is not even compiled.
_SAMPLED_ROWS, _SAMPLED_SPEEDS = 3, 256


class PaperKernel:
    fields = Averages._fields[:8]
    about: ClassVar[dict[str, str]] = {}
    is_slow: ClassVar[bool] = False

    def row_floats(self, plan: Plan, model: Model) -> int:
        phases, steps = plan.shapes_of(model)
        blocks = 40 * (phases + 2) ** 2
        floats = steps * 4 + blocks
        floats += steps * (6 * phases + 16) + blocks if plan.thresholds else 0
        return floats + (150 * blocks if _JOB_NAMES & {a.name for a in plan.row_axes} else 0)

    def solver(self, plan: Plan, model: Model) -> Callable[[Rows], Found]:
        edges, (worth_trying, jobs) = _shared_edges(plan, model), plain_jobs(plan, model)
        shared = jax.device_put((model, jobs))
        block_of_one = max(1, min(_BLOCK_OF_ONE, 2**19 // (len(model.jobs.initial) + 2) ** 2))
        code = curve_code(model.speed)

        def along(path: str, rows: Rows) -> Found | None:
            """What a path finds, or None if a row needs guards that the path lacks."""
            static = {"path": path, "count": rows.count, "code": code}
            if rows.thresholds is None:
                return _unless_unfit(fetched(_whole(*shared, rows.values, **static)))
            done = _one_pass(*shared, rows.values, **static)
            block = _BLOCK if rows.count > 1 else block_of_one

            def call(thresholds: np.ndarray) -> Averages:
                snapped = on_edges(edges, thresholds)
                levels = (thresholds if snapped is None else snapped).reshape(-1, block)
                at_edges = snapped is not None
                return _after_pass(*shared, rows.values, done, levels, on_edges=at_edges, **static)

            blocks = math.ceil(len(rows.thresholds) / block) if rows.count > 1 else 1
            in_call = math.ceil(blocks / math.ceil(blocks / _MOST_BLOCKS_IN_CALL))
            return _unless_unfit(by_blocks(call, rows.thresholds, block * in_call))

        def solve(rows: Rows) -> Any:
            return (worth_trying and along("plain", rows)) or along("guarded", rows)

        return solve


def _unless_unfit(found: Found) -> Found | None:
    return None if np.any(found["status"] == plain.NEEDS_GUARDS) else found


def plain_jobs(plan: Plan, model: Model) -> tuple[bool, plain.Jobs | None]:
    """Whether the plain path is worth trying, and the `Jobs` for it if all rows share them."""
    jobs_vary = bool(_JOB_NAMES & {axis.name for axis in plan.row_axes})
    samples = np.linspace(0, plan.curve_count - 1, _SAMPLED_ROWS).astype(int)
    worth_trying = any(_might_be_plain(plan, model, curve) for curve in samples)
    return worth_trying, plain.known_jobs(model) if worth_trying and not jobs_vary else None


def _might_be_plain(plan: Plan, model: Model, curve: np.ndarray) -> bool:
    own = {axis.name: axis.values[plan.positions(axis.dim, curve)] for axis in plan.having("curve")}
    # One row that needs guards sends its batch to them, so each step gets its slowest speed.
    own |= {a.name: a.values[:_SAMPLED_SPEEDS].min(axis=0) for a in plan.axes if a.name == "speeds"}
    try:
        return plain.is_worth_trying(model.replace(**own))
    except ModelError:
        return True


def _shared_edges(plan: Plan, model: Model) -> np.ndarray | None:
    """The edges, if they are sure to be the same in every row."""
    known = type(model.speed) in (PowerLaw, Steps) and all(a.name != "edges" for a in plan.axes)
    return model.speed.steps().edges if known else None


def on_edges(edges: np.ndarray | None, thresholds: np.ndarray) -> np.ndarray | None:
    """The thresholds moved onto the edges that they are within rounding of.

    It is None if any of them lies inside a finite step, and so needs its partial steps.
    """
    if edges is None:
        return None
    starts = np.append(0.0, edges)
    inside = (thresholds > 0) & (thresholds < starts[-1])
    x = thresholds[inside]
    upper = np.searchsorted(starts, x)
    low, high = starts[upper - 1], starts[upper]
    nearest = np.where(x - low < high - x, low, high)
    if np.any(abs(x - nearest) > np.minimum(4 * np.spacing(x), 1e-12 * (high - low))):
        return None
    moved = thresholds.copy()
    moved[inside] = nearest
    return moved


# `code` is not read. It is there so that a user's curve is traced again once it has changed.


@on_one_core
def _whole(model: Model, jobs: Any, values: dict, *, path: str, count: int, code: Any) -> Averages:
    return _each_row(_PATHS[path].whole, path, count, 0)(model, jobs, values)


@on_one_core
def _one_pass(model: Model, jobs: Any, values: dict, *, path: str, count: int, code: Any) -> Any:
    return _each_row(_PATHS[path].one_pass, path, count, _PATHS[path].ROW_AXES)(model, jobs, values)


@on_one_core
def _after_pass(
    model: Model,
    jobs: Any,
    values: dict,
    done: Any,
    thresholds: Array,
    *,
    on_edges: bool,
    path: str,
    count: int,
    code: Any,
) -> Averages:
    """The averages by threshold and row. The thresholds come as a matrix of blocks."""

    def row(own: dict, done: Any, block: Array) -> Averages:
        own_model = widened(model.replace(**own))
        return _PATHS[path].after_pass(own_model, jobs, done, block, on_edges)

    rows = jax.vmap(row, (0, _PATHS[path].ROW_AXES, None), 1, axis_size=count)
    block = functools.partial(rows, values, done)
    # A CPU wants one block at a time in its cache, and a GPU wants few launches.
    in_turn, at_once = functools.partial(lax.map, block), jax.vmap(block)
    found = lax.platform_dependent(thresholds, cpu=in_turn, default=at_once)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, count), found)


def _each_row(function: Callable, path: str, count: int, out_axes: Any) -> Callable:
    def row(model: Model, jobs: Any, own: dict) -> Any:
        model = widened(model.replace(**own))
        return function(model, jobs, _PATHS[path].screen(model, jobs))

    return jax.vmap(row, (None, None, 0), out_axes, axis_size=count)

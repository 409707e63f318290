"""The commands' pictures, from Python, and single curves for a figure of the user's own."""

import reprlib
from collections.abc import Sequence
from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxqueue.advice.recommend import Recommendation
from jaxqueue.batch.summary import Limits, Summary, summarise
from jaxqueue.errors import ModelError
from jaxqueue.exact.response_time import ResponseTime
from jaxqueue.exact.workload import workload
from jaxqueue.model.model import Model
from jaxqueue.plots import distributions, policy
from jaxqueue.plots.canvas import for_print, panels
from jaxqueue.plots.optima import draw_optima, optima_figure
from jaxqueue.plots.recommendation import recommendation_figure
from jaxqueue.plots.sweep import draw_sweep, sweep_figure
from jaxqueue.tuning.solution import Solution

Result = xr.Dataset | Model | ResponseTime | Solution | Recommendation

_DATASETS = {"frontier": "frontier", "tuned_grid": "grid of optima", "search": "grid of optima"}
_KINDS = {
    Model: "model",
    ResponseTime: "response time",
    Solution: "solution",
    Recommendation: "recommendation",
}


def plot(
    result: Result | dict[Any, Result] | Sequence[Result],
    ax: Axes | None = None,
    *,
    objective: str | None = None,
    limits: Limits | None = None,
) -> Figure:
    """A matplotlib figure, which a notebook shows and `savefig` saves. It opens no window.

    Args:
        result: a model, or what `sweep`, `search`, `tune`, `tune_grid`, `optimal_policy`,
            `frontier`, `response_time` or `recommend` returned. A list of results of one kind is
            drawn on one pair of axes, and so is a dict of them, whose keys make the legend.
        ax: matplotlib axes to draw on, with no title and no advice. A result is then one curve: the
            tail of a model's workload or of a response time, the policy of a solution or of a
            recommendation, a frontier, or the objective along the only axis of a sweep, a search
            or a tuned grid.
        objective: for a sweep, the metric to draw and to choose the best point by. By default it
            is the cost, or else the first metric.
        limits: for a sweep, what the best point must keep to: each metric's most, or a pair of
            its least and its most.
    """
    if ax is not None and not isinstance(ax, Axes):
        raise ModelError(f"ax must be one matplotlib Axes, but is {reprlib.repr(ax)}.")
    several = _labelled(result)
    curves = several or [(None, result)]
    kind, *others = dict.fromkeys(_kind(one) for _, one in curves)
    if others:
        raise ModelError(f"A {kind} and a {others[0]} cannot share axes. Plot them apart.")
    if kind != "sweep" and (objective is not None or limits is not None):
        raise ModelError("objective and limits choose a sweep's best point. Leave them out.")
    if ax is not None:
        return _on_axes(ax, curves, objective, limits)
    if several:
        return _shared_figure(curves, objective, limits)
    return _figure(result, objective, limits)


def _labelled(result: Any) -> list[tuple[str | None, Any]]:
    """The results in a dict or a list, each with its label. Anything else holds none."""
    if isinstance(result, dict):
        return [(str(label), one) for label, one in result.items()]
    # A named tuple, such as `Metrics`, is one result.
    return [(None, one) for one in result] if type(result) in (list, tuple) else []


def _kind(result: Any) -> str:
    if isinstance(result, xr.Dataset):
        return _DATASETS.get(result.attrs.get("kind", ""), "sweep")
    for known, kind in _KINDS.items():
        if isinstance(result, known):
            return kind
    raise ModelError(
        f"Cannot plot {reprlib.repr(result)}. Give a model, or the whole result of sweep, search, "
        "tune, tune_grid, optimal_policy, frontier, response_time or recommend."
    )


def _figure(result: Any, objective: str | None, limits: Limits | None) -> Figure:
    match _kind(result):
        case "sweep":
            return sweep_figure(result, _summary(result, objective, limits))
        case "model":
            return distributions.density_figure(workload(result), result.wake_threshold)
        case "response time":
            return distributions.response_figure(result)
        case "solution":
            return policy.solution_figure(result)
        case "frontier":
            return policy.frontier_figure(result)
        case "grid of optima":
            return optima_figure(result)
        case _:
            return recommendation_figure(result)


@for_print
def _shared_figure(curves: list, objective: str | None, limits: Limits | None) -> Figure:
    _, (panel,) = panels()
    return _on_axes(panel, curves, objective, limits)


def _on_axes(panel: Axes, curves: list, objective: str | None, limits: Limits | None) -> Figure:
    names = set()
    for label, result in curves:
        _draw(panel, result, label, objective, limits)
        names.add(f"{panel.get_ylabel()} against {panel.get_xlabel()}")
    if len(names) > 1:
        raise ModelError(f"{' and '.join(sorted(names))} cannot share axes. Plot them apart.")
    if any(label for label, _ in curves):
        panel.legend()
    return panel.figure.figure  # The axes may be in a subfigure.


def _draw(
    panel: Axes, result: Any, label: str | None, objective: str | None, limits: Limits | None
) -> None:
    match _kind(result):
        case "sweep":
            draw_sweep(panel, result, _summary(result, objective, limits), label)
        case "model":
            distributions.draw_workload_tail(panel, workload(result), label)
        case "response time":
            distributions.draw_response_tail(panel, result, label)
        case "solution":
            policy.draw_speeds(panel, result.model, result.metrics.mean_workload, label)
        case "recommendation":
            policy.draw_speeds(panel, result.model, result.replayed.mean_workload, label)
        case "frontier":
            policy.draw_frontier(panel, result, label)
        case _:
            draw_optima(panel, result, label)


def _summary(result: xr.Dataset, objective: str | None, limits: Limits | None) -> Summary:
    if "status" not in result.data_vars or not result.status.dims or not result.status.size:
        raise ModelError("To plot a sweep, keep its variable status and at least one of its axes.")
    summary = summarise(result, objective, limits)
    if not summary.best:
        within = " and is within the limits" if limits else ""
        raise ModelError(f"There is nothing to plot: no configuration has the status OK{within}.")
    return summary

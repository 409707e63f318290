"""Policies, and how they were found."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxqueue.model.model import Model
from jaxqueue.plots.canvas import ACCENT, BEST, draw_policy, for_print, panels, set_scales, shades
from jaxqueue.tuning.solution import Solution


@for_print
def solution_figure(
    found: Solution, others: dict[str, Model] | None = None, frontier: xr.Dataset | None = None
) -> Figure:
    """The policy found beside others, with the frontier or else the search's progress."""
    figure, (curves, second) = panels(2)
    end = _shown_workload(found.model, found.metrics.mean_workload)
    for label, model in (others or {}).items():
        draw_policy(curves, model, end, label, alpha=0.7)
    draw_policy(curves, found.model, end, "result", color=ACCENT, linewidth=2)
    steps = found.model.speed.steps()
    curves.set_ylim(0, 1.6 * steps.speeds[: np.searchsorted(steps.edges, end) + 1].max())
    curves.set_title(f"Cost {found.metrics.cost:.8g}")
    curves.legend()
    if frontier is None:
        _convergence(second, found.history)
        return figure
    draw_frontier(second, frontier, "optimal policies")
    second.set_title("Frontier")
    second.plot(found.metrics.mean_workload, found.metrics.mean_power, **BEST, label="result")
    second.legend()
    return figure


@for_print
def frontier_figure(frontier: xr.Dataset) -> Figure:
    """The least power for each workload, and the policies of a few points along it."""
    figure, (trade_off, curves) = panels(2)
    draw_frontier(trade_off, frontier, "optimal policies")
    trade_off.set_title("Frontier")
    count = frontier.sizes["holding"]
    shown = frontier.isel(holding=np.unique((np.linspace(0.35, 0.85, 4) * count).astype(int)))
    end = 3 * float(shown.mean_workload.max())
    for k, colour in enumerate(shades(shown.sizes["holding"])):
        point = shown.isel(holding=k)
        edges = point.edges.values[point.edges.values < end]
        speeds = point.speeds.values[[0, *range(len(edges) + 1)]]
        label = f"holding = {float(point.holding):.3g}"
        curves.step([0, *edges, end], speeds, color=colour, label=label)
        curves.axvline(float(point.wake_threshold), color=colour, linestyle=":")
        trade_off.plot(point.mean_workload, point.mean_power, "o", color=colour, markersize=6)
    curves.set(xlabel="workload (dotted: wake threshold)", ylabel="speed", title="Policies")
    curves.legend()
    return figure


def draw_speeds(panel: Axes, model: Model, mean_workload: float, label: str | None) -> None:
    draw_policy(panel, model, _shown_workload(model, mean_workload), label)


def draw_frontier(panel: Axes, frontier: xr.Dataset, label: str | None) -> None:
    panel.plot(frontier.mean_workload, frontier.mean_power, ".-", label=label)
    panel.set(xlabel="mean workload", ylabel="mean power")
    set_scales(panel, frontier.mean_workload, frontier.mean_power)


def _convergence(panel: Axes, history: np.ndarray) -> None:
    distance = np.abs(history[:-1] / (history[-1] or 1.0) - 1)
    panel.plot(np.maximum(distance, 1e-16) if len(distance) else [1e-16], ".-")
    panel.set(xlabel="iteration", ylabel="relative distance from the end", yscale="log")
    panel.set_title("Convergence")


def _shown_workload(model: Model, mean_workload: float) -> float:
    """Far enough to show the threshold, the usual workload, and the nearer of a few edges."""
    edges = model.speed.steps().edges
    last = edges[edges < 12 * mean_workload].max(initial=0.0) if len(edges) <= 40 else 0.0
    threshold = model.wake_threshold if model.wake_threshold < np.inf else 0.0
    return max(3 * mean_workload, 1.5 * threshold, 1.15 * last)

"""Policies, and how they were found."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxqueue.model.model import Model
from jaxqueue.plots.canvas import ACCENT, BEST, draw_policy, panels, set_scales
from jaxqueue.policy.recommend import Recommendation
from jaxqueue.policy.solution import Solution
from jaxqueue.policy.trial import Outcome


def search_figure(found: Solution, others: dict[str, Model], frontier: xr.Dataset | None) -> Figure:
    """The policy found beside others, with the frontier or else the search's progress."""
    figure, (curves, second) = panels(2)
    end = _shown_workload(found.model, found.metrics.mean_workload)
    for label, model in others.items():
        draw_policy(curves, model, end, label, alpha=0.7)
    draw_policy(curves, found.model, end, "result", color=ACCENT, linewidth=2)
    steps = found.model.speed.steps()
    curves.set_ylim(0, 1.6 * steps.speeds[: np.searchsorted(steps.edges, end) + 1].max())
    curves.set_title(f"Cost {found.metrics.cost:.8g}")
    curves.legend()
    if frontier is None:
        _convergence(second, found.history)
        return figure
    second.plot(frontier.mean_workload, frontier.mean_power, ".-", label="optimal policies")
    second.plot(found.metrics.mean_workload, found.metrics.mean_power, **BEST, label="result")
    second.set(xlabel="mean workload", ylabel="mean power", title="Frontier")
    set_scales(second, frontier.mean_workload, frontier.mean_power)
    second.legend()
    return figure


def recommendation_figure(found: Recommendation, target: float, measure: str, name: str) -> Figure:
    figure, (curve, choice) = panels(2)
    end = _shown_workload(found.model, found.replayed.mean_workload)
    draw_policy(curve, found.model, end, "policy", color=ACCENT, linewidth=2)
    curve.set_title("The policy")
    latency, power = np.array([(c.latency, c.mean_power) for c in found.candidates]).T
    choice.plot(latency, power, ".", color="0.6", label="candidates, replayed")
    marked: dict[str, tuple[Outcome | None, dict]] = {
        "top speed": (found.top_speed, {"marker": "^", "ls": ""}),
        "best single speed": (found.best_single_speed, {"marker": "s", "ls": ""}),
        "the policy, replayed": (found.replayed, BEST),
        "the policy, predicted": (
            found.predicted,
            BEST | {"mfc": "none", "markeredgecolor": ACCENT},
        ),
    }
    for label, (outcome, style) in marked.items():
        if outcome is not None:
            choice.plot(outcome.latency, outcome.mean_power, label=label, **style)
    choice.axvline(target, color="0.2", linestyle="--", label="target")
    choice.set(xlabel=f"{measure} (s)", ylabel="mean power")
    set_scales(choice, [*latency, target], power)
    choice.set_title("The choice")
    choice.legend(fontsize="small")
    figure.suptitle(name, parse_math=False)
    return figure


def _convergence(panel: Axes, history: np.ndarray) -> None:
    distance = np.abs(history[:-1] / (history[-1] or 1.0) - 1)
    panel.plot(np.maximum(distance, 1e-16) if len(distance) else [1e-16], ".-")
    panel.set(xlabel="iteration", ylabel="relative distance from the final cost", yscale="log")
    panel.set_title("Convergence")


def _shown_workload(model: Model, mean_workload: float) -> float:
    """Far enough to show the threshold, the usual workload, and the nearer of a few edges."""
    edges = model.speed.steps().edges
    last = edges[edges < 12 * mean_workload].max(initial=0.0) if len(edges) <= 40 else 0.0
    return max(3 * mean_workload, 1.5 * model.wake_threshold, 1.15 * last)

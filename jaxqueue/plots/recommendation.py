"""A recommendation: its policy, and the policies that it was chosen from."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxqueue.plots.canvas import ACCENT, BEST, draw_policy, panels, set_scales
from jaxqueue.policy.advice.findings import Findings
from jaxqueue.policy.advice.outcome import Outcome


def recommendation_figure(found: Findings, title: str = "") -> Figure:
    figure, (curve, choice) = panels(2)
    draw_curve(curve, found)
    draw_choice(choice, found)
    if title:
        figure.suptitle(title, parse_math=False)
    return figure


def draw_curve(panel: Axes, found: Findings) -> None:
    """The speed at each backlog, as far as the last edge."""
    model = found.model
    last = max(model.speed.steps().edges.max(initial=0.0), model.wake_threshold)
    end = 1.15 * (last or found._usage.highest_backlog)
    draw_policy(panel, model, end, "speed", color=ACCENT, linewidth=2)
    panel.axvline(found.replayed.mean_workload, color="0.4", linestyle="--", label="mean backlog")
    panel.set(title="The policy", xlabel="backlog (dotted: wake threshold)", ylim=(0, None))
    panel.legend(fontsize="small", loc="lower right")


def draw_choice(panel: Axes, found: Findings) -> None:
    target = found._target
    latency, power = np.array([(c.latency, c.mean_power) for c in found.candidates]).T
    panel.plot(latency, power, ".", color="0.6", label="other candidates")
    marked: dict[str, tuple[Outcome | None, dict]] = {
        "top speed": (found.top_speed, {"marker": "^", "ls": ""}),
        "best single speed": (found.best_single_speed, {"marker": "s", "ls": ""}),
        "the policy": (found.replayed if found.meets_target else None, BEST),
    }
    for label, (outcome, style) in marked.items():
        if outcome is not None:
            panel.plot(outcome.latency, outcome.mean_power, label=label, **style)
    panel.axvline(target.seconds, color="0.2", linestyle="--", label="target")
    panel.set(xlabel=target.measure, ylabel="mean power", title="The choice, in sample")
    set_scales(panel, [*latency, target.seconds], power)
    panel.legend(fontsize="small")

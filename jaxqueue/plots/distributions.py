"""The distributions of the workload and of the response time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxqueue.exact.response_time import ResponseTime
from jaxqueue.exact.workload import Workload
from jaxqueue.plots.canvas import ACCENT, for_print, panels


@for_print
def density_figure(workload: Workload, threshold: float) -> Figure:
    figure, (density, tail) = panels(2)
    x = draw_workload_tail(tail, workload)
    tail.set(xlim=(0, x[-1]), title="Tail")
    modes = ("active", "inactive")
    density.stackplot(x, *(workload.pdf(x, mode) for mode in modes), labels=modes, alpha=0.8)  # type: ignore[arg-type]
    if threshold < np.inf:
        density.axvline(threshold, color="0.2", linestyle=":", label="wake threshold")
    density.set(xlabel="workload", ylabel="density, stacked by mode", xlim=(0, x[-1]))
    density.set_title(f"P(workload = 0) = {workload.atom:.4g}")
    density.legend()
    return figure


@for_print
def response_figure(response: ResponseTime) -> Figure:
    figure, (share, tail) = panels(2)
    marks = {p: response.quantile(p) for p in (0.5, 0.99, 0.999)}
    t, late = draw_response_tail(tail, response)
    share.plot(t, 1 - late)
    share.axvline(response.mean, color="0.2", linestyle=":", label=f"mean {response.mean:.4g}")
    share.set(xlabel="t", ylabel="P(response time ≤ t)", title="Jobs that end in time")
    share.set(xlim=(0, marks[0.99]), ylim=(0, 1))
    share.legend(loc="lower right")
    for p, time in marks.items():
        tail.plot(time, 1 - p, "o", color=ACCENT)
        label = f"{100 * p:g}% by {time:.3g}"
        tail.annotate(label, (time, 1 - p), (7, 3), textcoords="offset points")
    tail.set(xlim=(0, 1.5 * t[-1]), title="Tail")
    return figure


def draw_workload_tail(panel: Axes, workload: Workload, label: str | None = None) -> np.ndarray:
    """Down to a thousandth of where it starts. Returns the workloads that were drawn."""
    x = np.linspace(0, workload.quantile(1 - 1e-3 * workload.sf(0.0)), 513)[1:]
    panel.semilogy(x, workload.sf(x), label=label)
    panel.set(xlabel="x", ylabel="P(workload > x)")
    return x


def draw_response_tail(
    panel: Axes, response: ResponseTime, label: str | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Down to a thousandth. Returns the times that were drawn, and the tail at each."""
    # Every factor of about 1.4 in time needs grids of its own, so the range is kept short.
    t = np.append(0.0, np.geomspace(response.quantile(0.5) / 8, response.quantile(0.999), 200))
    late = np.asarray(response.sf(t))
    panel.semilogy(t, late, label=label)
    panel.set(xlabel="t", ylabel="P(response time > t)")
    return t, late

"""The workload's density, and a fit beside its sample."""

import numpy as np
from matplotlib.figure import Figure

from jaxqueue.exact.workload import Workload
from jaxqueue.model.jobs import PhaseType
from jaxqueue.plots.canvas import ACCENT, panels


def density_figure(workload: Workload, threshold: float) -> Figure:
    figure, (density, tail) = panels(2)
    end = workload.quantile(1 - 1e-3 * workload.sf(0.0))
    x = np.linspace(0, end, 513)[1:]
    modes = ("active", "inactive")
    density.stackplot(x, *(workload.pdf(x, mode) for mode in modes), labels=modes, alpha=0.8)  # type: ignore[arg-type]
    density.axvline(threshold, color="0.2", linestyle=":", label="wake threshold")
    density.set(xlabel="workload", ylabel="density, stacked by mode", xlim=(0, end))
    density.set_title(f"P(workload = 0) = {workload.atom:.4g}")
    density.legend()
    tail.semilogy(x, workload.sf(x))
    tail.set(xlabel="x", ylabel="P(workload > x)", xlim=(0, end), title="Tail")
    return figure


def fit_figure(sizes: np.ndarray, jobs: PhaseType, column: str) -> Figure:
    figure, (lower, upper) = panels(2)
    ordered = np.sort(sizes)
    smallest = ordered[np.searchsorted(ordered, 0, "right")]
    x = np.geomspace(smallest / 1.2, ordered[-1] * 1.2, 512)
    seen, fitted = np.searchsorted(ordered, x, "right") / len(ordered), jobs.cdf(x)
    tails = {
        lower: ("Lower tail", "P(size ≤ x)", seen, fitted),
        upper: ("Upper tail", "P(size > x)", 1 - seen, 1 - fitted),
    }
    for panel, (title, measure, sample, fit) in tails.items():
        panel.loglog(x, np.where(sample > 0, sample, np.nan), drawstyle="steps-post", label="trace")
        panel.loglog(x, fit, "--", color=ACCENT, label=f"fit, {len(jobs.initial)} phases")
        panel.set(title=title, ylabel=measure, ylim=(0.3 / len(ordered), 1.5))
        panel.set_xlabel(f"x, in {column}", parse_math=False)
        panel.legend()
    return figure

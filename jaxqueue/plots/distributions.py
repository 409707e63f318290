"""The workload's density and its tail."""

import numpy as np
from matplotlib.figure import Figure

from jaxqueue.exact.workload import Workload
from jaxqueue.plots.canvas import panels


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

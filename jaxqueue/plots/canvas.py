"""What every figure shares. Figures are made without pyplot, so they need no screen."""

import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps, rc_context, rcParams
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from jaxqueue.files.atomic import whole_file
from jaxqueue.model.model import Model

SUFFIXES = (".png", ".svg", ".pdf")
ACCENT = "#d1342f"
BEST: dict[str, Any] = {
    "marker": "*",
    "markersize": 12,
    "color": ACCENT,
    "markeredgecolor": "white",
    "ls": "",
}
# In inches, the width of the text on a page. A figure of that width needs no scaling in a paper.
_PAGE_WIDTH = 6.5
# A decorator for what makes a figure: type and lines in the sizes of a printed one.
for_print = rc_context(
    {"font.size": 8, "axes.titlesize": 9, "lines.linewidth": 1.2, "lines.markersize": 4}
)


class _Shown(Figure):
    """A figure that a notebook shows, though pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def panels(count: int = 1, columns: int | None = None) -> tuple[Figure, list[Any]]:
    columns = min(count, columns or count)
    rows = -(-count // columns)
    size = (5.0, 3.3) if count == 1 else (_PAGE_WIDTH, 0.4 + 2.3 * rows)
    figure = _Shown(size, dpi=200, layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
        # Ticks are made when the figure is drawn, and `for_print` has ended by then.
        panel.tick_params(which="both", labelsize=rcParams["font.size"])
    return figure, axes


def save(figure: Figure, path: Path) -> None:
    with whole_file(path) as draft, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(draft, format=path.suffix[1:].lower(), dpi="figure")


def shades(count: int) -> np.ndarray:
    return colormaps["viridis"](np.linspace(0.15, 0.85, count))


def finite(values: Any) -> np.ndarray:
    """The values that get drawn. An unstable model's cost is infinite."""
    values = np.asarray(values, float)
    return values[np.isfinite(values)]


def is_wide(values: Any) -> bool:
    """Whether values want a logarithmic scale: a wide range, most of them near its bottom."""
    known = finite(values)
    wide = known.size and 0 < 20 * known.min() < known.max()
    return bool(wide and np.median(known) < known.max() / 4)


def set_scales(panel: Axes, x: Any, y: Any) -> None:
    for axis, set_scale, values in (
        (panel.xaxis, panel.set_xscale, finite(x)),
        (panel.yaxis, panel.set_yscale, finite(y)),
    ):
        if is_wide(values):
            set_scale("log")
            # Powers of ten alone could leave a short axis with one label.
            if values.max() < 300 * values.min():
                axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter("")


def placed(values: np.ndarray) -> np.ndarray:
    """Where an axis's values are drawn. Infinity, as for no sleep, goes a little past the rest."""
    if not np.isposinf(values).any():
        return values
    known = finite(values)
    highest = known.max(initial=0.0)
    gap = 2 * highest if is_wide(known) else (highest - known.min(initial=highest)) / 5 or 1.0
    return np.where(np.isposinf(values), highest + gap, values)


def mark_infinity(axis: Axis, values: np.ndarray) -> None:
    """Label the place that `placed` gave to infinity, and no tick near it."""
    if not np.isposinf(values).any():
        return
    lowest = min(axis.get_view_interval())
    highest = finite(values).max(initial=-np.inf)
    ticks = [tick for tick in axis.get_ticklocs() if lowest <= tick <= highest]
    axis.set_ticks([*ticks, np.nanmax(placed(values))], [*(f"{tick:g}" for tick in ticks), "∞"])


def draw_policy(panel: Axes, model: Model, end: float, label: str | None, **style: Any) -> None:
    """The speed at each workload up to `end`, with a dotted line at the wake threshold."""
    steps = model.speed.steps()
    edges = steps.edges[steps.edges < end]
    speeds = steps.speeds[: len(edges) + 1]
    (line,) = panel.step([0, *edges, end], [speeds[0], *speeds], label=label, **style)
    if model.wake_threshold < np.inf:
        panel.axvline(model.wake_threshold, color=line.get_color(), linestyle=":")
    panel.set(xlabel="workload (dotted: wake threshold)", ylabel="speed")

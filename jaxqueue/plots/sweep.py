"""How a sweep's objective varies around its best point: a panel for each axis."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from jaxqueue.batch.summary import Summary, allowed_values, grid_edges, least_cost
from jaxqueue.errors import ModelError
from jaxqueue.model.limits import inequality
from jaxqueue.plots.canvas import (
    ACCENT,
    BEST,
    finite,
    for_print,
    mark_infinity,
    panels,
    placed,
    set_scales,
)

_MOST_PANELS, _MOST_LINES, _MOST_MARKERS, _MOST_CELLS, _MOST_POINTS = 6, 10, 30, 1000, 100_000


@for_print
def sweep_figure(result: xr.Dataset, summary: Summary) -> Figure:
    """Needs a best configuration."""
    sweep, sizes = _Sweep(result, summary), result.status.sizes
    dims = _varying(result)
    views: list[tuple] = []
    for dim in dims:
        names = [] if dim in result.coords else _numeric_names(result, dim)
        views += [(sweep.points, dim, name) for name in names] or [(sweep.profile, dim)]
    if len(dims) > 1 and all(dim in result.coords for dim in dims[:2]):
        if sizes[dims[1]] > _MOST_LINES:
            views.insert(0, (sweep.heat_map, *dims[:2]))
        elif len(dims) == 2:
            views.append((sweep.lines, *dims))
    figure, axes = panels(min(len(views), _MOST_PANELS), columns=2 if len(views) == 4 else 3)
    for panel, (draw, *arguments) in zip(axes, views, strict=False):
        draw(panel, *arguments)
    figure.suptitle(sweep.title(), wrap=True, parse_math=False)
    if sweep.key:
        figure.legend(
            sweep.key.values(),
            sweep.key,
            loc="outside lower center",
            ncols=2,
            frameon=False,
        )
    return figure


def draw_sweep(panel: Axes, result: xr.Dataset, summary: Summary, label: str | None) -> None:
    """The objective along the only axis, with gaps where it is not allowed, and its least."""
    dim, *others = _varying(result)
    if others:
        raise ModelError(
            f"This sweep varies {', '.join([dim, *others])}, which takes several panels. To draw "
            f"it on one pair of axes, keep one of them, as in result.isel({others[0]}=0)."
        )
    name, *others = [dim] if dim in result.coords else _numeric_names(result, dim) or [dim]
    if others:
        raise ModelError(
            f"These points vary {', '.join([name, *others])}, which takes several panels. To draw "
            f"them on one pair of axes, keep one of them, as in result.drop_vars({others})."
        )
    sweep = _Sweep(result, summary)
    values = placed(result[name].values if name != dim else _values(result, dim))
    drawn = slice(None, None, -(-len(values) // _MOST_POINTS))
    x = values[drawn]
    y = allowed_values(result.isel(sweep.best | {dim: drawn}), summary.objective, summary.limits)
    y, order = np.where(y < np.inf, y, np.nan), np.argsort(x)
    (line,) = panel.plot(x[order], y[order], ".-" if len(x) <= _MOST_MARKERS else "-", label=label)
    (star,) = panel.plot(values[sweep.best[dim]], sweep.least, **BEST)
    star.set_color(line.get_color())
    _set_axes(panel, result, name, summary.objective, x, y)


class _Sweep:
    """Draws panels, and gathers in `key` what the figure's legend has to explain."""

    def __init__(self, result: xr.Dataset, summary: Summary) -> None:
        self.result, self.objective, self.limits = result, summary.objective, summary.limits
        self.best = dict(zip(map(str, result.status.dims), summary.best, strict=True))
        self.chosen = result.isel(self.best)
        self.least = float(self.chosen[self.objective])
        self.edges = grid_edges(result, summary)
        self.key: dict[str, Any] = {}

    def title(self) -> str:
        labels = self.chosen.coords.items()
        where = [f"{name} = {float(value):.4g}" for name, value in labels if _is_number(value)]
        where += [
            f"{dim} no. {index} (from 0)"
            for dim, index in self.best.items()
            if not _numeric_names(self.result, dim)
        ]
        within = ", ".join(inequality(name, limit, "≤") for name, limit in self.limits.items())
        title = f"Least {self.objective} {self.least:.6g} at {', '.join(where)}"
        return f"{title}, with {within}" if within else title

    def profile(self, panel: Axes, dim: str) -> None:
        """The best to be had at each value of one axis, and the cut through the best point."""
        cells = self._least({dim: _MOST_CELLS})
        positions, values = cells[dim].values, placed(_values(self.result, dim))
        order = np.argsort(values[positions])
        x, least = values[positions][order], cells.values[order]
        alone = self.result.status.size == len(values)
        marker = "o" if len(x) <= _MOST_MARKERS else None
        label = "" if alone else "the other axes at their best for each value"
        self._line(panel, x, least, label, color="C0", marker=marker)
        shown = least
        if self.limits:
            free = self._least({dim: _MOST_CELLS}, limited=False).values[order]
            self._line(panel, x, free, "without the limits", color="0.7", zorder=1, marker=marker)
            shown = np.append(least, free)
        lost = x[np.isnan(free if self.limits else least)]
        if len(lost):
            at_the_top = {"transform": panel.get_xaxis_transform(), "color": "0.4", "ls": ""}
            label = "unstable or invalid"
            self._line(panel, lost, np.full(len(lost), 0.97), label, marker="x", **at_the_top)
        self._finish(panel, dim, x, shown, values[self.best[dim]])
        if not alone:
            # The cut may rise far above the rest, so it does not get to set the scale.
            panel.set_ylim(panel.get_ylim())
            cut = self.result.isel(self.best | {dim: slice(None, None, _stride(positions))})
            y = allowed_values(cut, self.objective, self.limits)[order]
            label = "the other axes held at the best point"
            self._line(panel, x, y, label, color="C1", ls="--", zorder=1.5)

    def points(self, panel: Axes, dim: str, name: str) -> None:
        """Each point's best, against one of the parameters that vary together."""
        cells = self._least({dim: _MOST_POINTS})
        stride = _stride(cells[dim].values)
        if stride > 1:  # A cell's least would belong to another point than its label.
            cut = self.result.isel(self.best | {dim: slice(None, None, stride)})
            cells = cells.copy(data=allowed_values(cut, self.objective, self.limits))
        values = placed(self.result[name].values)
        x = values[::stride]
        panel.plot(x, cells.values, ".", markersize=2 if len(x) > 200 else 6)
        self._finish(panel, name, x, cells.values, values[self.best[dim]])

    def lines(self, panel: Axes, across: str, each: str) -> None:
        cells = self._least({across: _MOST_CELLS, each: _MOST_LINES})
        values = placed(_values(self.result, across))
        x = values[cells[across].values]
        order, style = np.argsort(x), ".-" if len(x) <= _MOST_MARKERS else "-"
        labels = _values(self.result, each)
        shades = colormaps["viridis"](np.linspace(0, 0.85, len(labels)))
        for label, curve, shade in zip(labels, cells.values.T, shades, strict=True):
            name = f"{label:g}" + (" (none allowed)" if np.isnan(curve).all() else "")
            panel.plot(x[order], curve[order], style, label=name, color=shade)
        self._finish(panel, across, x, cells.values, values[self.best[across]])
        panel.set_title("Every configuration", fontsize="medium", color="black")
        panel.legend(
            title=_axis_title(self.result, each), fontsize="small", ncols=1 + len(labels) // 6
        )

    def heat_map(self, panel: Axes, across: str, up: str) -> None:
        """The colours go by the distance above the best, so that they are finest around it."""
        cells = self._least({up: _MOST_CELLS, across: _MOST_CELLS}).values
        unit = "%" if self.least > 0 else ""
        excess = (cells - self.least) * (100 / self.least if unit else 1)
        top = float(np.nanmax(excess))
        bottom = max(top / 1e4, float(np.quantile(finite(excess), 0.01)))
        norm = LogNorm(bottom, top) if top > 10 * bottom else Normalize(0, top or 1)
        sizes = self.result.sizes
        image = panel.imshow(
            np.maximum(excess, norm.vmin or 0),
            colormaps["viridis_r"].with_extremes(bad="0.85"),
            norm,
            aspect="auto",
            origin="lower",
            extent=(-0.5, sizes[across] - 0.5, -0.5, sizes[up] - 0.5),
            interpolation="nearest",
        )
        panel.figure.colorbar(image, ax=panel, format="{x:g}" + unit)
        grey = "\n(grey: none allowed)" if np.isnan(cells).any() else ""
        panel.set_title(f"How far above the best{grey}", fontsize="medium")
        panel.plot(self.best[across], self.best[up], **BEST, clip_on=False)
        panel.grid(False)
        for axis, dim in ((panel.xaxis, across), (panel.yaxis, up)):
            axis.set_label_text(_axis_title(self.result, dim))
            axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
            axis.set_major_formatter(_by_position(_values(self.result, dim)))

    def _least(self, cells: dict[str, int], limited: bool = True) -> xr.DataArray:
        return least_cost(self.result, cells, self.objective, self.limits if limited else {})

    def _line(self, panel: Axes, x: Any, y: Any, label: str, **style: Any) -> None:
        (line,) = panel.plot(x, y, **style)
        if label:
            self.key[label] = line

    def _finish(self, panel: Axes, name: str, x: np.ndarray, y: np.ndarray, best: float) -> None:
        panel.plot(best, self.least, **BEST, zorder=3, clip_on=False)
        _set_axes(panel, self.result, name, self.objective, x, y)
        if end := self.edges.get(name):
            side = "lower" if end == "lowest" else "higher"
            panel.set_title(
                f"On the grid's edge: try {side} values", fontsize="small", color=ACCENT
            )


def _set_axes(
    panel: Axes, result: xr.Dataset, name: str, objective: str, x: np.ndarray, y: np.ndarray
) -> None:
    panel.set(xlabel=_axis_title(result, name), ylabel=objective)
    set_scales(panel, x, y)
    if x.dtype.kind == "i":
        panel.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    if name in result.coords and _is_number(result[name][0]):
        mark_infinity(panel.xaxis, result[name].values)


def _varying(result: xr.Dataset) -> list[str]:
    """The dimensions with several values, longest first. There is always at least one."""
    sizes = result.status.sizes
    dims = sorted(map(str, sizes), key=lambda dim: -sizes[dim])
    return [dim for dim in dims if sizes[dim] > 1] or dims[:1]


def _stride(positions: np.ndarray) -> int:
    return int(positions[1]) if len(positions) > 1 else 1


def _by_position(values: np.ndarray) -> FuncFormatter:
    return FuncFormatter(lambda i, _: f"{values[int(i)]:.4g}" if 0 <= i < len(values) else "")


def _is_number(label: xr.DataArray) -> bool:
    return label.ndim == 0 and label.dtype.kind in "iuf"


def _numeric_names(result: xr.Dataset, dim: str) -> list[str]:
    return [str(n) for n, c in result.coords.items() if c.dims == (dim,) and _is_number(c[0])]


def _values(result: xr.Dataset, dim: str) -> np.ndarray:
    """A dimension's values, or their positions if they are not single numbers."""
    numeric = dim in _numeric_names(result, dim)
    return result[dim].values if numeric else np.arange(result.sizes[dim])


def _axis_title(result: xr.Dataset, name: str) -> str:
    numeric = name in result.coords and _is_number(result[name][0])
    return name if numeric else f"{name} (by position, from 0)"

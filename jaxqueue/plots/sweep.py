"""A sweep's cost: lines for one or two axes, and a heat map for more."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogFormatter, MaxNLocator

from jaxqueue.batch.summary import Summary, least_cost
from jaxqueue.plots.canvas import BEST, finite, is_wide, panels, set_scales

_MOST_NAMED, _MOST_LINES, _MOST_CELLS = 10, 100, 1000
_MOST_POINTS, _MOST_PANELS = 100_000, 6


def sweep_figure(result: xr.Dataset, summary: Summary) -> Figure:
    """Needs at least one configuration whose status is OK."""
    sizes = {str(dim): size for dim, size in result.status.sizes.items()}
    dims = sorted(sizes, key=lambda dim: -sizes[dim])
    dims = [dim for dim in dims if sizes[dim] > 1] or dims[:1]
    best = dict(zip(sizes, summary.best, strict=True))
    if dims == ["point"] and _numeric_names(result, "point"):
        figure = _points(result, best)
    else:
        figure = (_lines if len(dims) <= 2 else _heat_map)(result, dims, best)
    chosen = result.isel(best)
    where = [f"{n} = {float(v):.4g}" for n, v in chosen.coords.items() if _is_number(v)]
    where += [f"{dim} no. {best[dim]} (from 0)" for dim in sizes if not _numeric_names(result, dim)]
    title = f"Least cost {float(chosen.cost):.6g} at {', '.join(where)}"
    figure.suptitle(title, wrap=True, parse_math=False)
    return figure


def _points(result: xr.Dataset, best: dict[str, int]) -> Figure:
    names = _numeric_names(result, "point")[:_MOST_PANELS]
    figure, axes = panels(len(names), columns=3)
    stride = -(-result.sizes["point"] // _MOST_POINTS)
    shown = result.isel({**best, "point": slice(None, None, stride)})
    cost, chosen = shown.cost.values, result.isel(best)
    for panel, name in zip(axes, names, strict=True):
        panel.plot(shown[name].values, cost, ".", markersize=3 if len(cost) > 200 else 8)
        panel.plot(float(chosen[name]), float(chosen.cost), **BEST)
        panel.set(xlabel=name, ylabel="cost")
        set_scales(panel, shown[name], cost)
    return figure


def _lines(result: xr.Dataset, dims: list[str], best: dict[str, int]) -> Figure:
    figure, (panel,) = panels()
    cost = least_cost(result, dict(zip(dims, (_MOST_CELLS, _MOST_LINES), strict=False)))
    values = _values(result, dims[0])
    x = values[cost[dims[0]].values]
    order, curves = np.argsort(x), cost.values.reshape(len(x), -1).T
    labels = _values(result, dims[1])[cost[dims[1]].values] if dims[1:] else [0.0]
    named = len(curves) <= _MOST_NAMED
    shade = ScalarMappable(_norm(labels), "viridis")
    for label, curve in zip(labels, curves, strict=True):
        name = f"{label:g}" + (" (unstable or invalid)" if np.isnan(curve).all() else "")
        colour = None if named else shade.to_rgba(np.array(label))
        panel.plot(x[order], curve[order], ".-" if len(x) <= 30 else "-", label=name, color=colour)
    panel.plot(values[best[dims[0]]], np.nanmin(curves), **BEST)
    panel.set(xlabel=_title(result, dims[0]), ylabel="cost")
    set_scales(panel, x, curves)
    if x.dtype.kind == "i":
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    if dims[1:] and named:
        panel.legend(title=_title(result, dims[1]))
    elif dims[1:]:
        figure.colorbar(shade, ax=panel, label=_title(result, dims[1]))
    return figure


def _heat_map(result: xr.Dataset, dims: list[str], best: dict[str, int]) -> Figure:
    figure, (panel,) = panels()
    across, up = dims[:2]
    cost = least_cost(result, {up: _MOST_CELLS, across: _MOST_CELLS})
    extent = (-0.5, result.sizes[across] - 0.5, -0.5, result.sizes[up] - 0.5)
    # Costs far above the best would use up the colours, and nobody chooses them.
    least, most = float(cost.min()), float(cost.max())
    top = min(most, 100 * least or most)
    norm = (LogNorm if 0 < 3 * least < top else Normalize)(least, top)
    colours = colormaps["viridis"].with_extremes(bad="0.85")
    image = panel.imshow(
        cost.values,
        colours,
        norm,
        aspect="auto",
        origin="lower",
        extent=extent,
        interpolation="nearest",
    )
    label = f"least cost over {', '.join(dims[2:])}"
    label += " (grey: unstable or invalid)" if cost.isnull().any() else ""
    bar = figure.colorbar(image, ax=panel, label=label, extend="max" if top < most else "neither")
    if isinstance(norm, LogNorm):
        bar.formatter = bar.minorformatter = LogFormatter(minor_thresholds=(3, 0.5))
    panel.plot(best[across], best[up], **BEST, clip_on=False)
    panel.grid(False)
    for axis, dim in ((panel.xaxis, across), (panel.yaxis, up)):
        axis.set_label_text(_title(result, dim))
        axis.set_major_locator(MaxNLocator(10, integer=True, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(_by_position(_values(result, dim)))
    return figure


def _by_position(values: np.ndarray) -> FuncFormatter:
    return FuncFormatter(lambda i, _: f"{values[int(i)]:.4g}" if 0 <= i < len(values) else "")


def _norm(values: Any) -> Normalize:
    known = finite(values)
    return (LogNorm if is_wide(known) else Normalize)(known.min(), known.max())


def _is_number(label: xr.DataArray) -> bool:
    return label.ndim == 0 and label.dtype.kind in "iuf"


def _numeric_names(result: xr.Dataset, dim: str) -> list[str]:
    return [str(n) for n, c in result.coords.items() if c.dims == (dim,) and _is_number(c[0])]


def _values(result: xr.Dataset, dim: str) -> np.ndarray:
    """A dimension's values, or their positions if they are not single numbers."""
    numeric = dim in _numeric_names(result, dim)
    return result[dim].values if numeric else np.arange(result.sizes[dim])


def _title(result: xr.Dataset, dim: str) -> str:
    return dim if dim in _numeric_names(result, dim) else f"{dim} (by position, from 0)"

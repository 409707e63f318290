"""The optimum at each point of a grid, as `search` and `tune_grid` give it."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxqueue.errors import ModelError
from jaxqueue.model.limits import AXIS_PREFIX
from jaxqueue.model.metric_names import KINDS
from jaxqueue.model.metrics import Metrics
from jaxqueue.plots.canvas import (
    ACCENT,
    for_print,
    mark_infinity,
    panels,
    placed,
    set_scales,
    shades,
)

_DASHES: tuple[Any, ...] = ("-", "--", ":", "-.")
_RESULTS = (*Metrics._fields, *KINDS, "objective", "converged", "feasible")
_MOST_LINES = 5
_MOST_MARKERS = 40


@for_print
def optima_figure(optima: xr.Dataset) -> Figure:
    """How the objective and each chosen parameter move along an axis of limits, or the longest.

    A second axis gives up to five lines. Any others are held at their middle value. Whatever is
    not a number is drawn by its position.
    """
    optima = _numbered(optima)
    along, *others = _ordered(optima)
    held = {dim: optima.sizes[dim] // 2 for dim in others[1:]}
    optima = optima.isel(held).sortby([along, *others[:1]])
    lines: dict[str, dict] = {"": {}}
    if others:
        values = optima[others[0]].values
        picks = np.unique(np.linspace(0, len(values) - 1, _MOST_LINES).round().astype(int))
        lines = {f"{others[0]} = {values[k]:.3g}": {others[0]: k} for k in picks}
    names = [_objective(optima)]
    names += [str(name) for name in optima.data_vars if str(name).partition("(")[0] not in _RESULTS]
    figure, axes = panels(len(names), 2 if len(names) == 4 else 3)
    for panel, name in zip(axes, names, strict=True):
        drawn = optima.assign({name: optima[name].copy(data=placed(optima[name].values))})
        for (label, where), colour in zip(lines.items(), shades(len(lines)), strict=True):
            _moving(panel, drawn.isel(where), name, along, label, colour)
        _set_axes(panel, optima, name, along)
        mark_infinity(panel.yaxis, optima[name].values)
    if axes[0].get_legend_handles_labels()[0]:
        axes[0].legend(fontsize="small")
    place = "".join(f", {dim} = {float(optima[dim]):.3g}" for dim in held)
    doubts = " (×: not converged)" if _is_doubted(optima).any() else ""
    figure.suptitle(f"The optimum at each {_title(along)}{place}{doubts}", parse_math=False)
    return figure


def draw_optima(panel: Axes, optima: xr.Dataset, label: str | None) -> None:
    """The objective along the only axis."""
    optima = _numbered(optima)
    along, *others = _ordered(optima)
    if varying := [dim for dim in others if optima.sizes[dim] > 1]:
        raise ModelError(
            f"This result varies {', '.join([along, *varying])}, which takes several lines. To "
            f"draw it as one, keep one of them, as in result.isel({varying[0]}=0)."
        )
    line = optima.isel(dict.fromkeys(others, 0)).sortby(along)
    _moving(panel, line, _objective(line), along, label)
    _set_axes(panel, line, _objective(line), along)


def _numbered(optima: xr.Dataset) -> xr.Dataset:
    """With numbers in place of whole parts, and of arrays along an axis."""
    if "feasible" not in optima or not optima.feasible.dims:
        raise ModelError("To plot optima, keep the variable feasible, and give the grid an axis.")
    if not optima.feasible.any():
        raise ModelError("There is nothing to plot: no point of the grid is feasible.")
    for dim in optima.feasible.dims:
        if dim not in optima.coords or optima[dim].dtype == object:
            optima = optima.assign_coords({dim: np.arange(optima.sizes[dim])})
    for name, chosen in list(optima.data_vars.items()):
        if chosen.dtype == object:
            numbers = np.unique(chosen.values.astype(str), return_inverse=True)[1]
            optima = optima.assign({name: chosen.copy(data=numbers.reshape(chosen.shape))})
    return optima


def _ordered(optima: xr.Dataset) -> list[str]:
    """The grid's dimensions: first any of limits that has several, and then the longest."""
    sizes = {str(dim): size for dim, size in optima.feasible.sizes.items()}
    return sorted(sizes, key=lambda dim: (not (_is_limit(dim) and sizes[dim] > 1), -sizes[dim]))


def _is_limit(dim: str) -> bool:
    return dim.partition("(")[0] in (AXIS_PREFIX + name for name in _RESULTS)


def _title(dim: str) -> str:
    return f"limit on {dim.removeprefix(AXIS_PREFIX)}" if _is_limit(dim) else dim


def _objective(optima: xr.Dataset) -> str:
    """The variable that was minimised."""
    return "objective" if "objective" in optima else optima.attrs.get("objective", "cost")


def _is_doubted(optima: xr.Dataset) -> np.ndarray:
    return (optima.feasible & ~optima.get("converged", optima.feasible)).values


def _moving(
    panel: Axes, line: xr.Dataset, name: str, along: str, label: str | None, colour: Any = None
) -> None:
    """One variable along an axis, with a curve for each element. Infeasible points are gaps."""
    x = placed(line[along].values)
    values = line[name].where(line.feasible).transpose(along, ...).values.reshape(len(x), -1)
    curves = panel.plot(x, values, ".-" if len(x) <= _MOST_MARKERS else "-", color=colour)
    curves[0].set_label(label)
    if 1 < len(curves) <= len(_DASHES):
        for curve, dashes in zip(curves, _DASHES, strict=False):
            curve.set_linestyle(dashes)
        panel.legend(curves, [f"{name}[{k}]" for k in range(len(curves))], fontsize="small")
    if (doubted := _is_doubted(line)).any():
        panel.plot(x[doubted], values[doubted], "x", color=ACCENT)


def _set_axes(panel: Axes, optima: xr.Dataset, name: str, along: str) -> None:
    shown = optima.attrs.get("objective", name) if name == "objective" else name
    panel.set(xlabel=_title(along), ylabel=shown)
    set_scales(panel, optima[along], optima[name].where(optima.feasible))
    mark_infinity(panel.xaxis, optima[along].values)

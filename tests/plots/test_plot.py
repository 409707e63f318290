"""`jq.plot` draws the numbers that it is given."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import jaxqueue as jq
from tests.models import THREE_SPEEDS, mm1

THRESHOLDS = np.array([4.0, 0, 1, 2, 3, 5])


def lines(panel):
    return {line.get_label(): line.get_xydata() for line in panel.get_lines()}


def swept(*others):
    """The cost is least at a threshold of r1, and the highest threshold is unstable."""
    grid = xr.Dataset(coords={"wake_threshold": THRESHOLDS, "r1": [1.0, 4]})
    cost = (1 + (grid.wake_threshold - grid.r1) ** 2).where(grid.wake_threshold < 5, np.inf)
    result = grid.assign(cost=cost, status=np.isinf(cost).astype(np.int8))
    return result.expand_dims({name: [0.0, 1] for name in others})


@pytest.fixture
def ax():
    return Figure().subfigures(1, 2)[0].subplots()


def test_a_sweep_under_an_objective_and_a_limit():
    result = jq.sweep(THREE_SPEEDS, {"wake_threshold": np.arange(12.0)})
    figure = jq.plot(result, objective="mean_power", limits={"mean_workload": 4})
    best = result.mean_power.where(result.mean_workload <= 4).idxmin().item()
    assert f"wake_threshold = {best:g}, with mean_workload ≤ 4" in figure.get_suptitle()
    assert figure._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(jq.ModelError, match="nothing to plot"):
        jq.plot(result, limits={"mean_workload": 0})


def test_the_most_panels_fit_a_page():
    figure = jq.plot(swept("alpha", "idle", "holding", "switching", "r0"))
    assert len(figure.axes) == 6
    assert np.all(figure.get_size_inches() <= (6.5, 9))


def test_sweeps_on_the_users_axes_have_no_title_and_no_advice(ax):
    for r1 in (1, 4):
        figure = jq.plot(swept().sel(r1=r1, wake_threshold=[4, 1, 2, 3]), ax=ax)
    assert type(figure) is Figure
    assert figure.axes == [ax]
    assert (ax.get_title(), figure.get_suptitle(), ax.get_legend()) == ("", "", None)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("wake_threshold", "cost")
    assert [line.get_ydata().tolist() for line in ax.lines] == [
        [1, 2, 5, 10],
        [1],
        [10, 5, 2, 1],
        [1],
    ]
    first, first_star, second, second_star = (line.get_color() for line in ax.lines)
    assert first == first_star != second == second_star


def test_points_with_one_parameter_are_a_curve_with_gaps(ax):
    points = swept().isel(r1=0).rename_dims(wake_threshold="point").drop_indexes("wake_threshold")
    jq.plot(points, ax)
    np.testing.assert_equal(ax.lines[0].get_data(), [range(6), [2, 1, 2, 5, 10, np.nan]])
    with pytest.raises(jq.ModelError, match=r"drop_vars\(\['idle'\]\)"):
        jq.plot(points.assign_coords(idle=("point", THRESHOLDS)), ax)


def test_a_model_alone_and_among_others():
    (panel,) = jq.plot({"light": mm1(0.3), "heavy": mm1(0.8)}).axes
    assert [text.get_text() for text in panel.get_legend().texts] == ["light", "heavy"]
    drawn = [*panel.lines, jq.plot(mm1(0.5)).axes[1].lines[0]]
    for load, line in zip((0.3, 0.8, 0.5), drawn, strict=True):
        x, tail = line.get_data()
        assert tail == pytest.approx(load * np.exp((load - 1) * x))


def test_a_solution_and_a_frontier(ax):
    best = jq.optimal_policy(THREE_SPEEDS, speeds=[1, 2, 4])
    frontier = jq.frontier(THREE_SPEEDS, speeds=[1, 2, 4], holding=[0.1, 1, 10])
    jq.plot({"result": best}, ax)
    jq.plot({"optimal policies": frontier}, ax)
    assert ax.get_title() == ""
    for panel in (jq.plot(best).axes[0], ax):
        assert set(lines(panel)["result"][:, 1]) == set(best.model.speed.speeds)
    for panel in (jq.plot(frontier).axes[0], ax):
        assert lines(panel)["optimal policies"].T.tolist() == [
            frontier[n].values.tolist() for n in ("mean_workload", "mean_power")
        ]


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (swept(), r"several panels.*result.isel\(r1=0\)"),
        (swept().assign_attrs(kind="tuned_grid"), "keep the variable feasible"),
        ([THREE_SPEEDS, swept()], "A model and a sweep cannot share axes"),
        ([swept().isel(r1=0), swept().isel(wake_threshold=0)], "cost against r1 and cost against"),
    ],
)
def test_what_one_pair_of_axes_cannot_hold(ax, result, message):
    with pytest.raises(jq.ModelError, match=message):
        jq.plot(result, ax=ax)


@pytest.mark.parametrize(
    ("result", "options", "message"),
    [
        (3.0, {}, "Cannot plot 3.0"),
        ([], {}, r"Cannot plot \[\]"),
        (THREE_SPEEDS, {"objective": "cost"}, "Leave them out"),
        (THREE_SPEEDS, {"ax": Figure().subplots(2)}, "ax must be one matplotlib Axes"),
    ],
)
def test_bad_input(result, options, message):
    with pytest.raises(jq.ModelError, match=message):
        jq.plot(result, **options)


def optima(kind="search", **more):
    """The least power is 12 over the limit, and no policy meets a limit of 1."""
    result = xr.Dataset(coords={"max_late(5)": [4.0, 1.0, 2.0, 3.0]} | more, attrs={"kind": kind})
    limit = xr.broadcast(*result.coords.values())[0]
    power = (12 / limit).where(limit > 1)
    result = result.assign({"r1": 1 / limit, "late(5)": limit, "mean_power": power})
    result = result.assign(objective=power, feasible=limit > 1)
    result.attrs["objective"] = "mean_power"
    return result if kind == "search" else result.assign(converged=limit > 2)


def test_the_objective_against_the_limit_for_searches_and_tuned_grids_together():
    (panel,) = jq.plot({"searched": optima(), "tuned": optima("tuned_grid")}).axes
    searched, tuned, doubted = panel.lines
    for line in (searched, tuned):
        np.testing.assert_equal(line.get_xydata().T, [[1, 2, 3, 4], [np.nan, 6, 4, 3]])
    assert doubted.get_xydata().tolist() == [[2, 6]]
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("limit on late(5)", "mean_power")
    assert [text.get_text() for text in panel.get_legend().texts] == ["searched", "tuned"]


def test_optima_are_drawn_along_their_limits_even_beside_a_longer_axis():
    result = optima(idle=np.arange(7.0))
    panels = jq.plot(result).axes
    assert [panel.get_ylabel() for panel in panels] == ["mean_power", "r1"]
    assert [panel.get_xlabel() for panel in panels] == ["limit on late(5)"] * 2
    assert len(panels[0].lines) == 5
    with pytest.raises(jq.ModelError, match=r"result.isel\(idle=0\)"):
        jq.plot([result])
    with pytest.raises(jq.ModelError, match="no point of the grid is feasible"):
        jq.plot(result.sel({"max_late(5)": [1.0]}))

"""A server that never sleeps, and one that only its timer wakes, wherever a number may stand."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxqueue as jq
from tests.models import mm1
from tests.processes import strict_json

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("small_batches")]

# M/M/1 at load 0.5 and speed 1, which draws 1 while it works.
MODEL = mm1(0.5).replace(standby=0.8, sleep_delay=0.0, wake_timer=2.0, wake_threshold=np.inf)
AWAKE = MODEL.replace(sleep_delay=np.inf)
GRID = {"wake_threshold": [0.0, np.inf], "sleep_delay": [0.0, np.inf]}
# With a timer T alone, a cycle lasts (1/λ + T) / (1 - ρ) = 8. Half of it is asleep, when the mean
# workload is (T + λT²/2) / (1/λ + T), and that adds to the workload of M/M/1.
BY_TIMER = {"mean_workload": 1 + 3 / 4, "wake_rate": 1 / 8, "mean_power": 0.8 + 30 / 8}
NEVER_ASLEEP = {"mean_workload": 1.0, "wake_rate": 0.0, "mean_power": 0.5 + 0.4}


def assert_closed_forms(result):
    assert not result.status.any()
    for name in BY_TIMER:
        np.testing.assert_allclose(result[name][1, 0], BY_TIMER[name], rtol=1e-9)
        np.testing.assert_allclose(result[name][:, 1], NEVER_ASLEEP[name], rtol=1e-9)


def test_a_store_holds_them_in_strict_json_and_resumes(tmp_path):
    path = tmp_path / "a.zarr"
    expected = jq.sweep(AWAKE, GRID, out=path).load()
    assert_closed_forms(expected)
    saved = strict_json(expected.attrs["model"])
    assert saved["sleep_delay"] == saved["wake_threshold"] == np.inf
    (path / "cost/c/0/0").unlink()
    xr.testing.assert_identical(jq.sweep(AWAKE, GRID, out=path), expected)
    with pytest.raises(jq.ModelError, match="holds another sweep"):
        jq.sweep(AWAKE.replace(sleep_delay=1e300), GRID, out=path)


def test_an_infinite_threshold_with_no_timer_is_invalid():
    model = mm1(0.5)
    for trace in (None, ([0, 1], [1, 1])):
        found = jq.sweep(model, {"wake_threshold": [1, np.inf]}, trace=trace)
        assert found.status.values.tolist() == [jq.Status.OK, jq.Status.INVALID]


def test_a_search_may_choose_them_and_a_figure_shows_them():
    found = jq.search(MODEL, GRID, {"switching": [0, 30]}, objective="mean_power")
    assert found.sleep_delay.values.tolist() == [0, np.inf]
    np.testing.assert_allclose(found.mean_power, [0.8, 0.9], rtol=1e-9)
    assert jq.plot(found).axes[-1].get_yticklabels()[-1].get_text() == "∞"
    (panel,) = jq.plot([jq.sweep(MODEL, GRID).isel(wake_threshold=1)]).axes
    curve, star = (line.get_xydata() for line in panel.lines)
    assert (panel.get_xticks()[-1], panel.get_xticklabels()[-1].get_text()) == (curve[1, 0], "∞")
    assert star.tolist() == [curve[1].tolist()]


@pytest.mark.parametrize(("model", "expected"), [(MODEL, BY_TIMER), (AWAKE, NEVER_ASLEEP)])
def test_simulation(model, expected):
    found = jq.simulate(model, 100_000)
    for name, value in expected.items():
        error = np.nan_to_num(getattr(found.standard_errors, name))
        assert abs(getattr(found.metrics, name) - value) <= 4 * error < 0.1 * value + 1e-300


@pytest.mark.parametrize("discipline", ["fifo", "shared"])
def test_replays_by_hand(discipline):
    """Jobs of size 1 come at 1, 11 and 21, after one of size zero. The last wakes a server."""
    trace = [0, 1, 11, 21], [0, 1, 1, 1]
    awake, by_timer = (jq.replay(model, *trace, discipline=discipline) for model in (AWAKE, MODEL))
    assert (awake.cycles, awake.mean_response_time, awake.metrics.wake_rate) == (0, 3 / 4, 0)
    assert (by_timer.cycles, by_timer.mean_response_time) == (3, (3 + 3 + 1) / 4)
    powers = [(3 + 0.6 * 19 + 3 * 30) / 22, (3 + 0.8 * 19) / 22]
    assert [one.metrics.mean_power for one in (by_timer, awake)] == pytest.approx(powers)
    swept = jq.sweep(MODEL, GRID, trace=trace, discipline=discipline)
    assert swept.mean_power[1].values == pytest.approx(powers)
    # Two servers that never sleep stand by before their first jobs and after their last.
    two = jq.sweep(MODEL, GRID, trace=trace, discipline=discipline, servers=2)
    assert two.mean_power[:, 1].values == pytest.approx((3 + 0.8 * (44 - 3)) / 22)
    assert not two.wake_rate[:, 1].any()


def test_study_files_and_commands(cli):
    jq.save_study(AWAKE, "a.toml")
    assert jq.load_study("a.toml").model == AWAKE
    with Path("a.toml").open("a") as study:
        study.write("[sweep]\nwake_threshold = [0, inf]\nsleep_delay = [0, inf]\n")
    code, out, _ = cli("sweep", "a.toml", "--out", "a.csv", "--plot", "a.png")
    assert (code, out.splitlines()[2].split()) == (0, ["sleep_delay", "inf"])
    assert_closed_forms(pd.read_csv("a.csv").replace("ok", 0).set_index([*GRID]).to_xarray())
    best = strict_json(cli("sweep", "a.toml", "--json")[1])["best"]
    assert best["parameters"] == {"wake_threshold": 0, "sleep_delay": None}
    Path("p.csv").write_text("wake_threshold,sleep_delay\ninf,0\n0,inf\n")
    counts = strict_json(cli("sweep", "a.toml", "--points", "p.csv", "--json")[1])["counts"]
    assert counts["ok"] == 2
    Path("t.csv").write_text("time,size\n0,1\n10,1\n")
    for setting, rate in (("sleep_delay=inf", 0), ("sleep_delay=0", 2 / 11)):
        found = strict_json(cli("replay", "a.toml", "t.csv", "--set", setting, "--json")[1])
        assert found["wake_rate"] == pytest.approx(rate)

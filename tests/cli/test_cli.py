import contextlib
import importlib
import inspect
import io
import os
import re
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import matplotlib.image
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxqueue as jq
from jaxqueue.batch import machine
from jaxqueue.cli import reading
from jaxqueue.cli.main import app
from jaxqueue.files.parts import TRACE_KEYS
from jaxqueue.files.results import write_result
from tests.models import PAPER, ROOT, mm1
from tests.oracles import printed
from tests.processes import STUDY, messages, python, strict_json

pytestmark = pytest.mark.slow
TRACE, POWER = (ROOT / "examples" / name for name in ("generated_trace.csv", "power.csv"))
RECOMMEND = ("recommend", TRACE, "--power", POWER, "--load", 0.4)
BEST = 5.547288212979787


def answer(cli, *arguments):
    code, out, err = cli(*arguments, "--json")
    assert code == 0, err
    return strict_json(out)


def assert_drawn(path):
    assert matplotlib.image.imread(path)[..., :3].std() > 0.02


@pytest.mark.parametrize("command", ["", *(command.name for command in app.registered_commands)])
def test_every_help_has_an_example(cli, command):
    code, out, _ = cli(*command.split(), "--help")
    assert code == 0
    assert f"jaxqueue {command}" in out.partition("Example:")[2]


def test_help_does_not_load_jax():
    assert "jax._src" not in python("-X", "importtime", "-m", "jaxqueue", "--help").stderr


def test_evaluate(cli):
    found = answer(cli, "evaluate", STUDY, "--set", "alpha=2", "--set", "idle=1")
    assert found.pop("status") == "ok"
    assert found == pytest.approx(printed.metrics(PAPER.replace(alpha=2, idle=1)), rel=1e-10)


def test_an_unstable_model_says_what_it_needs(cli):
    _, out, err = cli("evaluate", STUDY, "--set", "alpha=0.5", "--json")
    assert strict_json(out) == dict.fromkeys(jq.Metrics._fields) | {"status": "unstable"}
    assert "a load of 1.38197. It needs a top speed above 2." in err


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("a.csv", pd.read_csv),
        ("a.parquet", pd.read_parquet),
        ("a.nc", lambda path: xr.load_dataset(path).to_dataframe().reset_index()),
        ("a.zarr", lambda path: xr.open_zarr(path).to_dataframe().reset_index()),
    ],
)
def test_sweep_to_each_format(cli, name, read):
    found, rows = answer(cli, "sweep", STUDY, "--out", name), read(name)
    assert found["counts"] == {"ok": 1809, "unstable": 603, "invalid": 0, "out_of_range": 0}
    best = {"wake_threshold": 3.7, "alpha": 1, "r1": 0.1}
    assert found["best"]["parameters"] == pytest.approx(best)
    assert len(rows) == 2412
    assert dict(rows.loc[rows["cost"].idxmin(), [*best, "cost"]]) == pytest.approx(
        best | {"cost": BEST}
    )
    assert os.listdir() == [name]


@pytest.mark.parametrize("fixed", [[], ["alpha=0.5"], ["alpha=1", "r1=1"]])
def test_sweep_plots(cli, fixed):
    assert cli("sweep", STUDY, *(f"--set={one}" for one in fixed), "--plot", "a.png")[0] == 0
    assert_drawn("a.png")


def test_points_take_the_place_of_the_grids_axes(cli):
    Path("p.csv").write_text("alpha,r1\n2,1\n1,0.1\n")
    found = answer(cli, "sweep", STUDY, "--points", "p.csv", "--metrics", "p_empty")
    assert found["configurations"] == 402
    assert found["best"]["metrics"].keys() == {"cost", "p_empty", "status"}
    assert found["best"]["metrics"]["cost"] == pytest.approx(BEST, rel=1e-12)


@pytest.mark.parametrize(
    ("limits", "low", "high"),
    [
        (["mean_workload=5"], 0, 5),
        (["mean_workload >= 10.5"], 10.5, np.inf),
        (["mean_workload=[3, 9]", "mean_workload<=4", "mean_workload>=1"], 3, 4),
    ],
)
def test_the_best_configuration_within_limits(cli, limits, low, high):
    found = answer(cli, "sweep", STUDY, *(f"--limit={one}" for one in limits), "--out", "a.csv")
    rows = pd.read_csv("a.csv").query("status == 'ok'")
    within = rows[rows["mean_workload"].between(low, high)]
    assert found["best"]["metrics"]["cost"] == pytest.approx(within["cost"].min())
    assert found["best"]["metrics"]["cost"] > BEST
    assert found["within_limits"] == len(within)


@pytest.mark.parametrize(
    "options",
    [
        [],
        ["--json", "--objective", "mean_workload", "--limit", "mean_power=40"],
        ["--set", "arrival_rate=1e6"],
        ["--points", "weights.csv", "--limit", "mean_workload=5"],
    ],
)
def test_keeping_only_the_best_prints_what_keeping_everything_does(cli, monkeypatch, options):
    Path("weights.csv").write_text("wake_threshold,holding\n2,1\n1,0.1\n3,-1\n")
    code, out, err = cli("sweep", STUDY, *options, "--out", "a.nc")
    monkeypatch.setattr(machine, "memory_bytes", lambda: 5000)  # Too little for every result.
    alone = cli("sweep", STUDY, *options)
    assert (alone[0], alone[2]) == (code, err.replace("Wrote a.nc.\n", ""))
    assert alone[1] == out


def test_the_best_at_each_limit_of_a_study(cli):
    axis = "[sweep]\nmax_mean_workload = [0.01, 2, 5, inf]\n"
    Path("a.toml").write_text(STUDY.read_text().replace("[sweep]\n", axis))
    options = "--objective", "mean_power"
    found = answer(cli, "sweep", "a.toml", *options, "--out", "a.csv", "--plot", "a.png")
    every = jq.sweep(PAPER, jq.load_study(STUDY).grid)
    least = [every.mean_power.where(every.mean_workload <= x).min() for x in (0.01, 2, 5, np.inf)]
    np.testing.assert_allclose(pd.read_csv("a.csv")["mean_power"], least, rtol=1e-12)
    assert found["counts"] == {"ok": 1809, "unstable": 603, "invalid": 0, "out_of_range": 0}
    assert found["at_each_limit"][0] == {"limits": {"max_mean_workload": 0.01}, "best": None}
    assert found["at_each_limit"][-1]["best"] == found["best"]
    assert_drawn("a.png")
    assert cli("sweep", "a.toml", *options)[1].split()[:2] == [
        "max_mean_workload",
        "wake_threshold",
    ]
    assert cli("sweep", "a.toml", "--limit", "cost=1")[0] == 1
    assert "needs no store" in cli("sweep", "a.toml", "--out", "a.zarr")[2]
    study = jq.load_study("a.toml")
    jq.save_study(study.model, "b.toml", like=study)
    assert list(jq.load_study("b.toml").grid["max_mean_workload"]) == [0.01, 2, 5, np.inf]


def test_limits_that_no_configuration_meets(cli):
    code, _, err = cli("sweep", STUDY, "--limit", "cost=1", "--limit", "p_empty>=0.99")
    assert code == 1
    assert "No configuration has cost <= 1 and 0.99 <= p_empty." in err


def test_tuning_under_a_lower_limit(cli):
    """At the speed r, M/M/1 is empty for 1 - 0.5 / r of the time, and its mean power is r / 2."""
    jq.save_study(mm1(0.5).replace(idle=0.0, switching=0.0), "a.toml")
    with Path("a.toml").open("a") as study:
        study.write("[tune]\nspeeds = [0.6, 9]\n")
        study.write('[goal]\nobjective = "mean_power"\nlimits = { p_empty = [0.9, 1] }')
    assert answer(cli, "tune", "a.toml")["parameters"]["speeds"] == pytest.approx([5])
    found = answer(cli, "tune", "a.toml", "--limit", "p_empty=[0.75,0.8]", "--out", "b.toml")
    assert found["parameters"]["speeds"] == pytest.approx([2])
    assert found["objective"] == {"mean_power": pytest.approx(1)}
    assert found["limits"] == {"p_empty": [0.75, 0.8]}
    assert "It meets the limits: 0.75 <= p_empty <= 0.8." in cli("tune", "b.toml")[1]


def test_the_commands_and_study_files_take_every_option_of_the_reader():
    arguments = inspect.signature(jq.read_trace).parameters.keys() - {"path"}
    assert reading.OPTIONS.keys() == TRACE_KEYS.keys() == arguments


def test_a_sweep_over_a_trace(cli):
    trace = "--trace", TRACE, "--work-per-unit", 0.01
    found = answer(cli, "sweep", STUDY, *trace, "--metrics", "cost", "--limit", "late(5)=0.01")
    times, sizes = np.loadtxt(TRACE, delimiter=",", skiprows=2).T
    again = jq.replay(PAPER.replace(**found["best"]["parameters"]), times, 0.01 * sizes)
    assert found["best"]["metrics"]["cost"] == pytest.approx(again.metrics.cost, rel=1e-9)
    assert found["within_limits"] < found["counts"]["ok"]
    assert found["best"]["metrics"]["late(5)"] <= 0.01


def test_a_sweep_with_nothing_stable_says_why(cli):
    _, out, err = cli("sweep", STUDY, "--set", "arrival_rate=1e6", "--plot", "a.png", "--json")
    assert strict_json(out)["best"] is None
    assert "top speed above 2e+06" in err
    assert not os.listdir()


def test_optimal(cli):
    found = answer(cli, "optimal", STUDY, "--speeds", "1,2,3,4", "--out", "a.toml", "--frontier")
    assert found["saving"] == pytest.approx(1 - 5.5238869957 / BEST)
    assert answer(cli, "evaluate", "a.toml")["cost"] == pytest.approx(5.5238869957, abs=1e-8)
    assert len(found["frontier"]["mean_power"]) > 10


def test_simulate(cli):
    found = answer(cli, "simulate", STUDY, "--arrivals", "1e5")
    assert found["exact"]["cost"] == pytest.approx(BEST)
    assert abs(found["simulated"]["cost"] - BEST) < 4 * found["standard_errors"]["cost"] < 0.3
    apart = found["solved_mean_response_time"] - found["mean_response_time"]
    assert abs(apart) < 4 * found["mean_response_time_error"]
    assert found["solved_response_time_quantiles"] == pytest.approx(
        found["response_time_quantiles"], rel=0.05
    )


def test_paper(cli):
    assert len(answer(cli, "paper", "--out", "new/figures")["files"]) == 16
    for number in range(1, 9):
        assert_drawn(f"new/figures/figure{number}.png")
    assert pd.read_csv("new/figures/figure4.csv")["cost"].min() == pytest.approx(BEST)


def test_fit(cli):
    times, sizes = np.loadtxt(TRACE, delimiter=",", skiprows=2).T
    found = answer(cli, "fit", TRACE, "--phases", 2)
    assert found["count"] == len(sizes)
    assert found["arrival_rate"] == pytest.approx(1 / np.diff(times).mean())
    assert found["fit"]["scv"] == pytest.approx(sizes.var() / sizes.mean() ** 2)
    assert found["fit"].keys() == {"initial", "generator", "mean", "scv", "log_likelihood"}


def test_a_files_text_stays_text(cli):
    name = r"[bold]$\bad{x$" + "\x1b[2J"
    Path("log.csv").write_text("\n".join([name, *map(str, range(1, 40))]))
    code, out, err = cli("fit", "log.csv", "--phases", 4, "--plot", "a.png")
    assert code == 0
    assert "[bold]$" in err
    assert "\x1b" not in out + err


def test_recommend_saves_a_policy_that_meets_the_target_afresh(cli):
    found = answer(cli, *RECOMMEND, "--mean", "--target", 1, "--out", "a.toml")
    times, sizes = np.loadtxt(TRACE, delimiter=",", skiprows=2).T
    again = jq.replay(jq.load_study("a.toml").model, times, sizes * found["work_per_unit"])
    assert 0.9 < again.mean_response_time <= 1
    assert found["top_speed"]["saving"] > found["best_single_speed"]["saving"] > 0


def test_recommend_with_an_impossible_target(cli):
    code, out, _ = cli(*RECOMMEND, "--target", 0.01, "--out", "a.toml")
    assert code == 1
    assert "No policy meets the target" in out
    assert not os.listdir()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["evaluate", "absent.toml"], "does not exist"),
        (["evaluate", STUDY, "--set", "alpha"], "--set needs a name and a number"),
        (["evaluate", STUDY, "--set", "alpah=2"], "Did you mean 'alpha'"),
        (["evaluate", STUDY, "--plot", "a.gif"], "must end in one of .png"),
        (["sweep", STUDY, "--out", "a.xlsx"], "must end in one of .csv"),
        (["sweep", STUDY, "--out", "absent/a.csv"], "there is no folder"),
        (["sweep", STUDY, "--points", "a.csv", "--out", "a.csv"], "would replace a file in use"),
        (["sweep", STUDY, "--out", "s3://bucket/a.zarr"], "s3://bucket/a.zarr is an address"),
        (["sweep", STUDY, "--out", "s3://bucket/a.csv"], "s3://bucket/a.csv is an address"),
        (["sweep", STUDY, "--limit", "mean_power"], "--limit needs a metric and a number"),
        (["sweep", STUDY, "--limit", "p_empty=0,45"], "--limit needs a metric and a number"),
        (["tune", STUDY, "--limit", "cost>=5", "--limit", "cost=4"], "at least 5 and at most 4"),
        (["evaluate", STUDY, "--quantile", 99], "--quantile must be from 0 to 1"),
        (["sweep", STUDY, "--limit", "power=3"], "Did you mean 'mean_power'"),
        (["sweep", STUDY, "--size-column", "2"], "--size-column is for a trace"),
        (["evaluate", STUDY, "--set", "speeds=" + "[" * 9000 + "]" * 9000], "over 16 deep"),
        (["evaluate", STUDY, "--set", "speeds=[" + "1" * 6000 + "]"], "over 1,000 characters"),
        (["optimal", STUDY, "--speeds", "1,2"], "Allow a speed above 2"),
        (["optimal", STUDY, "--speeds", "1;2"], "--speeds needs numbers"),
        (["tune", STUDY, "--out", STUDY], "would replace a file in use"),
        (["simulate", STUDY, "--set", "alpha=0.5"], "unstable"),
        (["fit", TRACE, "--size-column", "bytes"], "Its columns are 'time_s', 'tokens'"),
        (["recommend", TRACE, "--power", POWER, "--target", 1, "--load", 2], "--load must be"),
    ],
)
def test_bad_input_exits_2_with_one_message(cli, arguments, message):
    code, out, err = cli(*arguments)
    assert (code, out, err.count("Error: ")) == (2, "", 1)
    assert message in err
    assert not os.listdir()


def test_a_missing_extra_gives_the_command(cli, monkeypatch):
    importlib.import_module("jaxqueue.batch.sweep")
    monkeypatch.setitem(sys.modules, "zarr", None)
    code, _, err = cli("sweep", STUDY, "--out", "a.zarr")
    assert code == 2
    assert re.search(r'Run: pip install .*"zarr', err)


@contextlib.contextmanager
def full_disk():
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (8000, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("name", ["a.csv", "a.parquet", "a.nc", "a.zarr"])
def test_a_full_disk_leaves_earlier_results_intact(cli, name):
    cli("sweep", STUDY, "--out", name)
    if name == "a.zarr":
        Path("a.zarr/cost/c/0/0/0").unlink()
    before = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
    with full_disk():
        code, _, err = cli("sweep", STUDY, "--out", name)
    assert code == 2
    assert f"Cannot write {name}: File too large" in err
    after = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
    assert after == before


def test_ctrl_c_says_how_to_resume(tmp_path):
    study, store = tmp_path / "big.toml", tmp_path / "a.zarr"
    study.write_text(STUDY.read_text().replace("num = 4,", "num = 400000,"))
    # A shell has its background jobs ignore Ctrl-C, and the tests may be one.
    start = "import signal; signal.signal(2, signal.default_int_handler); import jaxqueue.__main__"
    command = [sys.executable, "-c", start, "sweep", study, "--out", store]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            while process.poll() is None and not (store / "status" / "c").exists():
                time.sleep(0.05)
            process.send_signal(signal.SIGINT)
            err = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert (process.returncode, err) == (130, "Stopped. Run the same command again to resume.\n")
    assert not xr.open_zarr(store).attrs["complete"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--out", "power.csv"], "would replace a file in use"),
        (["--set", "exponent=3"], "exponent cannot vary while the power is a table"),
        (["--points", "p.csv", "--set", "idle=1"], "both --set and --points"),
    ],
)
def test_mistakes_around_a_study_with_a_power_table(cli, arguments, message):
    Path("power.csv").write_text("speed,power\n1,2\n9,50\n")
    Path("p.csv").write_text("idle\n2\n")
    Path("a.toml").write_text(
        STUDY.read_text().replace("active = 1.0", 'active.path = "power.csv"')
    )
    code, _, err = cli("sweep", "a.toml", *arguments)
    assert code == 2
    assert message in err
    assert Path("power.csv").read_text() == "speed,power\n1,2\n9,50\n"


def test_a_ctrl_c_that_python_discards_still_stops_the_command():
    code = """
import sys, time, jaxqueue.cli.main as cli

class Interrupted:
    def __del__(self):
        raise KeyboardInterrupt

cli.app.command("wait")(lambda: [bool(Interrupted()), *(time.sleep(0.1) for _ in range(100))])
import signal; signal.signal(2, signal.default_int_handler)
sys.argv[1:] = ["wait"]
cli.main()
"""
    done = python("-c", code)
    assert (done.returncode, messages(done)) == (130, [])


def test_a_full_disk_leaves_no_view_of_the_netcdf_buffer(monkeypatch, tmp_path):
    buffer = io.BytesIO(bytes(100_000))
    monkeypatch.setattr(xr.Dataset, "to_netcdf", lambda *_, **__: buffer.getbuffer())
    with full_disk(), pytest.raises(jq.ModelError) as kept:
        write_result(xr.Dataset(), tmp_path / "a.nc")
    buffer.close()  # Raises if the traceback still holds a view.
    assert "File too large" in str(kept.value)

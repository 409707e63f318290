import numpy as np
import pytest

import jaxqueue as jq
from jaxqueue.tables.points import read_points
from tests.models import PAPER, ROOT, Ramp, random_model
from tests.processes import STUDY

TEXT = STUDY.read_text()


def load(tmp_path, content):
    (tmp_path / "study.toml").write_bytes(content.encode() if isinstance(content, str) else content)
    return jq.load_study(tmp_path / "study.toml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_however_it_is_saved(tmp_path, encoding, newline):
    study = load(
        tmp_path,
        f"# café\n{TEXT}".replace("idle =", "idle\xa0=").replace("\n", newline).encode(encoding),
    )
    assert study.model == PAPER
    assert study.grid["r1"] == pytest.approx([0.1, 1, 10, 100])
    assert study.grid["wake_threshold"] == pytest.approx(np.arange(201) / 10)
    assert study.bounds["alpha"] == (0.1, 3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("holding =", "holdng =", r"In \[costs\]: Unknown key 'holdng'. Did you mean 'holding'"),
        ("[costs]", "[cost]", "Did you mean 'costs'"),
        ("idle = 0.6", "", r"In \[costs\]: idle is missing"),
        ("arrival_rate = 1.0", "", "arrival_rate is missing"),
        ("idle = 0.6", "idle = 0.6\narrival_rate = 2", "belongs at the top"),
        ('"erlang"', '"erlnag"', "Did you mean 'erlang'"),
        ('kind = "erlang"', "", "needs a kind"),
        ("mean = 2.0", 'mean = "2"', r"In \[jobs\]: mean must be one number"),
        ("mean = 2.0", "mean = true", "mean must be one number"),
        ("mean = 2.0", "mean = nan", "mean must be positive"),
        ("mean = 2.0", "mean = 2,0", "not valid TOML.*line 9"),
        ("alpha = [0.5, 1, 2]", "alfa = [1]", r"\[sweep\] 'alfa'. Did you mean 'alpha'"),
        ("alpha = [0.5, 1, 2]", "alpha = 1", "must be a list"),
        ("alpha = [0.5, 1, 2]", "alpha = [0.5, true]", "holds true"),
        ("num = 201", "num = 2.5", "num must be a whole number"),
        ("num = 201", "num = 99999999999999", "the limit is 100,000,000"),
        ("start = 0.1", "start = 0", "start must be positive"),
        ("[0.1, 3]", "[3, 0.1]", "low below high"),
        ("arrival_rate = 1.0", "arrival_rate = 1\nformat_version = 2", "Upgrade jaxqueue"),
    ],
)
def test_a_fault_is_named(tmp_path, old, new, message):
    with pytest.raises(jq.ModelError, match=message):
        _ = load(tmp_path, TEXT.replace(old, new)).grid


@pytest.mark.parametrize(
    "model", [PAPER, random_model(0), PAPER.replace(active=jq.PowerTable([1, 5], [0.1, 1 / 3]))]
)
def test_saving_keeps_every_digit(tmp_path, model):
    jq.save_study(model, tmp_path / "a.toml")
    assert jq.load_study(tmp_path / "a.toml").model == model


def test_a_users_curve_is_saved_as_its_steps(tmp_path):
    jq.save_study(PAPER.replace(speed=Ramp(1.0, 5.0)), tmp_path / "a.toml")
    assert jq.load_study(tmp_path / "a.toml").model.speed == Ramp(1.0, 5.0).by_hand()


def test_a_study_of_format_1_opens():
    table = jq.PowerTable([1, 4], [2, 20])
    expected = PAPER.replace(speed=jq.Steps([1.5], [1, 4]), active=table)
    assert jq.load_study(ROOT / "tests/data/format1.toml").model == expected


def test_a_trace_gives_the_jobs_and_the_rate(tmp_path):
    (tmp_path / "log.csv").write_text("time,size\n0,1\n2,2\n4,1\n6,8\n")
    (tmp_path / "power.csv").write_text("speed,power\n1,2\n9,50\n")
    text = (
        TEXT.replace("arrival_rate = 1.0", "")
        .replace('"erlang"', '"trace"\npath = "log.csv"')
        .replace("mean = 2.0", "work_per_unit = 0.5")
        .replace("active = 1.0", 'active = { path = "power.csv" }')
    )
    model = load(tmp_path, text).model
    assert (model.arrival_rate, model.jobs.mean) == pytest.approx((0.5, 1.5))
    assert model.jobs.moment(2) == pytest.approx(70 / 16)
    assert model.costs.active == jq.PowerTable([1, 9], [2, 50])


def test_points_as_a_spreadsheet_saves_them(tmp_path):
    (tmp_path / "p.csv").write_text(
        "Wake Threshold;ALPHA;cost;Remark\n1,5;2;9;old\n3;;9;new\n", "utf-16"
    )
    points, notes = read_points(tmp_path / "p.csv", PAPER)
    np.testing.assert_equal(points, {"wake_threshold": [1.5, 3], "alpha": [2, np.nan]})
    assert "1 of 2 points lack a value" in notes[-1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("alhpa\n1\n", "Did you mean 'alpha'"),
        ("1;2\n3;4\n", "no header"),
        ("cost\n1\n", "no column"),
    ],
)
def test_bad_points(tmp_path, text, message):
    (tmp_path / "p.csv").write_text(text)
    with pytest.raises(jq.ModelError, match=message):
        read_points(tmp_path / "p.csv", PAPER)


def test_points_that_are_lists(tmp_path):
    (tmp_path / "p.csv").write_text(
        'speeds,idle,status\n"[1.5, 3.0]",1.0,ok\n"[2.0, 4.0]",2.0,ok\n'
    )
    points, _ = read_points(tmp_path / "p.csv", PAPER.replace(speed=jq.Steps([1], [1, 3])))
    np.testing.assert_equal(points, {"speeds": [[1.5, 3], [2, 4]], "idle": [1, 2]})

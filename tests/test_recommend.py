import json
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

import jaxqueue as jq
from jaxqueue.simulation.path import sample_path

POWER = jq.PowerTable([0.6, 1, 1.4, 1.8, 2.4], [1.0, 1.6, 3.4, 4.0, 9.0])
EXTRAS = {"idle_power": 0.2, "wake_energy": 1.0, "phases": 2}
BURSTY = {"target": 12.0, "quantile": 0.95, **EXTRAS}


def trace(bursty, count=2000):
    rng = np.random.default_rng(3)
    gaps = rng.exponential(1, count) * (
        np.resize(np.repeat([0.2, 1.8], 40), count) if bursty else 1
    )
    return np.cumsum(gaps), rng.gamma(2, 0.4, count)


def one_speed_responses(times, sizes, speed):
    """Lindley's recursion."""
    done = np.cumsum(sizes) / speed
    return done + np.maximum.accumulate(times - (done - sizes / speed)) - times


def latency(model, times, sizes, quantile=0.95):
    return jq.replay(model, times, sizes).response_time_quantile(quantile)


@pytest.fixture(scope="module")
def bursty_answer():
    return jq.recommend(*trace(True), POWER, **BURSTY)


@pytest.mark.parametrize(("bursty", "quantile", "target"), [(False, None, 2.0), (True, 0.95, 12.0)])
def test_the_policy_meets_the_target_and_beats_every_single_speed(bursty, quantile, target):
    times, sizes = trace(bursty)
    found = jq.recommend(times, sizes, POWER, target=target, quantile=quantile, **EXTRAS)
    again = jq.replay(found.model, times, sizes)
    assert (
        again.response_time_quantile(quantile) if quantile else again.mean_response_time
    ) <= target
    powers = []
    for speed, power in zip(POWER.speeds, POWER.power, strict=True):
        responses = one_speed_responses(times, sizes, speed)
        if (np.quantile(responses, quantile) if quantile else responses.mean()) <= target:
            busy, span = sizes.sum() / speed, times[-1] + responses[-1] - times[0]
            wakings = 1 + np.sum(responses[:-1] <= np.diff(times))
            powers.append((power * busy + 0.2 * (span - busy) + wakings) / span)
    assert found.best_single_speed.mean_power == pytest.approx(min(powers), rel=1e-9)
    assert found.top_speed.mean_power == pytest.approx(powers[-1], rel=1e-9)
    assert again.metrics.mean_power == found.replayed.mean_power < min(powers)
    assert found.predicted.mean_power == pytest.approx(found.replayed.mean_power, rel=0.1)
    assert (found.predicted.model.arrivals is not None) >= bursty
    assert found.model.is_paper


def test_the_search_beats_the_best_policies_for_poisson_arrivals(bursty_answer):
    times, sizes = trace(True)
    rivals = jq.frontier(bursty_answer.model, holding=np.geomspace(0.01, 10, 40))
    powers = []
    for row in (rivals.sel(holding=holding) for holding in rivals.holding):
        steps = jq.Steps(row.edges.dropna("edge").values, row.speeds.dropna("step").values)
        for threshold in (0.0, float(row.wake_threshold)):
            policy = bursty_answer.model.replace(speed=steps, wake_threshold=threshold)
            if latency(policy, times, sizes) <= BURSTY["target"]:
                powers.append(jq.replay(policy, times, sizes).metrics.mean_power)
    assert bursty_answer.replayed.mean_power < min(powers)


def test_the_top_speed_takes_over_where_the_trace_never_went():
    times, sizes = trace(False)
    found = jq.recommend(times, sizes, POWER, target=300, **EXTRAS)
    steps, highest = found.model.speed, sample_path(found.model, times, sizes).workload.max()
    assert steps.speeds[-1] == 2.4
    assert steps.edges[-1] <= highest * (1 + 1e-12)


def test_each_held_out_policy_is_tested_on_a_half_that_it_never_saw(bursty_answer):
    times, sizes = trace(True)
    for outcome, half in zip(bursty_answer.held_out, (slice(1000, None), slice(1000)), strict=True):
        expected = latency(outcome.model, times[half], sizes[half])
        assert outcome.latency == pytest.approx(expected, rel=1e-9)
        assert outcome.meets_target == (expected <= BURSTY["target"])
    sizes[1000:] *= 1.3
    changed = jq.recommend(times, sizes, POWER, **BURSTY)
    before, after = bursty_answer.held_out[0], changed.held_out[0]
    assert before.model.speed == after.model.speed
    assert not after.meets_target
    assert "missed the target on the second half" in repr(changed).partition("The policy")[0]
    # The advice is the most headroom that the top speed has room for.
    at_top = [np.quantile(one_speed_responses(times, sizes * m, 2.4), 0.95) for m in (1.2, 1.25)]
    assert at_top[0] <= BURSTY["target"] < at_top[1]
    assert any("--headroom 0.2)" in note for note in changed.notes)


def test_the_same_input_gives_the_same_answer(bursty_answer):
    again = jq.recommend(*trace(True), POWER, **BURSTY)
    assert again.model == bursty_answer.model
    assert repr(again) == repr(bursty_answer)


def test_headroom_holds_for_larger_and_for_smaller_jobs(bursty_answer):
    times, sizes = trace(True)
    found = jq.recommend(times, sizes, POWER, headroom=0.2, **BURSTY)
    assert found.meets_target
    for model in (found.model, found.best_single_speed.model):
        assert max(latency(model, times, sizes * s) for s in (1, 1.2, 1 / 1.2)) <= BURSTY["target"]
    assert latency(bursty_answer.model, times, sizes * 1.2) > BURSTY["target"]
    assert found.replayed.mean_power < found.best_single_speed.mean_power


def test_headroom_that_the_top_speed_lacks_is_not_shown_as_met():
    found = jq.recommend(*trace(True), POWER, headroom=2, **BURSTY)
    assert found.replayed.latency < BURSTY["target"]
    assert not found.meets_target
    assert "with a headroom of 2" in found.notes[0]
    assert " yes" not in repr(found)


@pytest.mark.parametrize("most", [1, 2])
def test_a_limit_on_the_speeds(bursty_answer, most):
    found = jq.recommend(*trace(True), POWER, max_speeds=most, **BURSTY)
    assert latency(found.model, *trace(True)) <= BURSTY["target"]
    assert [len(o.model.speed.speeds) for o in (found, *found.held_out)] == [most] * 3
    assert found.replayed.mean_power <= bursty_answer.best_single_speed.mean_power


def test_servers_share_the_jobs_and_add_their_power():
    times, sizes = trace(False)
    found = jq.recommend(times, 3 * sizes, POWER, target=6, quantile=None, servers=3, **EXTRAS)
    each = [jq.replay(found.model, times[k::3], 3 * sizes[k::3]) for k in range(3)]
    mean = np.average([e.mean_response_time for e in each], weights=[e.arrivals for e in each])
    assert 5.9 < found.replayed.latency == pytest.approx(mean, rel=1e-9)
    assert found.meets_target
    total = sum(e.metrics.mean_power for e in each)
    assert found.replayed.mean_power == pytest.approx(total, rel=0.01)


def test_a_server_that_is_slow_to_wake_stands_by():
    times, sizes = trace(False)
    asked = {"target": 4.0, "wake_time": 5.0, **EXTRAS}
    found = jq.recommend(times, sizes / 4, POWER, standby_power=0.5, **asked)
    assert (found.model.wake_time, found.model.costs.standby) == (5.0, 0.5)
    assert found.model.sleep_delay > 3
    assert latency(found.model, times, sizes / 4, 0.99) <= 4.0
    assert not jq.recommend(times, sizes / 4, POWER, **asked).meets_target


def test_a_long_trace_is_searched_on_a_sample_and_then_whole(bursty_answer, monkeypatch):
    monkeypatch.setattr("jaxqueue.policy.advice.stages._SAMPLE", 800)
    found = jq.recommend(*trace(True), POWER, **BURSTY)
    assert latency(found.model, *trace(True)) <= BURSTY["target"]
    assert found.replayed.mean_power < 1.005 * bursty_answer.replayed.mean_power


def test_an_impossible_target_gets_what_the_top_speed_achieves():
    times, sizes = trace(False)
    found = jq.recommend(times, sizes, POWER, target=0.01, **EXTRAS)
    best = np.quantile(one_speed_responses(times, sizes, 2.4), 0.99)
    assert not found.meets_target
    assert found.best_single_speed is None
    assert f"achieves {best:.6g}" in found.notes[0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sizes": np.full(20, 5.0)}, "a load of 2.083"),
        ({"times": np.zeros(20)}, "not all at one time"),
        ({"target": 0}, "target must be positive"),
        ({"quantile": 99}, "quantile must be from 0 to 1"),
        ({"idle_power": -1}, "idle_power must be zero or more"),
        ({"headroom": -0.1}, "headroom must be zero or more"),
        ({"servers": 21}, r"more servers \(21\) than jobs \(20\)"),
        ({"servers": 1.5}, "servers must be a whole number"),
        ({"max_speeds": 0}, "max_speeds must be a whole number"),
        ({"wake_time": -1}, "wake_time must be zero or more"),
        ({"standby_power": np.nan}, "standby_power must be zero or more"),
        ({"power": "power.csv"}, "must be a PowerTable"),
    ],
)
def test_bad_input(changes, message):
    arguments = {"times": np.arange(20), "sizes": np.ones(20), "power": POWER, "target": 1}
    with pytest.raises(jq.ModelError, match=message):
        jq.recommend(**arguments | changes)


def test_a_saving_compares_energy_over_the_same_time():
    times, sizes = np.arange(10.0), np.array([0.1] * 9 + [6.0])
    found = jq.recommend(times, sizes, POWER, target=100, idle_power=0.2, phases=2)
    assert found.best_single_speed.model.speed.speeds == [1.0]
    slow, fast = (1.4 * 6.9 + 0.2 * 15), (8.8 * 6.9 / 2.4 + 0.2 * 15)
    assert found.best_single_speed.saving_over(found.top_speed) == pytest.approx(1 - slow / fast)
    assert found.held_out == ()
    assert "too short to split" in found.notes[0]


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts, self.links = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_the_report_and_the_saved_policy(cli):
    times, sizes = trace(True)
    np.savetxt(
        "<b>.csv", np.c_[times, 4 * sizes], delimiter=",", header="time_s,<script>", comments=""
    )
    np.savetxt(
        "power.csv",
        np.c_[POWER.speeds, POWER.power],
        delimiter=",",
        header="speed,power",
        comments="",
    )
    reading = ("<b>.csv", "--size-column", "<script>", "--json")
    code, out, err = cli(
        *("recommend", *reading, "--power", "power.csv", "--work-per-unit", 0.25, "--phases", 2),
        *("--target", 12, "--quantile", 0.95, "--out", "policy.toml", "--report", "policy.html"),
    )
    assert code == 0, err
    found, page = json.loads(out), Page(Path("policy.html").read_text(encoding="utf-8"))
    edges, speeds = found["policy"]["edges"], found["policy"]["speeds"]
    latencies = [outcome["latency"] for outcome in found["held_out"]]
    numbers = [*edges, *(4 * edge for edge in edges), *speeds, *latencies]
    assert {f"{number:.6g}" for number in numbers} | {"in <script>"} <= set(page.texts)
    assert f"{found['top_speed']['saving']:.1%}" in "".join(page.texts)
    assert not {"script", "b"} & page.tags
    assert [link[:11] for link in page.links] == ["data:image/"] * 2

    # The saved policy brings its unit of work and its target to another day's trace.
    again = json.loads(cli("replay", "policy.toml", *reading)[1])
    for name in ("mean_power", "mean_workload", "latency", "meets_target"):
        assert again[name] == pytest.approx(found["replayed"][name], rel=1e-9)
    assert not json.loads(cli("replay", "policy.toml", *reading, "--load", 0.9)[1])["meets_target"]
    code, _, err = cli("replay", "policy.toml", *reading, "--set", "arrival_rate=2")
    assert code == 2
    assert "arrival_rate has no effect in a replay" in err

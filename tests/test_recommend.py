import numpy as np
import pytest

import jaxqueue as jq

POWER = jq.PowerTable([0.6, 1, 1.4, 1.8, 2.4], [1.0, 1.6, 3.4, 4.0, 9.0])
EXTRAS = {"idle_power": 0.2, "wake_energy": 1.0, "phases": 2}


def trace(bursty, count=6000):
    rng = np.random.default_rng(3)
    gaps = rng.exponential(1, count) * (
        np.resize(np.repeat([0.2, 1.8], 40), count) if bursty else 1
    )
    return np.cumsum(gaps), rng.gamma(2, 0.4, count)


def one_speed_responses(times, sizes, speed):
    """Lindley's recursion."""
    done = np.cumsum(sizes) / speed
    return done + np.maximum.accumulate(times - (done - sizes / speed)) - times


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
    assert any("Poisson prediction does not fit" in note for note in found.notes) == bursty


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

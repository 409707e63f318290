"""The scripts in examples/, run as they stand and checked by the paper's printed formulas."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.optimize import minimize

from tests.models import ROOT
from tests.oracles import printed

pytestmark = pytest.mark.slow


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a script in an empty folder, and returns its variables."""
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield lambda name: runpy.run_path(str(ROOT / "examples" / name))
    plt.close("all")


def printed_cost(model, edges, threshold):
    """The formulas need the threshold to be an edge, so it splits the step that holds it."""
    cuts = np.union1d(edges, [threshold])
    speeds = model.speed.speeds[np.searchsorted(edges, np.append(cuts, np.inf))]
    split = model.replace(edges=cuts, speeds=speeds, wake_threshold=threshold)
    return printed.metrics(split)["cost"]


def least_printed_cost(model):
    def cost(x):
        return printed_cost(model, np.cumsum(np.exp(x[:2])), np.exp(x[2]))

    return minimize(cost, np.log([6, 12, 4]), method="Nelder-Mead", options={"xatol": 1e-3}).fun


def test_a_benchmark_of_ones_own(run):
    found = run("own_benchmark.py")
    for rate, gap in list(zip(found["RATES"], found["gaps"], strict=True))[2:]:
        model = found["base"].replace(arrival_rate=rate)
        rule = printed_cost(model, [6.0, 12.0], np.sqrt(1200 * rate))
        assert gap == pytest.approx(rule / least_printed_cost(model) - 1, abs=1e-6)
    assert Path("own_benchmark.pdf").read_bytes().startswith(b"%PDF")


def test_a_robust_optimum(run, capsys):
    found = run("robust_optimum.py")
    *tailored, robust = (line[12:].split() for line in capsys.readouterr().out.splitlines()[1:])
    models = [found["base"].replace(arrival_rate=rate) for rate in found["RATES"]]

    def costs(policy):
        return np.array([printed_cost(model, policy[:2], policy[2]) for model in models])

    least = np.diag([costs(np.array(row[:3], float)) for row in tailored])
    policy = np.array(robust[:3], float)
    regrets = costs(policy) / least - 1
    assert [f"{regret:.1%}" for regret in regrets] == robust[3:]
    steps = np.diag([1, 1, 0.25])
    for neighbour in (*(policy + steps), *(policy - steps)):
        assert max(costs(neighbour) / least - 1) > max(regrets)


def test_the_optimum_against_the_variability_of_jobs(run):
    best = run("job_variability.py")["best"]
    assert [solution.model.jobs.scv for solution in best.values()] == pytest.approx(list(best))
    for solution in (best[0.5], best[8]):
        assert solution.metrics.cost == pytest.approx(least_printed_cost(solution.model), rel=1e-6)
    assert Path("job_variability.pdf").read_bytes().startswith(b"%PDF")


def test_power_against_response_time(run):
    found = run("power_and_response.py")
    curves = found["curves"].values()
    for curve in curves:
        assert curve.converged.all()
        assert (np.diff(curve.objective) <= 0).all()
    # With room to spare, a server that never sleeps is M/M/1 at the lowest speed.
    assert found["curves"]["never sleeps"].objective[-1] == pytest.approx(0.3 + 0.7 * 0.8)
    points = [(curve.max_mean_response_time, curve.objective) for curve in curves]
    points = np.hstack(points).T
    for simulated in found["simulated"]:
        assert np.abs(points / simulated - 1).max(axis=1).min() < 0.01
    assert Path("power_and_response.png").exists()

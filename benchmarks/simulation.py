"""Jobs a second through one M/M/1 queue, beside Ciw."""

import time

import ciw
import numpy as np

import jaxqueue as jq

LOAD = 0.7
_BATCHES = 20


def run(arrivals: int = 10_000_000, ciw_arrivals: int = 100_000, repeats: int = 3) -> dict:
    """Each simulator's best speed over `repeats` runs, and its mean response time."""
    costs = jq.Costs(holding=1.0, active=1.0, idle=0.0, switching=0.0)
    model = jq.Model(LOAD, jq.PhaseType.exponential(1.0), jq.Steps([], [1.0]), 0.0, costs)
    first, second = (_jaxqueue(model, 100_000, seed=0)["seconds"] for _ in range(2))
    # In turns, so that a busy moment on the machine does not fall on one side only.
    pairs = [(_jaxqueue(model, arrivals, s), _ciw(ciw_arrivals, s)) for s in range(repeats)]
    ours, theirs = (
        max(runs, key=lambda run: run["jobs_per_second"]) for runs in zip(*pairs, strict=True)
    )
    exact = 1 / (1 - LOAD)
    return {
        "jaxqueue": ours | {"compile_seconds": max(first - second, 0.0)},
        "ciw": theirs | {"version": ciw.__version__},
        "exact_mean_response_time": exact,
        "answers_agree": all(
            abs(side["mean_response_time"] - exact) < 4 * side["standard_error"]
            for side in (ours, theirs)
        ),
        "speedup": ours["jobs_per_second"] / theirs["jobs_per_second"],
    }


def _jaxqueue(model: jq.Model, arrivals: int, seed: int) -> dict:
    start = time.perf_counter()
    found = jq.simulate(model, arrivals, seed)  # NumPy floats, so the work is done
    seconds = time.perf_counter() - start
    return _figures(
        found.arrivals, seconds, found.mean_response_time, found.mean_response_time_error
    )


def _ciw(arrivals: int, seed: int) -> dict:
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(LOAD)],
        service_distributions=[ciw.dists.Exponential(1.0)],
        number_of_servers=[1],
    )
    ciw.seed(seed)
    start = time.perf_counter()
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_customers(arrivals)
    seconds = time.perf_counter() - start
    responses = np.array([r.exit_date - r.arrival_date for r in simulation.get_all_records()])
    means = [batch.mean() for batch in np.array_split(responses, _BATCHES)]
    error = np.std(means, ddof=1) / np.sqrt(_BATCHES)
    return _figures(len(responses), seconds, responses.mean(), error)


def _figures(jobs: int, seconds: float, mean: float, error: float) -> dict:
    return {
        "jobs": jobs,
        "seconds": seconds,
        "jobs_per_second": jobs / seconds,
        "mean_response_time": float(mean),
        "standard_error": float(error),
    }

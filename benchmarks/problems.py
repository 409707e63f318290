"""The work that the benchmarks share: the paper's 200-step curves, all of them stable."""

import numpy as np

from jaxqueue.policy.paper import MODEL

__all__ = ["GRID", "MODEL", "points", "row"]

GRID = {
    "wake_threshold": np.linspace(0, 20, 201),
    "alpha": np.linspace(0.5, 2, 100),
    "r1": np.geomspace(0.3, 10, 100),
}


def points(count):
    """Unrelated configurations. Every five in a row spread their thresholds over the range,
    because the time of the printed formulas grows with the threshold."""
    rng = np.random.default_rng(0)
    return {
        "wake_threshold": 4 * (np.arange(count) % 5 + rng.uniform(size=count)),
        "alpha": rng.uniform(0.5, 2, count),
        "r1": np.exp(rng.uniform(np.log(0.3), np.log(10), count)),
    }


def row(table, index):
    return {name: values[index] for name, values in table.items()}

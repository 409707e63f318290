"""The work that the benchmarks share: the paper's 200-step curves, all of them stable."""

import numpy as np

import jaxqueue as jq

MODEL = jq.Model(
    1.0, jq.PhaseType.erlang(2, 2.0), jq.PowerLaw(1.0, 0.1), 3.7, jq.Costs(0.1, 1.0, 0.6, 30.0)
)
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


def unequal_widths(count):
    """The arguments of `sweep` for the same curves on random edges, which all points share."""
    table, edges = points(count), np.sort(np.random.default_rng(1).uniform(0, 20, 200))
    speeds = table["r1"][:, None] * np.append(edges, 20) ** table["alpha"][:, None] + 1
    model = MODEL.replace(speed=jq.Steps(edges, speeds[0]))
    return model, None, {"wake_threshold": table["wake_threshold"], "speeds": speeds}


def own_edges(count):
    model, _, table = unequal_widths(count)
    stretch = np.random.default_rng(2).uniform(0.8, 1.2, (count, 1))
    return model, None, table | {"edges": model.speed.edges * stretch}


def bursts():
    """For a fifth of the time, jobs come 7.5 times as fast."""
    return jq.MarkovArrivals.modulated([0.4, 3.0], [[-0.1, 0.1], [0.4, -0.4]])


def row(table, index):
    return {name: values[index] for name, values in table.items()}

"""Phase-type distributions of mean one, as the arrays τ and T."""

import math

import numpy as np

from jaxqueue.fitting.mixture import Mixture

Shape = tuple[np.ndarray, np.ndarray]


def erlang_shape(phases: int) -> Shape:
    return np.eye(phases)[0], (np.eye(phases, k=1) - np.eye(phases)) * phases


def fewest_phases(scv: float) -> int:
    """The stages that an Erlang needs to vary this little."""
    return math.ceil(1 / scv - 1e-12)


def shape_with_scv(scv: float) -> Shape:
    """See `PhaseType.from_moments`."""
    if scv > 1:
        rare = 1 / ((scv + 1) * (1 + math.sqrt((scv - 1) / (scv + 1))))
        chances = np.array([1 - rare, rare])
        return chances, np.diag(-2 * chances)
    k = fewest_phases(scv)
    initial, generator = erlang_shape(k)
    if abs(k * scv - 1) < 1e-12:
        return initial, generator
    skip = (k * scv - math.sqrt(k * (1 - (k - 1) * scv))) / (1 + scv)
    return np.pad([1 - skip, skip], (0, k - 2)), generator * (1 - skip / k)


def mixture_shape(mixture: Mixture) -> Shape:
    stages = mixture.stages.astype(int)
    rates, ends = np.repeat(stages / mixture.means, stages), np.cumsum(stages)
    initial, onward = np.zeros(ends[-1]), rates.copy()
    initial[ends - stages] = mixture.weights / mixture.weights.sum()
    onward[ends - 1] = 0
    return initial, np.diag(onward[:-1], 1) - np.diag(rates)


def with_phases(shape: Shape, phases: int) -> Shape:
    """The same distribution, with copies of the first phase, which no other phase leads to."""
    copies = phases - len(shape[0]) + 1
    source = np.concatenate([np.zeros(copies, int), np.arange(1, len(shape[0]))])
    initial, generator = shape[0][source], shape[1][np.ix_(source, source)]
    initial[:copies] /= copies
    generator[:copies, :copies] *= np.eye(copies)
    return initial, generator

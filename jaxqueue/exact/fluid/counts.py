"""How many jobs may come before work starts, which sets the sizes of arrays. Plain NumPy."""

import itertools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxqueue.model.jobs import PhaseType
from jaxqueue.model.model import Model
from jaxqueue.numerics.elimination import stationary
from jaxqueue.numerics.precision import Real, is_traced

# The count is chosen to leave out a chance far below what the solver accepts.
_LEFT_OUT = 1e-20
_TILTS = 2.0 ** np.arange(-6, 8)
# Up to this many, every d0 of a batch is tried with every d1, as in a grid.
_PAIRS = 2**12

Varying = Mapping[str, np.ndarray]


def wake_arrivals(model: Model, varying: Varying) -> float | None:
    """A count that a fixed wake time all but never brings, in any row. None if tracing hides it."""
    return _arrivals(model, varying, ["wake_time"])


def timer_arrivals(model: Model, varying: Varying) -> float | None:
    """The same from the first job until work starts, if the timer is what ends the sleep."""
    return _arrivals(model, varying, ["wake_timer", "wake_time"])


def jobs_below_threshold(model: Model, varying: Varying) -> float | None:
    """A count of jobs that all but never fits below the threshold. None if that is not known."""
    threshold, jobs = varying.get("wake_threshold", model.wake_threshold), model.jobs
    if _are_hidden(threshold, jobs, varying.get("job_mean")) or {"initial", "generator"} & {
        *varying
    }:
        return None
    if np.any(threshold == np.inf):
        return np.inf
    means = np.asarray(varying.get("job_mean", jobs.mean))
    level = _largest(threshold) * jobs.mean / np.min(means, where=means > 0, initial=np.inf)
    renewals = np.outer(-jobs.generator.sum(axis=1), jobs.initial)
    return _chernoff(jobs.generator[None], renewals[None], np.array([level]))


def _arrivals(model: Model, varying: Varying, names: list[str]) -> float | None:
    """The bound for these times together, under the burstiest pattern."""
    rate, *times = (varying.get(name, getattr(model, name)) for name in ("arrival_rate", *names))
    if _are_hidden(rate, *times, model.arrivals, varying.get("d0"), varying.get("d1")):
        return None
    mean, (d0, d1) = _largest(rate) * sum(map(_largest, times)), _patterns(model, varying)
    with np.errstate(all="ignore"):
        rates = np.sum(stationary((d0 + d1).transpose(1, 2, 0)).T * d1.sum(axis=2), axis=1)
        sound = (rates > 0) & (rates < np.inf)
        return _chernoff(d0[sound], d1[sound], mean / rates[sound])


def _are_hidden(*values: Any) -> bool:
    """A name may vary with no values given, if they are not known."""
    return is_traced(values) or any(np.size(leaf) == 0 for leaf in jax.tree.leaves(values))


def _largest(values: Real | PhaseType | None) -> float:
    """Of a random time, it is one that is all but never passed."""
    if values is None:
        return 0.0
    if not isinstance(values, PhaseType):
        return float(np.max(values, where=np.isfinite(values), initial=0.0))
    rates = values.generator
    tilt = -0.75 * np.linalg.eigvals(rates).real.max()
    tilted = values.initial @ np.linalg.solve(rates + tilt * np.eye(len(rates)), rates.sum(axis=1))
    return float(np.log(abs(tilted) / _LEFT_OUT) / tilt)


def _patterns(model: Model, varying: Varying) -> tuple[np.ndarray, np.ndarray]:
    """Stacks of D₀ and D₁ whose rows sum to zero."""
    if model.arrivals is None:
        return -np.ones((1, 1, 1)), np.ones((1, 1, 1))
    d0, d1 = (varying.get(name, [getattr(model.arrivals, name)]) for name in ("d0", "d1"))
    paired = len(d0) == len(d1) and len(d0) * len(d1) > _PAIRS
    pairs = zip(d0, d1, strict=True) if paired else itertools.product(d0, d1)
    with np.errstate(all="ignore"):
        kept = [(a, b) for a, b in pairs if np.all(abs(np.sum(a + b, 1)) < -1e-6 * np.diag(a))]
    d0, d1 = np.stack(kept or [(model.arrivals.d0, model.arrivals.d1)], axis=1)
    return d0, d1


def _chernoff(d0: np.ndarray, d1: np.ndarray, times: np.ndarray) -> float:
    """The largest of Chernoff's bounds for these processes, each from its worst state."""
    best = np.full(len(d0), np.inf)
    for tilt in _TILTS:
        # E[z^count] is at most exp(growth * time) times the spread of the Perron vector.
        values, vectors = np.linalg.eig(d0 + (1 + tilt) * d1)
        vector = np.abs(vectors[np.arange(len(d0)), :, values.real.argmax(axis=1)]) + _LEFT_OUT
        spread = vector.max(axis=1) / vector.min(axis=1)
        exponent = values.real.max(axis=1) * times + np.log(spread / _LEFT_OUT)
        best = np.fmin(best, exponent / np.log1p(tilt))
    return float(best.max(initial=0.0))

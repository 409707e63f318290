"""From recorded sizes and times to a model's parts, and how well those explain the record."""

import hashlib
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxqueue.errors import ModelError
from jaxqueue.fitting.arrivals import fit_moves
from jaxqueue.fitting.queueing import LOADS, replayed
from jaxqueue.fitting.single_speed import POISSON, Jobs, Solved
from jaxqueue.fitting.sizes import fit_mixture, log_bins
from jaxqueue.model.shapes import Shape, fewest_phases, mixture_shape, shape_with_scv, with_phases
from jaxqueue.model.trace import checked_trace
from jaxqueue.model.value import enforce, non_negative, numbers, whole_number
from jaxqueue.numerics.precision import is_traced

Part = TypeVar("Part")

# An Erlang this long is within 1% of the second moment even of equal sizes.
_ENOUGH_FOR_ANY = 104
_MOST_STATES = 8
# The exact solver's limit on arrival states times job phases.
_MOST_PAIRS = 512


def fit_jobs(samples: Any, phases: int | None) -> Shape:
    """τ and T for `PhaseType.fit`."""
    sizes = _checked(samples)
    # Through the largest size, so that no sum or square overflows in any unit.
    mean = float(np.mean(sizes / sizes.max()) * sizes.max())
    sizes = sizes / mean
    scv = float(np.var(sizes))
    reachable = max(scv, 1 / (phases or _ENOUGH_FOR_ANY)) if phases != 1 else 1.0
    excess = (1 + reachable) / (1 + scv) - 1
    if abs(excess) > 0.01:
        needed = 2 if scv > 1 else fewest_phases(max(scv, 1 / _ENOUGH_FOR_ANY))
        warnings.warn(
            f"phases={phases} cannot keep the samples' second moment: the fit's is "
            f"{abs(excess):.1%} too {'high' if excess > 0 else 'low'} (SCV {reachable:.4g}, "
            f"not {scv:.4g}). Use at least {needed} phases, or leave the number out.",
            stacklevel=3,
        )
    mixture = fit_mixture(sizes, fewest_phases(scv), phases) if reachable == scv else None
    # With no phase to spare, the two moments leave nothing to choose.
    shape = shape_with_scv(reachable) if mixture is None else mixture_shape(mixture)
    initial, generator = with_phases(shape, phases or len(shape[0]))
    return initial, generator / mean


def fit_arrivals(times: Any, sizes: Any, states: int | None) -> tuple[np.ndarray, np.ndarray]:
    """D₀ and D₁ for `MarkovArrivals.fit`."""
    states = None if states is None else whole_number("states", states, 1, _MOST_STATES)
    gaps, sizes, mean_gap = _in_mean_units(times, sizes)
    phases = fewest_phases(max(float(np.var(sizes)), 1 / _ENOUGH_FOR_ANY))
    most = min(_MOST_STATES, _MOST_PAIRS // phases)
    silent, arriving = fit_moves(gaps, sizes, states, most) / mean_gap
    return silent - np.diag(silent.sum(axis=1) + arriving.sum(axis=1)), arriving


def as_fitted(part: Part, *given: Any) -> Part:
    """The part, which now remembers what it was fitted to. That is none of its fields."""
    digest = hashlib.sha256()
    for argument in given:
        digest.update(np.ascontiguousarray(0 if argument is None else argument, "<f8").data)
    object.__setattr__(part, "_fitted_to", digest.hexdigest())
    return part


def fitted_to(part: Any) -> str | None:
    """A digest of a fit's arguments. Unlike the fit's digits, it is the same on any processor."""
    return getattr(part, "_fitted_to", None)


class Workloads(NamedTuple):
    """The mean workload of a server with one speed, at each of a range of loads."""

    load: np.ndarray
    replayed: np.ndarray
    fitted: np.ndarray
    poisson: np.ndarray


def workloads(times: Any, sizes: Any, d0: np.ndarray, d1: np.ndarray) -> Workloads:
    """On a trace, under the arrivals that were fitted to it, and under Poisson arrivals."""
    gaps, shares, mean_gap = _in_mean_units(times, sizes)
    jobs, moves = Jobs.like(shares), np.stack([d0 - np.diag(d0.diagonal()), d1]) * mean_gap
    exact = (np.exp(Solved(each, jobs).logs()[0]) for each in (moves, POISSON))
    found = np.stack([replayed(gaps, shares).mean_workload, *exact]) * np.mean(sizes)
    return Workloads(LOADS, *found)


def _in_mean_units(times: Any, sizes: Any) -> tuple[np.ndarray, np.ndarray, float]:
    """The gaps and the sizes, each over its mean, and the mean gap."""
    if is_traced(times, sizes):
        raise ModelError("times and sizes set the shape of the fit, so they cannot be traced.")
    with np.errstate(over="ignore"):
        _, trace = checked_trace(times, sizes)
    span = float(trace.times[-1])
    if not span:
        raise ModelError("times must hold at least two different times, or there is no rate.")
    if not 1e-250 < span < 1e250:
        raise ModelError(
            f"times cover {span:g}, too far from 1 to compute with. Change their unit."
        )
    if not trace.sizes.any():
        raise ModelError("sizes must have at least one positive size, but all are zero.")
    mean_gap, shares = span / (len(trace.times) - 1), trace.sizes / trace.sizes.max()
    return np.diff(trace.times) / mean_gap, shares / shares.mean(), mean_gap


def mean_log_likelihood(pdf: Callable[[np.ndarray], Any], samples: Any) -> float:
    """The mean of the log density over the positive samples; a zero has no density to speak of.

    The density is taken at the mean of each bin 0.2% wide, which is right to about 1e-5.
    It is -inf if the density at some sample is too small for float64.
    """
    sizes = _checked(samples)
    sizes = sizes[sizes > 0]
    span = math.log(sizes.max()) - math.log(sizes.min())
    bins = log_bins(sizes, 1 + math.ceil(span / 0.002))
    with np.errstate(divide="ignore"):
        return float(bins.shares @ np.log(pdf(bins.means)))


def _checked(samples: Any) -> np.ndarray:
    if is_traced(samples):
        raise ModelError("samples set the shape of the fit, so they cannot be traced.")
    sizes = numbers("samples", samples, None)
    if sizes.ndim != 1:
        raise ModelError(f"samples must be a list of numbers, but has shape {sizes.shape}.")
    enforce(non_negative("samples", sizes))
    if not sizes.any():
        found = "all are zero" if len(sizes) else "is empty"
        raise ModelError(f"samples must have at least one positive size, but {found}.")
    return sizes

"""The length of an active period, from waking until the workload is zero."""

import functools
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue.errors import ModelError
from jaxqueue.exact.evaluate import evaluate
from jaxqueue.exact.poisson import transform_series
from jaxqueue.exact.poisson.distribution import Distribution
from jaxqueue.exact.poisson.queue import Queue
from jaxqueue.exact.poisson.transform import transform
from jaxqueue.exact.solver import Solver, on_queue
from jaxqueue.model.model import Model, checked, require_paper
from jaxqueue.model.standard import standardised
from jaxqueue.model.value import Rule, enforce, finite, numbers, whole_number
from jaxqueue.numerics import inversion
from jaxqueue.numerics.control import map_entries
from jaxqueue.numerics.precision import (
    Real,
    at_entries,
    float64_on_host,
    in_float64,
    is_traced,
    namespace,
)

MAX_ORDER = 30
# The transform has all its digits, so it can bear more damping than a grid's.
_DAMPING = 20.0
# A short series is enough if its error is below this.
_FEW_BLOCKS, _SMALL_ERROR = 2, 1e-9


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class ActivePeriod:
    """The active period A. Every method works under `jit`, `vmap` and `grad`."""

    _model: Model
    _steps: int = field(metadata={"static": True})

    def lst(self, s: Real) -> Real:
        """E[exp(-s A)], for a number or an array. It may be complex."""
        if any(np.iscomplexobj(leaf) for leaf in jax.tree.leaves(s)):
            s = namespace(s).asarray(s)
            real, imaginary = (numbers("s", part, None) for part in (s.real, s.imag))
            enforce(
                Rule("The real part of s", real, real >= 0, "zero or more"),
                finite("The imaginary part of s", imaginary),
            )
            s = real + 1j * imaginary
        else:
            s = numbers("s", s, None)
            enforce(Rule("s", s, s >= 0, "zero or more"))
        return at_entries(functools.partial(_transforms, self._model), s)

    def sf(self, t: Real) -> Real:
        """P(A > t), by inverting `lst`. The error is about 1e-8, but beside a jump in the density
        it may be 1% of the tail, up to 1e-3."""
        t = numbers("t", t, None)
        enforce(Rule("t", t, t == t, "a number"))
        if is_traced(self, t):
            each = functools.partial(_tails, self._model, blocks=inversion.MOST_BLOCKS)
            return in_float64(jnp.vectorize(lambda t: each(t[None])[0][0]))(t)

        def in_window(times: np.ndarray) -> Array:
            tails, error = _tails(self._model, times, blocks=_FEW_BLOCKS)
            if not error < _SMALL_ERROR:
                tails = _tails(self._model, times, blocks=inversion.MOST_BLOCKS)[0]
            if np.isnan(tails).any():
                raise ModelError(
                    f"P(active period > {times[np.isnan(tails)][0]:g}) cannot be found to 1%, as "
                    "the distribution changes too sharply near that time. Use lst or moment."
                )
            return tails

        return inversion.tail_by_windows(in_window, t)

    def cdf(self, t: Real) -> Real:
        """P(A <= t), with the same absolute error as `sf`."""
        return 1 - self.sf(t)

    def moment(self, n: int) -> Real:
        """E[A**n]. It is `inf` past the float64 range."""
        n = whole_number("The order n", n, 0, MAX_ORDER)
        if n < 2:
            return evaluate(self._model).mean_active_period ** n
        moment = _moment(self._model, order=n)
        if is_traced(moment) or np.isfinite(moment):
            return moment
        if n * np.log(self.moment(1)) > np.log(np.finfo(float).max):
            return np.float64(np.inf)
        raise ModelError(f"Moment {n} passes the float64 range on the way. Use a lower order.")

    @property
    def time_in_step(self) -> Real:
        """The mean time that an active period spends at each speed: the m_{1,k} of (5.2)."""
        return _time_in_step(self._model, steps=self._steps)

    def __repr__(self) -> str:
        return "ActivePeriod(lst, sf, cdf, moment, time_in_step)"


def active_period(model: Model) -> ActivePeriod:
    """The distribution of the active period, for any phase-type jobs and any steps.

    A model whose status is not OK raises `ModelError`, or gives NaN under a transformation.

    Example:
        >>> print(f"{active_period(model).moment(1):.2f}")
        157.50
    """
    instead = "evaluate gives its mean_active_period, and workload the time at each speed."
    require_paper(checked(model), "active_period", instead)
    padded = standardised(model)
    Solver.of(padded).require(padded)
    with float64_on_host():
        return ActivePeriod(padded, len(model.speed.steps().speeds))


def _at_each(queue: Queue, threshold: Array, s: Array) -> Array:
    def at(s: Array) -> Array:
        usable, is_finite = queue.wanted & (s.real >= 0), s.real < jnp.inf
        value = transform(queue, threshold, jnp.where(usable & is_finite, s, 0.0))
        # With s = 0 nothing ties φ to k, whose growth can then push φ out of range.
        value = jnp.where((s == 0) & ~jnp.isfinite(value), 1.0, value)
        return jnp.where(usable, jnp.where(is_finite, value, 0.0), jnp.nan)

    return map_entries(at, s, (4 if jnp.iscomplexobj(s) else 2) * len(queue.jobs.remaining))


_transforms = on_queue(_at_each)


@on_queue
def _tails(queue: Queue, threshold: Array, times: Array, blocks: int) -> tuple[Array, Array]:
    """At times that fit in one window, NaN where they are not as promised, and the worst error."""
    is_inside = (times > 0) & (times < jnp.inf)
    inside = jnp.where(is_inside, times, 1.0)
    centre = lax.stop_gradient(inversion.centre_of(inside))
    window = inversion.Window(centre, jnp.asarray(blocks), jnp.asarray(_DAMPING))
    s = window.points(np.arange(blocks * inversion.BLOCK))
    sums = jax.vmap(window.invert, (None, 0), 1)((1 - _at_each(queue, threshold, s)) / s, inside)
    tails, errors = jnp.clip(sums[0], 0.0, 1.0), inversion.truncation_error(sums)
    tails = jnp.where(errors <= inversion.allowed_error(tails), tails, jnp.nan)
    ends = jnp.where(queue.wanted & (times == times), 1.0 * (times <= 0), jnp.nan)
    return jnp.where(is_inside, tails, ends), jnp.max(errors)


@on_queue
def _moment(queue: Queue, threshold: Array, order: int) -> Array:
    return jnp.where(queue.wanted, transform_series.moment(queue, threshold, order), jnp.nan)


@on_queue
def _time_in_step(queue: Queue, threshold: Array, steps: int) -> Array:
    whole = Distribution.of(queue, threshold)
    times = whole.passed.times.plain()
    # Padding cut the top step into slivers.
    owner = jnp.minimum(jnp.arange(len(times)), steps - 1)
    return jnp.where(queue.wanted, jnp.zeros(steps).at[owner].add(times), jnp.nan)

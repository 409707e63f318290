"""The stationary distribution of the workload, for any model."""

import functools
from dataclasses import dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue.errors import ModelError, unknown_name
from jaxqueue.exact.method import Distribution
from jaxqueue.exact.quantiles import Local
from jaxqueue.exact.solver import Solver, quantile_of
from jaxqueue.model.metrics import Status
from jaxqueue.model.model import Model
from jaxqueue.model.standard import standardised
from jaxqueue.model.value import enforce, numbers, probability, whole_number
from jaxqueue.numerics.control import map_entries
from jaxqueue.numerics.precision import Real, at_entries, in_float64, is_traced
from jaxqueue.programs.computation import Guarded
from jaxqueue.programs.program import program

MAX_ORDER = 150


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Workload:
    """The workload Z at a random moment: an atom at zero, and a density in each mode.

    Every method works under `jit`, `vmap` and `grad`, and `x` and `p` may be arrays.
    """

    _solved: Distribution

    @property
    def atom(self) -> Real:
        """P(Z = 0), which is `Metrics.p_empty`."""
        return self.cdf(0.0)

    def pdf(self, x: Real, mode: Literal["active", "inactive"] | None = None) -> Real:
        """The density at `x`, in one mode or in both. It leaves out the atom."""
        if mode not in ("active", "inactive", None):
            raise unknown_name("mode", mode, ("active", "inactive"))
        local = self._at(x)
        return local.active + local.inactive if mode is None else getattr(local, mode)

    def cdf(self, x: Real) -> Real:
        """P(Z <= x)."""
        return self._at(x).cdf

    def sf(self, x: Real) -> Real:
        """P(Z > x), accurate far into the tail."""
        return self._at(x).sf

    def quantile(self, p: Real) -> Real:
        """The least x with P(Z <= x) >= p."""
        p = numbers("p", p, None)
        enforce(probability("p", p))
        return at_entries(functools.partial(_quantiles, self._solved), p)

    def moment(self, n: int) -> Real:
        """E[Z**n], at a cost that is polynomial in n."""
        n = whole_number("The order n", n, 0, MAX_ORDER)
        # The usual orders share one compilation.
        moment = _moment(self._solved, n, order=max(n, 4))
        if not is_traced(moment) and np.isnan(moment):
            raise ModelError(f"Moment {n} passes the float64 range on the way. Use a lower order.")
        return moment

    def _at(self, x: Real) -> Local:
        return at_entries(functools.partial(_locals, self._solved), numbers("x", x, None))

    def __repr__(self) -> str:
        return "Workload(atom, pdf, cdf, sf, quantile, moment)"


def workload(model: Model, *, max_wake_arrivals: int | None = None) -> Workload:
    """The stationary distribution of the workload.

    A model whose status is not OK raises `ModelError`, or gives NaN under a transformation.
    `max_wake_arrivals` is as in `evaluate`.

    Example:
        >>> print(f"{workload(model).quantile(0.99):.3f}")
        27.644
    """
    model = standardised(model)
    solver = Solver.of(model, max_wake_arrivals=max_wake_arrivals)
    solved, status, atom = _distribution(solver, model)
    if not is_traced(atom) and np.isnan(atom):
        raise ModelError(solver.explain(model, Status(status)))
    return Workload(solved)


@in_float64
@program
def _distribution(solver: Solver, model: Model) -> Guarded:
    solved = solver.distribution(model)
    return _from(solved, (solved, solver.status(model), solved.atom))


@in_float64
@program
def _moment(solved: Distribution, n: Array, order: int) -> Guarded:
    return _from(solved, solved.moment(n, order))


@in_float64
@program
def _locals(solved: Distribution, x: Array) -> Guarded:
    return _from(solved, map_entries(solved.local, x, solved.size))


@in_float64
@program
def _quantiles(solved: Distribution, p: Array) -> Guarded:
    return _from(solved, map_entries(functools.partial(quantile_of, solved), p, solved.size))


def _from(solved: Distribution, result: Any) -> Guarded:
    return Guarded(result, ~jnp.isnan(solved.atom))

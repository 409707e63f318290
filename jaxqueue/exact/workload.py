"""The stationary distribution of the workload: the paper's Lemmas 3.1 to 3.3 and Theorem 3.2."""

import functools
from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue.errors import ModelError, unknown_name
from jaxqueue.exact.ascent import Ascent, ascend, climb, mass_above
from jaxqueue.exact.evaluate import queue_of, solvable, solver
from jaxqueue.exact.screening import reach
from jaxqueue.model.model import Model, checked, require_paper
from jaxqueue.model.value import enforce, numbers, probability, whole_number
from jaxqueue.numerics.algebra import powers
from jaxqueue.numerics.blocks import binomials
from jaxqueue.numerics.chain import renewal_blocks
from jaxqueue.numerics.control import choose, entry, map_entries
from jaxqueue.numerics.precision import Real, at_entries, in_float64, is_traced
from jaxqueue.numerics.roots import increasing_root
from jaxqueue.numerics.scaled import Scaled
from jaxqueue.programs.program import program

MAX_ORDER = 150


class Local(NamedTuple):
    """The distribution at one level."""

    active: Array
    inactive: Array
    cdf: Array
    sf: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Workload:
    """The workload Z at a random moment: an atom at zero, and a density in each mode.

    Every method works under `jit`, `vmap` and `grad`, and `x` and `p` may be arrays.
    """

    _model: Model
    _ascent: Ascent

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
        return at_entries(functools.partial(_quantiles, self._ascent), p)

    def moment(self, n: int) -> Real:
        """E[Z**n], at a cost that is polynomial in n."""
        n = whole_number("The order n", n, 0, MAX_ORDER)
        # The usual orders share one compilation.
        moment = _moment(self._model, n, order=max(n, 4))
        if not is_traced(moment) and np.isnan(moment):
            raise ModelError(f"Moment {n} passes the float64 range on the way. Use a lower order.")
        return moment

    def _at(self, x: Real) -> Local:
        return at_entries(functools.partial(_locals, self._ascent), numbers("x", x, None))

    def __repr__(self) -> str:
        return "Workload(atom, pdf, cdf, sf, quantile, moment)"


def workload(model: Model) -> Workload:
    """The stationary distribution of the workload.

    A model whose status is not OK raises `ModelError`, or gives NaN under a transformation.

    Example:
        >>> print(f"{workload(model).quantile(0.99):.3f}")
        27.644
    """
    require_paper(checked(model), "workload", "Use simulate.")
    model = solvable(model)
    return Workload(model, _ascent(model))


@solver
def _ascent(model: Model, status: Array) -> Ascent:
    return ascent_of(model, status)


def ascent_of(model: Model, status: Array, order: int = 0) -> Ascent:
    queue, threshold = queue_of(model, status, order)
    ascent = ascend(queue, threshold)
    total = jnp.where(queue.wanted, ascent.total.value, jnp.nan)
    return ascent._replace(total=ascent.total._replace(value=total))


def _local(ascent: Ascent, x: Array) -> Local:
    queue, threshold = ascent.queue, ascent.threshold
    level = jnp.where(x >= 0, jnp.minimum(x, queue.starts[-1] + reach(queue)), 0.0)
    k, parts = queue.locate(level), queue.split(level)
    lower, upper = queue.split_blocks(parts)
    below = k <= ascent.last_below
    row, under = climb(queue, entry(parts, 0), lower, entry(ascent.rows, k), below)
    over = climb(queue, entry(parts, 1), upper, row, below)[1].first
    over = choose(k == len(queue.starts) - 1, mass_above(queue, row), over)
    flux = Scaled(jnp.sum(row.value), row.exponent)
    flux = choose(below, flux.plus(Scaled.of(jnp.ones(()))), flux)

    # Asleep, the workload passes through the renewal points of the job sizes: (3.4).
    reached = jnp.where(below, level, threshold)
    widths = jnp.stack([reached, threshold - reached])
    both = jax.vmap(renewal_blocks, (None, 0, None))(
        queue.jobs.renewal_series(), widths, queue.wanted
    )
    before, after = entry(both, 0), entry(both, 1)
    phase = queue.jobs.initial @ before.exponential.plain()
    renewed = widths[0] * queue.jobs.initial @ before.p.plain()[:, 0]
    to_come = widths[1] * phase @ after.p.plain()[:, 0]

    atom = ascent.atom
    masses = ascent.probabilities[:, 0]
    earlier, later = (
        jnp.cumsum(jnp.pad(masses, (1, 0))),
        jnp.cumsum(jnp.pad(masses, (0, 1))[::-1])[::-1],
    )
    cdf = atom * (1 + renewed) + earlier[k] + ascent.share(under.first)
    sf = atom * to_come + later[k + 1] + ascent.share(over)
    found = Local(
        active=ascent.share(flux) * queue.rate / queue.speeds[k],
        inactive=atom * jnp.where(below & (threshold > 0), phase @ queue.jobs.exits, 0.0),
        # The smaller of the two has all its digits.
        cdf=jnp.where(cdf < sf, cdf, 1 - sf),
        sf=jnp.where(cdf < sf, 1 - cdf, sf),
    )
    zero = jnp.where(jnp.isnan(x), jnp.nan, 0 * lax.stop_gradient(atom))
    return choose(x >= 0, found, Local(zero, zero, zero, zero + 1))


@in_float64
@program
def _locals(ascent: Ascent, x: Array) -> Local:
    return map_entries(functools.partial(_local, ascent), x, len(ascent.queue.jobs.initial))


@in_float64
@program
def _quantiles(ascent: Ascent, p: Array) -> Array:
    atom, jobs = ascent.atom, ascent.queue.jobs

    def quantile(p: Array) -> Array:
        inside = (p > atom) & (p < 1)
        target = jnp.where(inside, p, (1 + atom) / 2)

        def excess(x: Array) -> Array:
            local = _local(ascent, x)
            return jnp.where(target < 0.5, local.cdf - target, (1 - target) - local.sf)

        end = jnp.where(p == 1, jnp.inf, jnp.where((p >= 0) & (p <= atom), 0.0, jnp.nan))
        return jnp.where(inside, increasing_root(excess, jobs.mean), end)

    return map_entries(quantile, p, len(jobs.initial))


@solver
def _moment(model: Model, status: Array, n: Array, order: int) -> Array:
    """(3.56) for n up to `order`, with x^n expanded about the start of each step."""
    ascent, j = ascent_of(model, status, order), jnp.arange(order + 1)
    # Lengths are in mean jobs, so that their powers stay in range in any units.
    queue, unit = ascent.queue, lax.stop_gradient(ascent.queue.jobs.mean)

    def raised(lengths: Array, exponents: Array) -> Array:
        return jax.vmap(powers, (0, None))(lengths, order + 1)[:, jnp.clip(exponents, 0, n)]

    def next_order(row: Array, j: Array) -> tuple[Array, Array]:
        top = mass_above(queue, Scaled(row, ascent.rows.exponent[-1]))
        return (j + 1) * (row @ queue.top_occupation) / unit, ascent.share(top)

    finite = ascent.probabilities[:-1] * raised(jnp.diff(queue.starts) / unit, j)
    top = lax.scan(next_order, ascent.rows.value[-1], j)[1]
    shifts = raised(queue.starts / unit, n - j) * jnp.asarray(binomials(order))[:, n]
    active = jnp.sum(jnp.vstack([finite, top]) * shifts)

    renewals = renewal_blocks(queue.jobs.renewal_series(order), ascent.threshold, queue.wanted)
    level, scale = raised(jnp.stack([ascent.threshold / unit, unit]), n)
    inactive = queue.jobs.initial @ renewals.p.plain()[:, n] * ascent.threshold
    total = active + ascent.share(Scaled.of(inactive * level + (n == 0)))
    return jnp.where(jnp.isfinite(total), total * scale, jnp.nan)

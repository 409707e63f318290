"""The workload's distribution in the paper's model: its Lemmas 3.1 to 3.3 and Theorem 3.2."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqueue.exact.ascent import Ascent, ascend, climb, mass_above
from jaxqueue.exact.evaluate import queue_of
from jaxqueue.exact.quantiles import Local
from jaxqueue.exact.screening import reach
from jaxqueue.model.model import Model
from jaxqueue.numerics.algebra import powers
from jaxqueue.numerics.blocks import binomials
from jaxqueue.numerics.chain import renewal_blocks
from jaxqueue.numerics.control import choose, entry
from jaxqueue.numerics.scaled import Scaled


def ascent_of(model: Model, status: Array, order: int = 0) -> Ascent:
    queue, threshold = queue_of(model, status, order)
    ascent = ascend(queue, threshold)
    total = jnp.where(queue.wanted, ascent.total.value, jnp.nan)
    return ascent._replace(total=ascent.total._replace(value=total))


def local(ascent: Ascent, x: Array) -> Local:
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
    active = ascent.share(flux) * queue.rate / queue.speeds[k]
    inactive = atom * jnp.where(below & (threshold > 0), phase @ queue.jobs.exits, 0.0)
    return Local.at(x, active, inactive, cdf, sf)


def moment(model: Model, status: Array, n: Array, order: int) -> Array:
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

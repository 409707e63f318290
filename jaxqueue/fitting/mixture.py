"""EM for a mixture of Erlangs on binned sizes, with its first two moments held fixed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from jaxtyping import Float

from jaxqueue.numerics.precision import Numbers, Real, in_float64
from jaxqueue.programs.devices import on_cpu
from jaxqueue.programs.program import program

# The most that one step changes the logarithm of a weight or a mean.
_STRIDE = 0.7
# A branch stays in use, with a rate that the other rates can be added to.
_LEAST = 1e-12
MOMENT_TOLERANCE = 1e-10


class Bins(NamedTuple):
    """Sizes with mean 1. An Erlang's log density is linear in x and log x, so these suffice."""

    shares: Float[np.ndarray, "bins"]
    means: Float[np.ndarray, "bins"]
    mean_logs: Float[np.ndarray, "bins"]


class Mixture(NamedTuple):
    """Erlang branches. One with no stages is padding, which keeps the shapes fixed."""

    stages: Numbers
    weights: Numbers
    means: Numbers


class Fit(NamedTuple):
    mixture: Mixture
    log_likelihood: Numbers
    moment_error: Numbers

    @property
    def merit(self) -> Numbers:
        """Any fit with the right moments beats any without."""
        wrong = self.moment_error > MOMENT_TOLERANCE
        return self.log_likelihood - wrong * 1e3 * (1 + self.moment_error)


@on_cpu()
@in_float64
@program
def improve(starts: Mixture, bins: Bins, second_moment: Real, steps: int) -> Fit:
    """The best point on the path of EM from each of a batch of starts."""

    def climb(start: Mixture) -> Fit:
        def step(_: Array, state: tuple[Mixture, Fit]) -> tuple[Mixture, Fit]:
            mixture, best = state
            mixture = lax.fori_loop(0, 4, lambda _, m: _toward_moments(m, second_moment), mixture)
            log_likelihood, following = _em_step(mixture, bins)
            error = jnp.max(abs(_moment_gaps(mixture, second_moment)[0]))
            fit = Fit(mixture, log_likelihood, error)
            better = fit.merit > best.merit
            return following, jax.tree.map(lambda a, b: jnp.where(better, a, b), fit, best)

        nothing = Fit(start, jnp.array(-np.inf), jnp.ones(()))
        return lax.fori_loop(0, steps, step, (start, nothing))[1]

    return jax.vmap(climb)(starts)


def _em_step(mixture: Mixture, bins: Bins) -> tuple[Array, Mixture]:
    """The mean log-likelihood, and the mixture one step on."""
    stages, weights, means = mixture
    shapes = jnp.maximum(stages, 1)
    rates = shapes / means
    constant = jnp.log(weights) + shapes * jnp.log(rates) - gammaln(shapes)
    logs = jnp.where(stages > 0, constant, -np.inf)[:, None]
    logs += (shapes - 1)[:, None] * bins.mean_logs - rates[:, None] * bins.means
    top = jnp.max(logs, axis=0)
    densities = jnp.exp(logs - top[None])
    total = jnp.sum(densities, axis=0)
    owned = densities * (bins.shares / total)[None]
    counts, work = jnp.sum(owned, axis=1), jnp.sum(owned * bins.means[None], axis=1)
    # The gradient over the complete-data information: EM's step, to first order.
    slopes = jnp.stack([counts / weights - 1, (work / means - counts) / weights])
    steps = jnp.clip(slopes, -_STRIDE, _STRIDE)
    return jnp.sum(bins.shares * (top + jnp.log(total))), _moved(mixture, steps)


def _moment_gaps(mixture: Mixture, second_moment: Real) -> tuple[Array, Array]:
    """The logarithm of wanted over actual for moments 0, 1 and 2, and each branch's part."""
    stages, weights, means = mixture
    weights = jnp.where(stages > 0, weights, 0.0)
    squares = means**2 * (1 + 1 / jnp.maximum(stages, 1))
    parts = jnp.stack([weights, weights * means, weights * squares / second_moment])
    totals = jnp.sum(parts, axis=1)
    return -jnp.log(totals), parts / totals[:, None]


def _toward_moments(mixture: Mixture, second_moment: Real) -> Mixture:
    """Newton's step to the right moments that costs the least likelihood.

    It measures distance as `_em_step` does, so the two cancel just where the likelihood is
    greatest among mixtures with these moments.
    """
    gaps, parts = _moment_gaps(mixture, second_moment)
    slopes = jnp.stack([parts, parts * jnp.arange(3.0)[:, None]], axis=1)
    information = jnp.stack([mixture.weights, mixture.weights * jnp.maximum(mixture.stages, 1)])
    directions = slopes / information[None]
    effects = jnp.sum(slopes[:, None] * directions[None], axis=(2, 3))
    # The ridge is for equal branches, whose second moment cannot change alone.
    effects *= 1 + 1e-13 * jnp.eye(3)
    cofactors = jnp.cross(jnp.roll(effects, -1, axis=0), jnp.roll(effects, -2, axis=0))
    multipliers = jnp.sum(cofactors * gaps[None], axis=1) / jnp.sum(cofactors[0] * effects[0])
    steps = jnp.nan_to_num(jnp.sum(multipliers[:, None, None] * directions, axis=0))
    return _moved(mixture, steps / jnp.maximum(1, jnp.max(abs(steps)) / _STRIDE))


def _moved(mixture: Mixture, steps: Array) -> Mixture:
    moved = jnp.maximum(jnp.stack(mixture[1:]) * jnp.exp(steps), _LEAST)
    return Mixture(mixture.stages, moved[0], moved[1])

"""The distribution of job sizes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxqueue.errors import ModelError
from jaxqueue.model.rates import FLOAT32_NOISE, is_float32, reachable, time_in_states
from jaxqueue.model.samples import as_fitted, fit_jobs
from jaxqueue.model.shapes import erlang_shape, shape_with_scv
from jaxqueue.model.value import (
    Rule,
    Value,
    enforce,
    non_negative,
    numbers,
    positive,
    probability,
    whole_number,
)
from jaxqueue.numerics.blocks import REACH
from jaxqueue.numerics.chain import Chain, without_arrivals
from jaxqueue.numerics.control import map_entries
from jaxqueue.numerics.lanes import batch_last
from jaxqueue.numerics.precision import Real, in_float64, is_traced, namespace
from jaxqueue.programs.program import program

MAX_PHASES = 256
# Rounding noise: in a sum of probabilities, and in a row sum beside its diagonal.
_SUM_NOISE, _ROW_NOISE = 1e-9, 1e-12
_LEAST_EXIT = 1e-14


@dataclass(frozen=True, repr=False, eq=False)
class PhaseType(Value):
    """Job sizes with P(size > x) = τ exp(Tx) 1, the paper's (2.1).

    Args:
        initial: τ, the probability of starting in each phase.
        generator: T, the rates between phases. What a row lacks of zero is its exit rate.
    """

    initial: np.ndarray
    generator: np.ndarray

    if TYPE_CHECKING:

        def __init__(self, initial: ArrayLike, generator: ArrayLike) -> None: ...

    def __post_init__(self) -> None:
        _limit_phases("initial", self.initial)
        initial = numbers("initial", _mended(self.initial, _unit_sum), 1)
        generator = numbers("generator", _mended(self.generator, _no_row_above_zero), 2)
        if generator.shape != (len(initial),) * 2 or not len(initial):
            raise ModelError(
                f"generator must be square, with a row for each of the {len(initial)} entries of "
                f"initial (at least one), but has shape {generator.shape}."
            )
        self._settle(initial=initial, generator=generator)

    def rules(self) -> Iterator[Rule]:
        xp, rates = namespace(self), self.generator
        yield from _probability_rules("initial", self.initial)
        signs = xp.where(np.eye(len(rates), dtype=bool), rates < 0, rates >= 0)
        allowed = "finite, negative on the diagonal and zero or more off it"
        yield Rule("generator", rates, signs & (abs(rates) < np.inf), allowed)
        sums, scale = xp.sum(rates, axis=1), -xp.diagonal(rates)
        yield Rule("The sum of row generator", sums, sums <= _ROW_NOISE * scale, "zero or less")
        ends = xp.max(reachable(rates) * (sums < -_LEAST_EXIT * scale), axis=1)
        allowed = "1 (it needs a path to a row with a negative sum, or the job never ends)"
        yield Rule("The chance of absorbing from generator", ends, ends > 0, allowed)

    @classmethod
    def exponential(cls, mean: Real) -> "PhaseType":
        """Exponential sizes."""
        return cls.erlang(1, mean)

    @classmethod
    def erlang(cls, phases: int, mean: Real) -> "PhaseType":
        """The sum of `phases` equal exponential stages."""
        phases, mean = whole_number("phases", phases, 1, MAX_PHASES), numbers("mean", mean)
        enforce(positive("mean", mean))
        initial, generator = erlang_shape(phases)
        return cls(initial, generator / mean)

    @classmethod
    def hyperexponential(cls, probabilities: Real, means: Real) -> "PhaseType":
        """Exponential with mean `means[i]`, with probability `probabilities[i]`."""
        _limit_phases("means", means)
        chances = numbers("probabilities", _mended(probabilities, _unit_sum), 1)
        means = numbers("means", means, 1)
        if len(means) != len(chances):
            raise ModelError(
                f"means must have an entry for each of the {len(chances)} probabilities, "
                f"but has {len(means)}."
            )
        enforce(*_probability_rules("probabilities", chances), positive("means", means))
        return cls(chances, namespace(means).diag(-1 / means))

    @classmethod
    def coxian(cls, rates: Real, probabilities: Real) -> "PhaseType":
        """Exponential stages in turn, going on from stage i with chance `probabilities[i]`."""
        _limit_phases("rates", rates)
        rates, onward = numbers("rates", rates, 1), numbers("probabilities", probabilities, 1)
        if len(onward) != len(rates) - 1:
            raise ModelError(
                f"probabilities must have one entry fewer than rates, which has {len(rates)}, "
                f"but has {len(onward)}."
            )
        enforce(positive("rates", rates), probability("probabilities", onward))
        xp = namespace(rates, onward)
        return cls(np.eye(len(rates))[0], xp.diag(rates[:-1] * onward, 1) - xp.diag(rates))

    @classmethod
    def from_moments(cls, mean: Real, scv: float) -> "PhaseType":
        """The fewest phases with this mean and squared coefficient of variation.

        Above 1, two exponentials that carry equal shares of the mean. Below 1, a mixture of
        Erlangs with k - 1 and k stages of one rate, where k is the first integer past 1/scv.
        """
        if is_traced(scv):
            raise ModelError("scv sets the number of phases, so it cannot be traced.")
        mean, scv = numbers("mean", mean), numbers("scv", scv)
        enough = Rule("scv", scv, scv * MAX_PHASES >= 1, f"at least 1/{MAX_PHASES}")
        enforce(positive("mean", mean), positive("scv", scv), enough)
        initial, generator = shape_with_scv(scv)
        return cls(initial, generator / mean)

    @classmethod
    def fit(cls, samples: Any, phases: int | None = None) -> "PhaseType":
        """The likeliest mixture of Erlangs that has the samples' mean and second moment.

        Zeros count in both moments, and are fitted as sizes of about 1/10,000 of the mean, so
        the result goes with the arrival rate of all the jobs. It warns if `phases` cannot keep
        the second moment to 1%.

        Args:
            samples: sizes in any unit, zero or more.
            phases: exactly how many. By default as few as fit well, and at most 30 unless the
                sizes vary so little that their moments need more.
        """
        phases = None if phases is None else whole_number("phases", phases, 1, MAX_PHASES)
        return as_fitted(cls(*fit_jobs(samples, phases)), samples, phases)

    @property
    def mean(self) -> float:
        return self.moment(1)

    @property
    def scv(self) -> float:
        """The squared coefficient of variation: variance over squared mean."""
        return self.moment(2) / self.moment(1) ** 2 - 1

    def moment(self, n: int) -> float:
        """E[size**n]."""
        n = whole_number("n", n, 0, 1000)
        if is_traced(self):
            return _traced_moment(self, n=n)
        row, times = self.initial / self.initial.sum(), time_in_states(self.generator)
        with np.errstate(over="ignore", invalid="ignore"):
            for k in range(1, n + 1):
                row = k * row @ times
        return row.sum()

    def pdf(self, x: Real) -> Real:
        """The density at `x`, a number or an array."""
        return _density_and_cdf(self, numbers("x", x, None))[0]

    def cdf(self, x: Real) -> Real:
        """P(size <= x)."""
        return _density_and_cdf(self, numbers("x", x, None))[1]

    def chain(self) -> Chain:
        return Chain.of(jnp.asarray(self.initial, float), jnp.asarray(self.generator, float))


@in_float64
@program
def _traced_moment(jobs: PhaseType, n: int) -> jax.Array:
    chain = jobs.chain()
    factors = jnp.arange(1.0, n + 1)
    row = jax.lax.scan(lambda row, k: (k * row @ chain.occupation, None), chain.initial, factors)[0]
    return jnp.sum(row)


@in_float64
@program
def _density_and_cdf(jobs: PhaseType, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    chain = jobs.chain()
    series = chain.job_series(order=0)

    def at(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        width = jnp.where(x < 0, 0.0, jnp.minimum(x, REACH / series.norm))
        step = batch_last(without_arrivals)(series, width, ~jnp.isnan(x))
        density = chain.initial @ step.exponential.plain() @ chain.exits
        return jnp.where(x < 0, 0.0, density), jnp.minimum(width * step.q.plain() @ chain.exits, 1)

    return map_entries(at, x, len(chain.initial))


def _limit_phases(field: str, values: Any) -> None:
    count = len(values) if isinstance(values, list | tuple) else np.size(values)
    if count > MAX_PHASES:
        raise ModelError(f"{field} has {count:,} phases, but the limit is {MAX_PHASES}.")


def _probability_rules(field: str, values: np.ndarray) -> Iterator[Rule]:
    yield non_negative(field, values)
    total = values.sum()
    yield Rule(f"The sum of {field}", total, abs(total - 1) <= _SUM_NOISE, "1")


def _mended(values: Any, mend: Any) -> Any:
    """Concrete float32, as JAX makes by default, with its coarser noise mended."""
    return mend(np.asarray(values, np.float64)) if is_float32(values) else values


def _unit_sum(values: np.ndarray) -> np.ndarray:
    return values / values.sum() if abs(values.sum() - 1) < FLOAT32_NOISE else values


def _no_row_above_zero(rates: np.ndarray) -> np.ndarray:
    if rates.ndim != 2 or len(rates) != len(rates.T):
        return rates
    sums = rates.sum(axis=1)
    return rates - np.diag(
        np.where((sums > 0) & (sums < -FLOAT32_NOISE * rates.diagonal()), sums, 0)
    )

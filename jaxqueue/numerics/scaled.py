"""Arrays with a power-of-two exponent beside them, for amounts past the float64 range."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxqueue.numerics.control import by_platform

_BIAS = 1023
_MANTISSA_BITS = 52
_NOTHING = -(2**61)
# XLA does not vectorise a reduction over so few.
_FEW_ENTRIES = 16


class NoExponent(NamedTuple):
    """An exponent that is known to be zero while tracing.

    It takes the place of an array of exponents, and all arithmetic on it drops out of the program.
    So one set of equations serves the passes that need exponents and those that do not.
    """

    def _same(self, _: Any = None) -> "NoExponent":
        return self

    __add__ = __sub__ = __neg__ = __rmul__ = __floordiv__ = _same  # type: ignore[assignment,misc]


# An int64 array, or `NoExponent()`.
Exponent = Any


def larger(exponent: Exponent, other: Exponent) -> Exponent:
    return exponent if isinstance(exponent, NoExponent) else jnp.maximum(exponent, other)


def power_of_two(exponent: Exponent) -> Array:
    """2**exponent, exactly. It is zero below the float64 range and never infinite."""
    if isinstance(exponent, NoExponent):
        return 1.0  # type: ignore[return-value]
    biased = jnp.clip(jnp.asarray(exponent, jnp.int64), -_BIAS, _BIAS) + _BIAS
    return lax.bitcast_convert_type(biased << _MANTISSA_BITS, jnp.float64)


def exponent_of(value: Array) -> Array:
    """floor(log2(|value|)), read from the bits."""
    bits = lax.bitcast_convert_type(jnp.abs(lax.stop_gradient(value)), jnp.int64)
    return (bits >> _MANTISSA_BITS) - _BIAS


def ratio(amount: Array, whole: Array) -> Array:
    """`amount / whole`. Its derivatives do not square `whole`, which might leave float64."""
    unit = power_of_two(-exponent_of(whole))
    return (amount * unit) / (whole * unit)


class Scaled(NamedTuple):
    """The array `value * 2**exponent`."""

    value: Array
    exponent: Exponent

    @classmethod
    def of(cls, value: Array, lanes: bool = False) -> "Scaled":
        return cls(value, jnp.zeros(value.shape[-1:] if lanes else (), jnp.int64))

    @property
    def first(self) -> "Scaled":
        return Scaled(self.value[0], self.exponent)

    def with_exponent(self) -> "Scaled":
        """Vectors in lanes, with zeros in place of `NoExponent`."""
        if not isinstance(self.exponent, NoExponent):
            return self
        return Scaled(self.value, jnp.zeros_like(self.value[..., 0, :], jnp.int64))

    def at(self, exponent: Exponent) -> Array:
        """The array in units of 2**exponent."""
        return self.value * power_of_two(self.exponent - exponent)

    def times(self, other: "Scaled") -> "Scaled":
        """The matrix product."""
        return Scaled(self.value @ other.value, self.exponent + other.exponent)

    def by(self, factor: ArrayLike) -> "Scaled":
        return Scaled(self.value * factor, self.exponent)

    def over(self, other: "Scaled") -> Array:
        """The ratio, as float64."""
        return Scaled(self.value / other.value, self.exponent - other.exponent).plain()

    def plus(self, other: "Scaled") -> "Scaled":
        exponent = larger(self.exponent, other.exponent)
        return Scaled(self.at(exponent) + other.at(exponent), exponent)

    def only(self, condition: ArrayLike) -> "Scaled":
        """The array where the condition holds. Elsewhere it is a zero that sets no sum's scale."""
        value = jnp.where(condition, self.value, 0.0)
        if isinstance(self.exponent, NoExponent):
            return Scaled(value, self.exponent)
        return Scaled(value, jnp.where(condition, self.exponent, _NOTHING))

    def shift(self) -> Exponent:
        """How far the exponent must rise to bring the largest entry into [1, 2)."""
        if isinstance(self.exponent, NoExponent):
            return self.exponent
        # The exponent has the axes of the lanes, and each lane is scaled apart.
        entries = self.value.reshape(-1, *self.value.shape[self.value.ndim - self.exponent.ndim :])
        if len(entries) > _FEW_ENTRIES:
            return exponent_of(jnp.max(entries, axis=0))
        return exponent_of(functools.reduce(jnp.maximum, jnp.unstack(entries)))

    def normalised(self) -> "Scaled":
        """The same array with its largest entry in [1, 2)."""
        shift = self.shift()
        return Scaled(self.value * power_of_two(-shift), self.exponent + shift)

    def plain(self) -> Array:
        """The array as float64, infinite where it does not fit."""
        half = self.exponent // 2
        return self.value * power_of_two(half) * power_of_two(self.exponent - half)


def sums_before(amounts: Scaled, reverse: bool = False) -> Scaled:
    """The sum of the amounts before each, or in reverse of those after it."""

    def add(total: Scaled, amount: Scaled) -> tuple[Scaled, Scaled]:
        return total.plus(amount), total

    def in_turn(amounts: Scaled) -> Scaled:
        zero = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[1:], leaf.dtype), amounts)
        return lax.scan(add, zero, amounts, reverse=reverse)[1]

    def at_once(amounts: Scaled) -> Scaled:
        shift = [(-1, 1, 0) if reverse else (1, -1, 0)] + [(0, 0, 0)] * (amounts.value.ndim - 1)
        return amounts._replace(value=lax.cumsum(lax.pad(amounts.value, 0.0, shift), 0, reverse))

    if isinstance(amounts.exponent, NoExponent):
        return by_platform(amounts, cpu=in_turn, default=at_once)
    return in_turn(amounts)

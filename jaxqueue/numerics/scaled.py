"""Arrays with a power-of-two exponent beside them, for amounts past the float64 range."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

_BIAS = 1023
_MANTISSA_BITS = 52


def power_of_two(exponent: ArrayLike) -> Array:
    """2**exponent, exactly. It is zero below the float64 range and never infinite."""
    biased = jnp.clip(jnp.asarray(exponent, jnp.int64), -_BIAS, _BIAS) + _BIAS
    return lax.bitcast_convert_type(biased << _MANTISSA_BITS, jnp.float64)


def exponent_of(value: Array) -> Array:
    """floor(log2(|value|)), read from the bits."""
    bits = lax.bitcast_convert_type(jnp.abs(lax.stop_gradient(value)), jnp.int64)
    return (bits >> _MANTISSA_BITS) - _BIAS


class Scaled(NamedTuple):
    """The array `value * 2**exponent`."""

    value: Array
    exponent: Array

    @classmethod
    def of(cls, value: Array) -> "Scaled":
        return cls(value, jnp.zeros((), jnp.int64))

    @property
    def first(self) -> "Scaled":
        return Scaled(self.value[0], self.exponent)

    def at(self, exponent: ArrayLike) -> Array:
        """The array in units of 2**exponent."""
        return self.value * power_of_two(self.exponent - exponent)

    def times(self, other: "Scaled") -> "Scaled":
        """The matrix product."""
        return Scaled(self.value @ other.value, self.exponent + other.exponent)

    def by(self, factor: ArrayLike) -> "Scaled":
        return Scaled(self.value * factor, self.exponent)

    def plus(self, other: "Scaled") -> "Scaled":
        exponent = jnp.maximum(self.exponent, other.exponent)
        return Scaled(self.at(exponent) + other.at(exponent), exponent)

    def normalised(self) -> "Scaled":
        """The same array with its largest entry in [1, 2)."""
        shift = exponent_of(jnp.max(self.value))
        return Scaled(self.value * power_of_two(-shift), self.exponent + shift)

    def plain(self) -> Array:
        """The array as float64, infinite where it does not fit."""
        half = self.exponent // 2
        return self.value * power_of_two(half) * power_of_two(self.exponent - half)

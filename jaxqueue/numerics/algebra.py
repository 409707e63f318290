"""Small-matrix algebra, written so that XLA fuses it over a batch.

Sums, polynomials and powers take arrays with lanes, one more axis at the end.
"""

import functools
import operator
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float

from jaxqueue.numerics.control import scan
from jaxqueue.numerics.lanes import UNROLLED, anywhere, batch_last
from jaxqueue.numerics.precision import Numbers, namespace


def dot(row: Float[Numbers, "terms ..."], column: Float[Array, "terms ..."]) -> Array:
    """The sum of products over the first axis."""
    if len(row) <= UNROLLED:
        return total(column[j] * row[j] for j in range(len(row)))
    return jnp.einsum("k...,k...->...", row, column)


def transposed(matrix: Float[Array, "rows columns *lanes"]) -> Float[Array, "columns rows *lanes"]:
    return jnp.swapaxes(matrix, 0, 1)


def constant(values: np.ndarray, like: Array) -> np.ndarray:
    """A constant with as many axes of lanes as `like`, which is one number for each lane."""
    return values.reshape(values.shape + (1,) * jnp.ndim(like))


def total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def stored(array: Array) -> Array:
    """The array, worked out once however often each entry is read.

    XLA repeats sums and products in every loop that reads them, but not a division. It cannot tell
    that this one is by one.
    """
    return array / lax.stop_gradient(0 * array + 1)


def _horner(coefficients: Array, x: Array) -> Array:
    if len(coefficients) == 1:
        return coefficients[0]
    x = jnp.expand_dims(x, range(coefficients.ndim - 1 - jnp.ndim(x)))
    return functools.reduce(lambda v, c: lax.add(lax.mul(v, x), c), jnp.unstack(coefficients)[::-1])


@jax.custom_jvp
def polynomial(
    coefficients: Float[Array, "powers *shape #lanes"], x: Float[Array, "#lanes"]
) -> Float[Array, "*shape lanes"]:
    """The sum of `coefficients[j] * x**j`."""
    return _horner(coefficients, x)


@functools.partial(polynomial.defjvp, symbolic_zeros=True)
def _polynomial_jvp(primals: tuple[Array, Array], tangents: tuple) -> tuple[Array, Array]:
    # The derivative is one more polynomial, so reverse mode stores no partial sums.
    (coefficients, x), (d_coefficients, d_x) = primals, tangents
    value = polynomial(coefficients, x)
    terms = [jnp.zeros_like(value)]
    if not isinstance(d_coefficients, SymbolicZero):
        terms.append(_horner(d_coefficients, x))
    if not isinstance(d_x, SymbolicZero) and len(coefficients) > 1:
        degrees = np.arange(1.0, len(coefficients)).reshape(-1, *[1] * value.ndim)
        terms.append(stored(polynomial(degrees * coefficients[1:], x)) * d_x)
    return value, total(terms)


def powers(x: Float[Array, "*lanes"], count: int) -> Float[Array, "count *lanes"]:
    """1, x, x**2, ..., by repeated squaring, with derivatives that are finite at zero."""
    result, square = jnp.ones((count, *jnp.shape(x))), lax.broadcast(x, (count,))
    degrees = constant(np.arange(count), x)
    for bit in range(count.bit_length()):
        result *= jnp.where((degrees >> bit) % 2 == 1, square, 1.0)
        square *= square
    return result


def compensated_row_sums(matrix: Numbers) -> Array:
    """Row sums that keep their relative accuracy when the entries cancel (Knuth's two-sum)."""

    def add(carry: tuple[Array, Array], column: Array) -> tuple[tuple[Array, Array], None]:
        total, lost = carry
        rounded = total + column
        part = rounded - total
        return (rounded, lost + ((total - (rounded - part)) + (column - part))), None

    zero = namespace(matrix).zeros_like(matrix[:, 0])
    (total, lost), _ = scan(add, (zero, zero), matrix.T)
    return total + lost


@jax.custom_jvp
def power(base: Array, exponent: Array) -> Array:
    """`base**exponent` for a positive base. pow is slow, so squares and cubes go without it."""
    return _power(base, exponent)


@batch_last
def _power(base: Float[Array, "*shape #lanes"], exponent: Float[Array, "#lanes"]) -> Array:
    whole = (exponent == 1) | (exponent == 2) | (exponent == 3)

    def multiplied() -> Array:
        return base * jnp.where(exponent > 1, base, 1.0) * jnp.where(exponent > 2, base, 1.0)

    def either() -> Array:
        return jnp.where(whole, multiplied(), base**exponent)

    return lax.cond(anywhere(~whole), either, multiplied)


@functools.partial(power.defjvp, symbolic_zeros=True)
def _power_jvp(primals: tuple[Array, Array], tangents: tuple) -> tuple[Array, Array]:
    (base, exponent), (d_base, d_exponent) = primals, tangents
    value = power(base, exponent)
    tangent = jnp.zeros_like(value)
    if not isinstance(d_base, SymbolicZero):
        tangent += value * exponent / base * d_base
    if not isinstance(d_exponent, SymbolicZero):
        tangent += value * jnp.log(base) * d_exponent
    return value, tangent


@batch_last
def power_law(
    logs: Float[Array, "levels 1"], alpha: Array, factor: Array, constant: Array
) -> Float[Array, "levels lanes"]:
    """`factor * x**alpha + constant`, from the logarithms of x. XLA vectorises exp but not pow.

    It is made in lanes, where the passes read it, since to transpose it takes longer than exp.
    """
    return factor * jnp.exp(alpha * logs) + constant

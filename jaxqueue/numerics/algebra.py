"""Small-matrix algebra, written so that XLA fuses it under `vmap`."""

import functools
import operator
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxqueue.numerics.control import batch_max

# Up to this inner size, a sum of broadcasts beats a batch of library products.
_UNROLLED = 12


def spread(array: Array, *shape: int) -> Array:
    """A broadcast to new leading axes whose reverse mode is a few additions.

    The reverse of a plain broadcast is a reduction, and on the CPU a reduction over short axes
    costs more than all the rest of a step.
    """
    for length in reversed(shape):
        short = length <= _UNROLLED
        array = jnp.stack([array] * length) if short else lax.broadcast(array, (length,))
    return array


@jax.custom_jvp
def product(left: Array, right: Array) -> Array:
    """`left @ right` for matrices."""
    inner = len(right)
    if inner > _UNROLLED:
        return left @ right
    return _total(left[:, j, None] * right[j] for j in range(inner))


@functools.partial(product.defjvp, symbolic_zeros=True)
def _product_jvp(primals: tuple[Array, Array], tangents: tuple) -> tuple[Array, Array]:
    def linear(known: Array, tangent: Array) -> Array:
        if len(tangent) > _UNROLLED:
            return known @ tangent
        rows = enumerate(jnp.unstack(tangent))
        return _total(known[:, j, None] * spread(row, len(known)) for j, row in rows)

    (left, right), (d_left, d_right) = primals, tangents
    terms = []
    if not isinstance(d_left, SymbolicZero):
        terms.append(linear(right.T, d_left.T).T)
    if not isinstance(d_right, SymbolicZero):
        terms.append(linear(left, d_right))
    return product(left, right), _total(terms)


def _total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def _horner(coefficients: Array, x: Array) -> Array:
    x = lax.broadcast(x, coefficients.shape[1:])
    return functools.reduce(lambda v, c: lax.add(lax.mul(v, x), c), jnp.unstack(coefficients)[::-1])


@jax.custom_jvp
def polynomial(coefficients: Array, x: Array) -> Array:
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
        terms.append(polynomial(degrees * coefficients[1:], x) * spread(d_x, *value.shape))
    return value, _total(terms)


def powers(x: Array, count: int) -> Array:
    """1, x, x**2, ..., by repeated squaring, with derivatives that are finite at zero."""
    result, square = jnp.ones(count), jnp.full(count, x)
    for bit in range(count.bit_length()):
        result *= jnp.where((np.arange(count) >> bit) % 2 == 1, square, 1.0)
        square *= square
    return result


def row_sums(matrix: Array) -> Array:
    """Row sums that keep their relative accuracy when the entries cancel (Knuth's two-sum)."""

    def add(carry: tuple[Array, Array], column: Array) -> tuple[tuple[Array, Array], None]:
        total, lost = carry
        rounded = total + column
        part = rounded - total
        return (rounded, lost + ((total - (rounded - part)) + (column - part))), None

    zero = jnp.zeros_like(matrix[:, 0])
    (total, lost), _ = lax.scan(add, (zero, zero), matrix.T)
    return total + lost


def occupation(jumps: Array, exits: Array) -> Array:
    """(-T)^-1 for the chain with these off-diagonal rates and exit rates.

    Each pivot is a sum of rates, never a difference (Grassmann, Taksar and Heyman), so every
    entry is accurate however far apart the rates are.
    """
    size = len(exits)

    def eliminate(rows: Array, phase: Array) -> tuple[Array, None]:
        others = jnp.arange(2 * size + 1) != phase
        row = jnp.where(others, rows[phase], 0.0)
        row /= jnp.sum(row[: size + 1])
        rows = jnp.where(others, rows, 0.0) + jnp.outer(rows[:, phase], row)
        return rows.at[phase].set(row), None

    start = jnp.concatenate([jumps, exits[:, None], jnp.eye(size)], axis=1)
    return lax.scan(eliminate, start, jnp.arange(size))[0][:, size + 1 :]


@jax.custom_jvp
def power(base: Array, exponent: Array) -> Array:
    """`base**exponent` for a positive base. pow is slow, so squares and cubes go without it."""
    whole = (exponent == 1) | (exponent == 2) | (exponent == 3)

    def multiplied() -> Array:
        return base * jnp.where(exponent > 1, base, 1.0) * jnp.where(exponent > 2, base, 1.0)

    def either() -> Array:
        return jnp.where(whole, multiplied(), base**exponent)

    return lax.cond(batch_max(jnp.int64(~whole)) > 0, either, multiplied)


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

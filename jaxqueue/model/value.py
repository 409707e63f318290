"""The base of every value: an immutable pytree that is checked when built from plain numbers."""

import dataclasses
import functools
import operator
import reprlib
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, NamedTuple, Self, overload

import jax
import jax.numpy as jnp
import numpy as np

from jaxqueue.errors import ModelError
from jaxqueue.numerics.precision import Real, is_traced, refuse_narrow_trace

_SHAPES = ("one number", "a list of numbers", "a square matrix of numbers")


class Rule(NamedTuple):
    """One condition on a field, entry by entry. It raises alone, and sets a status in a batch."""

    field: str
    value: Real
    holds: Real
    allowed: str


def finite(field: str, value: Real) -> Rule:
    return Rule(field, value, (value > -np.inf) & (value < np.inf), "a finite number")


def positive(field: str, value: Real) -> Rule:
    return Rule(field, value, (value > 0) & (value < np.inf), "positive and finite")


def non_negative(field: str, value: Real) -> Rule:
    return Rule(field, value, (value >= 0) & (value < np.inf), "zero or more, and finite")


def probability(field: str, value: Real) -> Rule:
    return Rule(field, value, (value >= 0) & (value <= 1), "from 0 to 1")


def enforce(*rules: Rule) -> None:
    """Raise for the first concrete rule that is broken."""
    for rule in rules:
        if rule.holds is True or isinstance(rule.holds, jax.core.Tracer) or np.all(rule.holds):
            continue
        where = tuple(int(i) for i in np.argwhere(~np.asarray(rule.holds))[0])
        name = rule.field + "".join(f"[{i}]" for i in where)
        found = float(np.asarray(rule.value)[where])
        raise ModelError(f"{name} must be {rule.allowed}, but is {found!r}.")


def all_hold(rules: Iterable[Rule]) -> jax.Array:
    return functools.reduce(operator.and_, (jnp.all(rule.holds) for rule in rules), jnp.bool(True))


def are_equal(one: Any, other: Any) -> jax.Array:
    """Whether two pytrees of one structure hold the same numbers, but for rounding."""
    pairs = zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True)
    return jnp.all(jnp.array([jnp.all(abs(a - b) <= 1e-15 * abs(a)) for a, b in pairs]))


@overload
def numbers(field: str, value: object) -> float: ...
@overload
def numbers(field: str, value: object, ndim: int | None) -> np.ndarray: ...
def numbers(field: str, value: object, ndim: int | None = 0) -> Real:
    """`value` as float64 with `ndim` axes (any, if None): traced, a float or a read-only copy."""
    if type(value) is float and ndim == 0:
        return value
    refuse_narrow_trace(value)
    traced = is_traced(value)
    wanted = "numbers" if ndim is None else _SHAPES[ndim]
    try:
        array: Any = jnp.asarray(value) if traced else np.asarray(value)
        # Python integers past int64 are the only objects that are numbers.
        if array.dtype == object and all(type(item) in (int, float) for item in array.flat):
            array = array.astype(float)
        if array.dtype.kind not in "iuf":
            raise TypeError
    except (TypeError, ValueError, OverflowError):
        raise ModelError(f"{field} must be {wanted}, but is {reprlib.repr(value)}.") from None
    if ndim is not None and array.ndim != ndim:
        many = " To try many values, use sweep, or tune_grid to tune at each."
        hint = many if array.ndim > ndim else ""
        raise ModelError(f"{field} must be {wanted}, but has shape {array.shape}.{hint}")
    if traced:
        return array.astype(float)
    copy = np.array(array, dtype=np.float64)
    copy.setflags(write=False)
    return float(copy) if ndim == 0 else copy


def interval(field: str, value: Any) -> tuple[float, float]:
    """`value` as a finite (low, high)."""
    pair = numbers(field, value, None)
    if pair.shape != (2,) or not -np.inf < pair[0] < pair[1] < np.inf:
        raise ModelError(
            f"{field} must be (low, high), both finite and low below high, not {pair.tolist()}."
        )
    return float(pair[0]), float(pair[1])


def whole_number(field: str, value: Any, least: int, most: float = np.inf) -> int:
    """`value` as an int within limits. It sets a shape, so it cannot be traced."""
    number = None if is_traced(value) else numbers(field, value)
    if number is None or not (least <= number <= most and number.is_integer()):
        span = f"{least} or more" if most == np.inf else f"from {least} to {most:,}"
        raise ModelError(f"{field} must be a whole number, {span}, but is {value!r}.")
    return int(value)


class Value:
    """Subclasses are frozen dataclasses. JAX rebuilds them unchecked, with any leaves."""

    # Set by the constructor, and kept out of `vars`, so that no value is checked twice.
    __slots__ = ("_fitted_to", "_settled")

    # Fields that set array shapes, and so are not leaves.
    static: ClassVar[tuple[str, ...]] = ()
    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def rules(self) -> Iterator[Rule]:
        raise NotImplementedError

    def _settle(self, rules: Iterator[Rule] | None = None, /, **fields: Any) -> None:
        """Store converted fields, then check them: by all the rules, unless some are given."""
        vars(self).update(fields)
        with np.errstate(all="ignore"):
            for rule in rules or self.rules():
                enforce(rule)
        object.__setattr__(self, "_settled", True)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)

    @classmethod
    @functools.cache
    def _leaf_names(cls) -> list[str]:
        return [field.name for field in dataclasses.fields(cls) if field.name not in cls.static]

    def _flatten(self) -> tuple[list[tuple[Any, Any]], tuple]:
        leaves = [(jax.tree_util.GetAttrKey(n), getattr(self, n)) for n in self._leaf_names()]
        return leaves, tuple(getattr(self, name) for name in self.static)

    @classmethod
    def _unflatten(cls, static: tuple, leaves: Iterable[Any]) -> Self:
        value = object.__new__(cls)
        vars(value).update(zip((*cls.static, *cls._leaf_names()), (*static, *leaves), strict=True))
        return value

    def __eq__(self, other: object) -> bool:
        mine, structure = jax.tree.flatten(self)
        theirs, other_structure = jax.tree.flatten(other)
        return structure == other_structure and all(map(np.array_equal, mine, theirs))  # type: ignore[operator]

    def __hash__(self) -> int:
        return hash((type(self), *(tuple(np.ravel(leaf)) for leaf in jax.tree.leaves(self))))

    def __repr__(self) -> str:
        fields = (f"{name}={_show(value)}" for name, value in given_fields(self).items())
        return f"{type(self).__name__}({', '.join(fields)})"


def is_settled(value: Any) -> bool:
    """Whether this is a `Value` that its constructor has checked."""
    return isinstance(value, Value) and hasattr(value, "_settled")


@functools.cache
def optional_fields(kind: type[Value]) -> tuple[str, ...]:
    """The fields that are None unless they are given."""
    return tuple(field.name for field in dataclasses.fields(kind) if field.default is None)


def given_fields(value: Value) -> dict[str, Any]:
    """The fields in order, without the optional ones that were left out."""
    fields = ((field, getattr(value, field.name)) for field in dataclasses.fields(value))
    # A word at its default is left out too, so that adding one changes no saved model.
    given = ((f, own) for f, own in fields if not isinstance(own, str) or own != f.default)
    return {field.name: own for field, own in given if own is not None}


def _show(value: Any) -> str:
    if not isinstance(value, np.ndarray):
        return repr(value)
    text = np.array2string(value, separator=", ", threshold=16, formatter={"all": str})
    return " ".join(text.split())

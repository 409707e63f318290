"""Float64 for every call, without changing JAX's global setting."""

import functools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxqueue.programs.devices import giving_way_to_cpu

P = ParamSpec("P")
R = TypeVar("R")

# Much of the code serves NumPy's arrays and JAX's alike, and some of it plain numbers too.
Numbers = np.ndarray | jax.Array
Real = float | Numbers
# For a function that gives the kind of array that it is given.
Either = TypeVar("Either", np.ndarray, jax.Array)


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def namespace(*values: Any) -> Any:
    """NumPy for concrete values, so that describing a model touches no device."""
    return jnp if is_traced(*values) else np


@contextmanager
def float64() -> Iterator[None]:
    """Float64 in this thread, on the CPU if the default device has none."""
    with jax.enable_x64(True), giving_way_to_cpu():
        yield


@contextmanager
def float64_on_host() -> Iterator[None]:
    """For the few operations that describe a model, such as a user's curve. It starts no device."""
    platforms = jax.config.values["jax_platforms"] or "cpu"
    with jax.enable_x64(True), jax.default_device("cpu") if "cpu" in platforms else nullcontext():
        yield


def in_float64(function: Callable[P, R]) -> Callable[P, R]:
    """Run in float64. Concrete results come back as NumPy, which cannot be narrowed later."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        refuse_narrow_trace(args, kwargs)
        with jax.enable_x64(True) if is_traced(args, kwargs) else float64():
            result = function(*args, **kwargs)
        refuse_narrow_trace(result)
        return jax.tree.map(_to_numpy, result)

    return call


def at_entries(function: Callable[[Any], R], x: Real) -> R:
    """`function(x)` for a function of each entry. A concrete `x` is padded to a standard length,
    so that a new length seldom compiles again."""
    if is_traced(x):
        return function(x)
    flat = np.ravel(x)
    length = 1 if len(flat) == 1 else 8 ** max(2, math.ceil(math.log(max(len(flat), 1), 8)))
    results = function(np.pad(flat, (0, (length if length < 2**16 else len(flat)) - len(flat))))
    return jax.tree.map(lambda leaf: leaf[: len(flat)].reshape(np.shape(x))[()], results)


def refuse_narrow_trace(*values: Any) -> None:
    if not jax.config.read("jax_enable_x64") and is_traced(*values):
        raise RuntimeError(
            "jaxqueue needs float64 under jit, vmap or grad. Add this line at the start of "
            'your program: jax.config.update("jax_enable_x64", True)'
        )


def _to_numpy(leaf: Any) -> Any:
    return np.asarray(leaf)[()] if isinstance(leaf, jax.Array) and not is_traced(leaf) else leaf

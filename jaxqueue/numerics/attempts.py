"""Try a quick form of a program first, so that the able one is compiled only if a row needs it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np
from jax import Array
from jax.extend.core import get_opaque_trace_state

from jaxqueue.numerics.control import batch_max
from jaxqueue.numerics.precision import is_traced

T = TypeVar("T")
Form = TypeVar("Form")

_hoping = ContextVar[tuple[Any, list[Array]] | None]("hoping", default=None)


def first_that_serves(
    forms: Sequence[Form],
    call: Callable[[Form], T],
    has_failed: Callable[[T], Any],
    under_jit: Form,
) -> T:
    """`call(form)` for the first form that fails in no row, or else for the last.

    That works under `vmap` and `grad`, where the numbers are known. Under `jit` they are not, so
    it takes a form that chooses as it runs.
    """
    if not is_staged():
        for form in forms[:-1]:
            found = call(form)
            if not np.any(batch_max(has_failed(found))):
                return found
        return call(forms[-1])
    trace, failures = _hoping.get() or (None, [])
    if len(forms) == 1 or trace != get_opaque_trace_state():
        return call(under_jit)
    found = call(forms[0])
    failures.append(has_failed(found).any())
    return found


def is_staged() -> bool:
    """Whether operations are being recorded to run later, as under `jit` or in a `scan`."""
    return is_traced(batch_max(np.zeros((), bool)))


@contextmanager
def quick_forms_only() -> Iterator[list[Array]]:
    """For a caller that records a function, and can record it again. It yields each failure.

    A `jit` or a `vmap` within the function is left alone, since its flags could not get out.
    """
    failures: list[Array] = []
    token = _hoping.set((get_opaque_trace_state(), failures))
    try:
        yield failures
    finally:
        _hoping.reset(token)

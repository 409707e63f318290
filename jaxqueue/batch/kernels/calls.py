"""How kernels compile their programs and call them."""

import hashlib
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxqueue.batch.kernels.kernel import Found
from jaxqueue.model.curves import Curve
from jaxqueue.programs.keys import described
from jaxqueue.programs.program import CPU_OPTIONS, ON_ONE_CORE, Program


def on_one_core(function: Callable[..., Any]) -> Callable[..., Any]:
    """`program`, for the line: it gives each core a batch, so XLA need not split one."""
    return Program(function, CPU_OPTIONS | ON_ONE_CORE)


def curve_code(speed: Curve) -> str | None:
    """A digest of what a user's own curve computes today. It is None for the package's curves."""
    if described(jax.tree.structure(speed)) is not None:
        return None
    with jax.enable_x64(True):
        lowered = jax.jit(lambda curve: curve.steps()).lower(speed)
    return hashlib.sha256(lowered.as_text().encode()).hexdigest()


def fetched(result: Any) -> Found:
    """A dict or named tuple of arrays, on the host and by threshold and row."""
    arrays = result if isinstance(result, dict) else result._asdict()
    return {name: np.atleast_2d(array) for name, array in arrays.items() if array is not None}


def by_blocks(call: Callable[[np.ndarray], Any], thresholds: np.ndarray, size: int) -> Found:
    """`call` on blocks of one size, so that one program serves any number of thresholds."""
    starts = range(0, len(thresholds), size)
    # Every block is started before the first is waited for.
    started = [call(filled(thresholds[first : first + size], size)) for first in starts]
    blocks = [fetched(result) for result in started]
    join = np.concatenate if len(blocks) > 1 else operator.itemgetter(0)
    return {name: join([b[name] for b in blocks])[: len(thresholds)] for name in blocks[0]}


def filled(values: np.ndarray, size: int) -> np.ndarray:
    """The values, with the last one repeated to make up `size`."""
    return values if len(values) == size else values[np.minimum(np.arange(size), len(values) - 1)]

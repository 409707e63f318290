"""How the line's programs are compiled and called."""

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxqueue.programs.program import CPU_OPTIONS, ON_ONE_CORE, Program

# To work a figure out takes as long as a call does.
_BYTES = weakref.WeakKeyDictionary[Any, int]()


def on_one_core(function: Callable[..., Any]) -> Program:
    """`program`, for the line: it gives each core a batch, so XLA need not split one."""
    return Program(function, CPU_OPTIONS | ON_ONE_CORE)


def bytes_needed(program: Program, *arguments: Any, **static: Any) -> int:
    """The memory that a call would take, by the compiler's figure."""
    compiled = program.compiled(*arguments, **static)
    if compiled not in _BYTES:
        memory = compiled.memory_analysis()
        _BYTES[compiled] = memory.temp_size_in_bytes + memory.output_size_in_bytes if memory else 0
    return _BYTES[compiled]


def filled(values: np.ndarray, size: int) -> np.ndarray:
    """The values, with the last one repeated to make up `size`."""
    return values if len(values) == size else values[np.minimum(np.arange(size), len(values) - 1)]

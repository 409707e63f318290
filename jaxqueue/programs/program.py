"""`jax.jit` with a memory: a second run loads the machine code, and traces nothing.

That holds under `vmap`, `grad` and the rest too, unless a caller's own `jit` is around them.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxqueue.programs.compiling import compiled
from jaxqueue.programs.computation import Call, Guarded
from jaxqueue.programs.kept import KEPT, Memo
from jaxqueue.programs.primitive import bind

T = TypeVar("T")

# With these, XLA compiles most programs sooner and into faster loops.
CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_prefer_vector_width": 512}
# For a program that many threads run at once, each on a core of its own.
ON_ONE_CORE = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}


class Program:
    """A compiled function of pytrees of arrays. Its keyword arguments are static.

    It runs on JAX's default device. If the function returns `Guarded`, callers get its result.
    """

    def __init__(self, function: Callable[..., Any], cpu_options: dict = CPU_OPTIONS) -> None:
        functools.update_wrapper(self, function)
        self.function = function
        self.cpu_options = cpu_options
        self._calls = Memo[Call]()

    def __call__(self, *arguments: Any, **static: Hashable) -> Any:
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return Guarded.of(self.function(*arguments, **static)).result
        call, arrays = self._call(arguments, static)
        if any(isinstance(array, jax.core.Tracer) for array in arrays):
            KEPT.use(call)
            results = bind(call, (), arrays)
        else:
            results = compiled(call)(*arrays)
        return call.result_from(results)

    def compiled(self, *arguments: Any, **static: Hashable) -> jax.stages.Compiled:
        """The machine code for arguments of these shapes. It takes and gives flat lists."""
        return compiled(self._call(arguments, static)[0])

    def _call(self, arguments: tuple, static: dict[str, Hashable]) -> tuple[Call, list]:
        leaves, structure = jax.tree.flatten(arguments)
        # Python's numbers become NumPy's, so that both kinds share one program.
        arrays = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
        types = tuple((array.shape, array.dtype) for array in arrays)
        named = tuple(sorted(static.items()))
        signature = named, structure, types, jax.config.jax_enable_x64  # type: ignore[attr-defined]
        make = functools.partial(Call, self.function, *signature, self.cpu_options)
        return self._calls.get(signature, make), arrays


def program(function: Callable[..., Any]) -> Callable[..., Any]:
    """Decorate a function at the top of a module, to use in place of `jax.jit`."""
    return Program(function)


def sealed(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)` as one operation, within a program that is being traced.

    When JAX linearises a `scan`, it drops the `custom_jvp` rules in the body. A sealed function
    keeps them, for the next derivative.
    """
    call, arrays = Program(function)._call(arguments, {})
    return call.result_from(bind(call, (), arrays))

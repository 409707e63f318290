"""What a program computes for one row, and the computations that give its derivatives.

A derivative is split as `jax.linearize` splits it. `Linearised` gives the results and the
residuals, `Tangent` is the linear map that those define, and `Transposed` is its transpose. Where
nothing will be transposed, `Forward` does the work of the first two, and stores no residuals. Each
is a computation again, so derivatives go to any order.

A computation is traced only if it has to be. Its name says how it was derived, and under that name
the disk keeps what tracing showed.
"""

import functools
import gc
import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import jaxpr_as_fun

from jaxqueue.programs import cache
from jaxqueue.programs.kept import Memo
from jaxqueue.programs.keys import key_for, name_of
from jaxqueue.progress import compiling

Types = tuple[tuple[tuple[int, ...], np.dtype], ...]  # the shape and dtype of each array
Places = tuple[int, ...]  # in a list of arrays

# What the code that is being traced will run on, if that is known already.
TARGET_PLATFORM = ContextVar[str | None]("platform", default=None)
_NO_MESH = jax.sharding.AbstractMesh((), ())


class Guarded(NamedTuple):
    """A result whose derivatives, of every order, are zero unless it is sound.

    A NaN in one row of a batch would otherwise spoil the derivative in what all rows share.
    """

    result: Any
    is_sound: Any

    @classmethod
    def of(cls, returned: Any) -> "Guarded":
        return returned if isinstance(returned, Guarded) else cls(returned, np.True_)


class Computation:
    """A function from a list of arrays to another, for inputs of fixed types."""

    def __init__(self, inputs: Types, name: str | None, x64: bool, cpu_options: dict) -> None:
        self.inputs = inputs
        self.name = name  # None for what must stay off the disk
        self.x64 = x64
        self.cpu_options = cpu_options
        self.machine_code = Memo[Any]()
        self._derived: dict[tuple, Any] = {}
        self._facts: Any = None
        self._traced: Callable[..., list] | None = None
        self._lock = threading.RLock()

    def apply(self, *arrays: Array) -> list[Array]:
        """It takes the same way in every process, so that residuals come in the same order."""
        return self._define(*arrays)

    def _define(self, *arrays: Array) -> list[Array]:
        raise NotImplementedError

    def is_sound(self, inputs: Sequence[Array], outputs: Sequence[Array]) -> Array:
        raise NotImplementedError

    @property
    def outputs(self) -> Types:
        return self.facts.outputs

    def __call__(self, *arrays: Array) -> list[Array]:
        """`apply`, without tracing it a second time."""
        return (self._traced or self.apply)(*arrays)

    def __repr__(self) -> str:
        return type(self).__name__

    def depending_on(self, inputs: Sequence[bool]) -> list[bool]:
        """For each output, whether it may depend on any of these inputs."""
        return [True] * len(self.outputs)

    def forward(self, moving: Places) -> "Forward":
        return self._derive(Forward, moving)

    def linearised(self, moving: Places) -> "Linearised":
        return self._derive(Linearised, moving)

    def transposed(self, linear: Places, given: Places) -> "Transposed":
        return self._derive(Transposed, linear, given)

    @contextmanager
    def tracing(self, platform: str | None = None) -> Iterator[None]:
        """A trace serves every caller, so it must not depend on a caller's mesh."""
        token = TARGET_PLATFORM.set(platform)
        try:
            with (
                jax.enable_x64(self.x64),
                jax.sharding.use_abstract_mesh(_NO_MESH),
                compiling(),
                _without_collecting(),
            ):
                yield
        finally:
            TARGET_PLATFORM.reset(token)

    @property
    def facts(self) -> Any:
        """What only tracing shows: from memory, or else from the disk, or else by tracing."""
        if self._facts is None and self.name is not None:
            with suppress(Exception):  # Whatever the cause, tracing again mends it.
                self._facts = pickle.loads(cache.read(key_for(self.name)) or b"")
        if self._facts is None:
            self._trace()
        return self._facts

    def _learn(self, facts: Any) -> None:
        if self._facts is None and self.name is not None:
            with suppress(pickle.PicklingError, AttributeError, TypeError):
                cache.write(key_for(self.name), pickle.dumps(facts))
        self._facts = facts

    def _trace(self) -> Callable[..., list]:
        with self._lock:
            if self._traced is None:
                shapes = (jax.ShapeDtypeStruct(*kind) for kind in self.inputs)
                with self.tracing():
                    self._traced = jaxpr_as_fun(jax.make_jaxpr(self._define)(*shapes))
            return self._traced

    def _derive(self, kind: type, *places: Places) -> Any:
        if (kind, places) not in self._derived:
            self._derived.setdefault((kind, places), kind(self, *places))
        return self._derived[kind, places]


class _CallFacts(NamedTuple):
    outputs: Types
    structure: Any


class Call(Computation):
    """A program's function on the leaves of its arguments. The last output is `is_sound`."""

    def __init__(
        self,
        function: Callable[..., Any],
        static: tuple,
        structure: Any,
        inputs: Types,
        x64: bool,
        cpu_options: dict,
    ) -> None:
        name = name_of((function, static, structure))
        super().__init__(inputs, name and f"{name} {inputs} {x64}", x64, cpu_options)
        self._function = functools.partial(function, **dict(static))
        self._structure = structure

    def _define(self, *arrays: Array) -> list[Array]:
        result, is_sound = Guarded.of(self._function(*jax.tree.unflatten(self._structure, arrays)))
        leaves, structure = jax.tree.flatten(result)
        outputs = [_strongly_typed(leaf) for leaf in (*leaves, is_sound)]
        self._learn(_CallFacts(_types(outputs), structure))
        return outputs

    def is_sound(self, inputs: Sequence[Array], outputs: Sequence[Array]) -> Array:
        return outputs[-1]

    def result_from(self, outputs: Sequence[Array]) -> Any:
        return jax.tree.unflatten(self.facts.structure, outputs[:-1])

    def __repr__(self) -> str:
        return getattr(self._function.func, "__name__", "Call")


class _Derived(Computation):
    def __init__(self, parent: Computation, inputs: Types, *places: Places) -> None:
        name = parent.name and f"{parent.name} {type(self).__name__}{places}"
        super().__init__(inputs, name, parent.x64, parent.cpu_options)
        self.parent = parent


class _DerivativeFacts(NamedTuple):
    outputs: Types
    results: int  # how many of the outputs are the parent's
    moved: Places  # those of them that have a derivative
    residuals: Places = ()  # among the inputs and the outputs together. The first is `is_sound`.


class _Derivative(_Derived):
    """In the parent's `moving` inputs. Its first outputs are the parent's."""

    def __init__(self, parent: Computation, moving: Places, more_inputs: Types = ()) -> None:
        super().__init__(parent, parent.inputs + more_inputs, moving)
        self.moving = moving

    def _of_moving(self, arrays: Sequence[Array], moved: list[int]) -> Callable[..., tuple]:
        """A function that gives the results that move, and then all. It lists those in `moved`."""

        def function(*changed: Array) -> tuple[list[Array], list[Array]]:
            now = dict(enumerate(arrays)) | dict(zip(self.moving, changed, strict=True))
            results = self.parent.apply(*now.values())
            moved.extend(_having_tangents(results))
            return [results[i] for i in moved], results

        return function


class Forward(_Derivative):
    """From the parent's inputs and some tangents, its outputs and their tangents."""

    def __init__(self, parent: Computation, moving: Places) -> None:
        super().__init__(parent, moving, tuple(parent.inputs[i] for i in moving))

    def is_sound(self, inputs: Sequence[Array], outputs: Sequence[Array]) -> Array:
        return self.parent.is_sound(inputs, outputs[: self.facts.results])

    def depending_on(self, inputs: Sequence[bool]) -> list[bool]:
        on_primals = any(inputs[: len(self.parent.inputs)])
        return [on_primals] * self.facts.results + [True] * len(self.facts.moved)

    def _define(self, *arrays: Array) -> list[Array]:
        count = len(self.parent.inputs)
        moved: list[int] = []
        function = self._of_moving(arrays[:count], moved)
        primals = tuple(arrays[i] for i in self.moving)
        _, changes, results = jax.jvp(function, primals, arrays[count:], has_aux=True)
        outputs = [*results, *_guarded(self.parent.is_sound(arrays, results), changes)]
        self._learn(_DerivativeFacts(_types(outputs), len(results), tuple(moved)))
        return outputs


class Linearised(_Derivative):
    """The parent's outputs, then `is_sound`, then the residuals that are not among those."""

    _linear: Callable[..., Callable]

    def apply(self, *arrays: Array) -> list[Array]:
        # The linear map comes out of the same trace as its residuals, so there is only one.
        return self._trace()(*arrays)

    def is_sound(self, inputs: Sequence[Array], outputs: Sequence[Array]) -> Array:
        return outputs[self.facts.results]

    @property
    def tangent(self) -> "Tangent":
        return self._derive(Tangent)

    def linear_map(self, residuals: Sequence[Array]) -> Callable[..., list[Array]]:
        self._trace()
        return self._linear(residuals)

    def _define(self, *arrays: Array) -> list[Array]:
        moved: list[int] = []
        function = self._of_moving(arrays, moved)
        _, linear, results = jax.linearize(
            function, *(arrays[i] for i in self.moving), has_aux=True
        )
        known = [*arrays, *results, self.parent.is_sound(arrays, results)]
        residuals = [len(known) - 1]
        leaves, structure = jax.tree.flatten(linear)
        # An input is not passed through, since under `vmap` each row would get a copy of it.
        for leaf in leaves:
            if not any(leaf is array for array in known):
                known.append(leaf)
            residuals.append(next(i for i, array in enumerate(known) if leaf is array))
        outputs = [_strongly_typed(array) for array in known[len(arrays) :]]
        facts = _DerivativeFacts(_types(outputs), len(results), tuple(moved), tuple(residuals))
        if self._facts not in (None, facts):
            raise RuntimeError(f"A kept program is out of date. Delete {cache.folder()}.")
        self._linear = functools.partial(jax.tree.unflatten, structure)
        self._learn(facts)
        return outputs


class Tangent(_Derived):
    """From the residuals and the tangents of the moving inputs, those of the outputs that move."""

    parent: Linearised

    def __init__(self, parent: Linearised) -> None:
        known = parent.inputs + parent.outputs
        super().__init__(parent, tuple(known[i] for i in parent.facts.residuals + parent.moving))

    @property
    def outputs(self) -> Types:
        return tuple(self.parent.outputs[i] for i in self.parent.facts.moved)

    def _define(self, *arrays: Array) -> list[Array]:
        count = len(self.parent.facts.residuals)
        is_sound, *residuals = arrays[:count]
        linear = self.parent.linear_map(residuals)
        return _guarded(is_sound, linear(*_guarded(is_sound, arrays[count:])))

    def is_sound(self, inputs: Sequence[Array], outputs: Sequence[Array]) -> Array:
        return inputs[0]


class Transposed(_Derived):
    """From the parent's other inputs and the cotangents that are `given`, those of its `linear`
    inputs."""

    def __init__(self, parent: Computation, linear: Places, given: Places) -> None:
        self.linear = linear
        self.given = given
        self.others = tuple(i for i in range(len(parent.inputs)) if i not in linear)
        inputs = [parent.inputs[i] for i in self.others] + [parent.outputs[i] for i in given]
        super().__init__(parent, tuple(inputs), linear, given)

    @property
    def outputs(self) -> Types:
        return tuple(self.parent.inputs[i] for i in self.linear)

    def _define(self, *arrays: Array) -> list[Array]:
        count = len(self.others)

        def function(*linear: Array) -> list[Array]:
            by_place = dict(zip(self.others + self.linear, arrays[:count] + linear, strict=True))
            results = self.parent.apply(*(by_place[i] for i in sorted(by_place)))
            return [results[i] for i in self.given]

        shapes = (jax.ShapeDtypeStruct(*kind) for kind in self.outputs)
        return list(jax.linear_transpose(function, *shapes)(list(arrays[count:])))

    def is_sound(self, inputs: Sequence[Array], outputs: Sequence[Array]) -> Array:
        return inputs[0]


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Tracing makes millions of objects that stay in use. To look for garbage adds a tenth."""
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def _guarded(is_sound: Array, tangents: Sequence[Array]) -> list[Array]:
    return [jnp.where(is_sound, tangent, 0) for tangent in tangents]


def _having_tangents(arrays: list[Array]) -> list[int]:
    """Later rules do less for a tangent that is known to be zero. Only a rule is told which are."""
    found = []

    def note(primals: tuple, tangents: tuple) -> tuple:
        for i, tangent in enumerate(tangents):
            if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0:
                found.append(i)
        return (), ()

    watch = jax.custom_jvp(lambda *_: ())
    watch.defjvp(note, symbolic_zeros=True)
    watch(*arrays)
    return found


def _strongly_typed(value: Any) -> Array:
    array = jnp.asarray(value)
    return array.astype(array.dtype) if array.weak_type else array


def _types(arrays: Sequence[Array]) -> Types:
    return tuple((array.shape, array.dtype) for array in arrays)

"""Every program is one JAX primitive, so a transformation never walks through its operations.

`vmap` only notes its axis. A derivative swaps the computation for those derived from it, under the
same axes. So whatever the order of the transformations, a row is differentiated first and mapped
afterwards. On numbers, the primitive runs machine code that is kept. Under a caller's `jit` it is
lowered in line, and if the rows are sharded, each device takes its own.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec

from jaxqueue.programs.compiling import Maps, compiled, kept, mapped
from jaxqueue.programs.computation import Computation, Places
from jaxqueue.programs.devices import usable_devices

_program = Primitive("jaxqueue")
_program.multiple_results = True


def bind(computation: Computation, maps: Maps, arrays: Sequence[Any]) -> list[Array]:
    """The computation's outputs, each with an axis for each of the maps."""
    if varying := _varying(map(jax.typeof, arrays)):
        # Under `shard_map`, this makes JAX sum the cotangents of what the devices share.
        arrays = [
            lax.pcast(array, tuple(varying - _varying([jax.typeof(array)])), to="varying")
            for array in arrays
        ]
    return _program.bind(*arrays, computation=computation, maps=maps)


@_program.def_impl
def _on_numbers(*arrays: Any, computation: Computation, maps: Maps) -> list[Array]:
    default = {usable_devices()[0]}
    if all(array.devices() == default for array in arrays if isinstance(array, Array)):
        inputs = (
            tuple((kind.shape, kind.dtype) for kind in map(jax.typeof, arrays)) if maps else None
        )
        return compiled(computation, maps, inputs)(*arrays)
    # Where the caller has placed the arrays, `jit` follows them.
    call = functools.partial(_program.bind, computation=computation, maps=maps)
    return kept(computation, maps, lambda: jax.jit(call))(*arrays)


@_program.def_abstract_eval
def _output_types(*inputs: Any, computation: Computation, maps: Maps) -> list[Any]:
    sizes, mesh_axes = _row_axes(inputs, maps)
    found = [jax.core.ShapedArray(sizes + shape, dtype) for shape, dtype in computation.outputs]
    if (like := _on_a_mesh(inputs)) is None:
        return found
    sharding = NamedSharding(like.sharding.mesh, PartitionSpec(*mesh_axes))
    return [
        like.update(shape=x.shape, dtype=x.dtype, weak_type=False, sharding=sharding) for x in found
    ]


def _lowered(context: Any, *operands: Any, computation: Computation, maps: Maps) -> Any:
    inputs = context.avals_in
    mesh_axes = _row_axes(inputs, maps)[1]
    if any(mesh_axes):
        on_devices = functools.partial(_by_device, computation, maps, mesh_axes)
        return mlir.lower_fun(on_devices)(context, *operands)
    plain = [jax.core.ShapedArray(kind.shape, kind.dtype) for kind in inputs]
    platforms = context.platforms or context.module_context.platforms
    with computation.tracing(platforms[0] if len(platforms) == 1 else None):
        return mlir.lower_fun(mapped(computation, maps))(context.replace(avals_in=plain), *operands)


def _by_device(computation: Computation, maps: Maps, mesh_axes: tuple, *arrays: Any) -> list[Array]:
    """Rows need nothing from each other, so the devices do not communicate."""
    mesh = _on_a_mesh([jax.typeof(array) for array in arrays]).sharding.mesh
    specs = tuple(
        PartitionSpec(
            *(axis for axis, has_axis in zip(mesh_axes, maps, strict=True) if has_axis[i])
        )
        for i in range(len(arrays))
    )
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.shard_map(
            functools.partial(_program.bind, computation=computation, maps=maps),
            in_specs=specs,
            out_specs=PartitionSpec(*mesh_axes),
            axis_names=frozenset(mesh.explicit_axes),
            check_vma=False,
        )(*map(jax.sharding.reshard, arrays, specs))


def _batched(arrays: Sequence, axes: Sequence, *, computation: Computation, maps: Maps) -> tuple:
    moved = [
        array if axis is None else jnp.moveaxis(array, axis, 0)
        for array, axis in zip(arrays, axes, strict=True)
    ]
    has_axis = tuple(axis is not None for axis in axes)
    outputs = bind(computation, (has_axis, *maps), moved)
    # `jacfwd` maps the tangents alone, and wants results without that axis.
    differs = computation.depending_on(has_axis)
    pairs = [
        (x, 0) if own or not len(x) else (x[0], None)
        for x, own in zip(outputs, differs, strict=True)
    ]
    return tuple(zip(*pairs, strict=True))


def _jvp(arrays: Sequence, tangents: Sequence, *, computation: Computation, maps: Maps) -> tuple:
    moving = _non_zero(tangents)
    given = [tangents[i] for i in moving]
    if _go_only_forward(given):
        forward = computation.forward(moving)
        outputs = bind(forward, _maps_of(maps, (*range(len(arrays)), *moving)), [*arrays, *given])
        facts = forward.facts
        changes = outputs[facts.results :]
    else:
        linearised = computation.linearised(moving)
        outputs = bind(linearised, maps, arrays)
        facts = linearised.facts
        known = [*arrays, *outputs]
        operands = [known[i] for i in facts.residuals] + given
        changes = bind(linearised.tangent, _maps_of(maps, facts.residuals + moving), operands)
    by_place = dict(zip(facts.moved, changes, strict=True))
    results = outputs[: facts.results]
    zeros = (ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results)
    return results, [by_place.get(i, zero) for i, zero in enumerate(zeros)]


def _go_only_forward(tangents: Sequence) -> bool:
    """Whether they are numbers, or a basis that `jacfwd` maps. JAX may transpose any others."""
    kinds = {type(tangent).__name__ for tangent in tangents if isinstance(tangent, jax.core.Tracer)}
    return kinds <= {"BatchTracer"}


def _transpose(cotangents: Sequence, *arrays: Any, computation: Computation, maps: Maps) -> list:
    linear = tuple(i for i, array in enumerate(arrays) if ad.is_undefined_primal(array))
    found: list[Array | None] = [None] * len(arrays)
    if not (given := _non_zero(cotangents)):
        return found
    transposed = computation.transposed(linear, given)
    operands = [arrays[i] for i in transposed.others] + [cotangents[i] for i in given]
    places = transposed.others + tuple(len(arrays) + i for i in given)
    for i, by_row in zip(linear, bind(transposed, _maps_of(maps, places), operands), strict=True):
        shared = tuple(axis for axis, has_axis in enumerate(maps) if not has_axis[i])
        found[i] = jnp.sum(by_row, shared) if shared else by_row
    return found


mlir.register_lowering(_program, _lowered)
batching.primitive_batchers[_program] = _batched
ad.primitive_jvps[_program] = _jvp
ad.primitive_transposes[_program] = _transpose


def _non_zero(tangents: Sequence) -> Places:
    return tuple(
        i
        for i, tangent in enumerate(tangents)
        if not isinstance(tangent, ad.Zero) and jax.typeof(tangent).dtype != jax.dtypes.float0
    )


def _maps_of(maps: Maps, places: Places) -> Maps:
    """The maps of some inputs. Places past the last are those of outputs, which have every axis."""
    return tuple(tuple(i >= len(has_axis) or has_axis[i] for i in places) for has_axis in maps)


def _row_axes(inputs: Sequence, maps: Maps) -> tuple[tuple[int, ...], tuple]:
    """The length of each map's axis, and the axes of a mesh over which it is sharded, if any."""
    sizes = []
    mesh_axes = []
    passed = np.zeros(len(inputs), int)
    for has_axis in maps:
        own = [(kind, at) for kind, at, has in zip(inputs, passed, has_axis, strict=True) if has]
        sizes.append(own[0][0].shape[own[0][1]])
        mesh_axes.append(next(filter(None, (kind.sharding.spec[at] for kind, at in own)), None))
        passed += has_axis
    return tuple(sizes), tuple(mesh_axes)


def _on_a_mesh(inputs: Sequence) -> Any:
    """The type of an input that lies on a mesh, and that varies over as much of it as any."""
    placed = (kind for kind in inputs if not kind.sharding.mesh.empty)
    return max(placed, key=lambda kind: len(_varying([kind])), default=None)


def _varying(inputs: Any) -> frozenset:
    return frozenset().union(*(kind.manual_axis_type.varying for kind in inputs))

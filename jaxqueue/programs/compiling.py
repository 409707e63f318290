"""A computation's machine code: from memory, or else from the disk, or else from XLA."""

import functools
import pickle
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax.experimental import serialize_executable

from jaxqueue.programs import cache
from jaxqueue.programs.computation import Computation, Types
from jaxqueue.programs.devices import usable_devices
from jaxqueue.programs.kept import KEPT
from jaxqueue.programs.keys import key_for

# For each `vmap`, from the outermost in: which of the inputs have its axis. Those axes come first.
Maps = tuple[tuple[bool, ...], ...]


def mapped(computation: Computation, maps: Maps) -> Callable[..., list]:
    function: Callable[..., list] = computation
    for has_axis in reversed(maps):
        function = jax.vmap(function, [0 if has else None for has in has_axis])
    return function


def compiled(computation: Computation, maps: Maps = (), inputs: Types | None = None) -> Any:
    """For the default device. With `maps`, the inputs have further axes."""
    device = usable_devices()[0]
    prepare = functools.partial(_prepare, computation, maps, inputs or computation.inputs, device)
    return kept(computation, (maps, inputs, device), prepare)


def kept(computation: Computation, key: Hashable, make: Callable[[], Any]) -> Any:
    """What `make` gives. Threads that want the same wait for one of them to make it."""
    slot = computation.machine_code.get(key, lambda: _Slot(computation))
    with slot.lock:
        slot.call = slot.call or make()
    KEPT.use(slot)
    return slot.call


class _Slot:
    def __init__(self, computation: Computation) -> None:
        self.computation = computation  # It lives for as long as any of its machine code does.
        self.lock = threading.Lock()
        self.call: Any = None


def _prepare(computation: Computation, maps: Maps, inputs: Types, device: Any) -> Any:
    options = computation.cpu_options if device.platform == "cpu" else {}
    key = None
    if computation.name is not None and cache.folder():
        key = key_for(repr((computation.name, maps, inputs, options)), device)
        if (loaded := _load(key, device)) is not None:
            return loaded
    sharding = jax.sharding.make_single_device_sharding(device)
    shapes = (jax.ShapeDtypeStruct(*kind, sharding=sharding) for kind in inputs)

    def program(*arrays: Any) -> list:
        return mapped(computation, maps)(*arrays)

    with computation.tracing(device.platform):
        lowered = jax.jit(program, out_shardings=sharding).lower(*shapes)
        return (
            _compile(lowered, options) if key is None else _compile_and_save(key, lowered, options)
        )


def _compile(lowered: Any, options: dict) -> Any:
    options = dict(options)
    while True:
        try:
            return lowered.compile(options)
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            # XLA's options come and go between its versions.
            if not (unknown := [name for name in options if name in str(error)]):
                raise
            del options[unknown[0]]


def _load(key: str, device: Any) -> Any:
    if (content := cache.read(key)) is None:
        return None
    try:
        code, inputs, outputs = pickle.loads(content)
        return serialize_executable.deserialize_and_load(
            code, inputs, outputs, backend=device.client, execution_devices=[device]
        )
    except Exception:  # Whatever the cause, compiling again mends it.
        return None


def _compile_and_save(key: str, lowered: Any, options: dict) -> Any:
    _this_thread.served_by_jax = False
    compiled = _compile(lowered, options)
    # A program that came out of JAX's own cache would be saved without its machine code.
    if _this_thread.served_by_jax:
        return compiled
    try:
        content = pickle.dumps(serialize_executable.serialize(compiled))
    except Exception:  # Some devices cannot be pickled.
        return compiled
    cache.write(key, content)
    return compiled


def _notice(event: str, **_: Any) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _this_thread.served_by_jax = True


_this_thread = threading.local()
jax.monitoring.register_event_listener(_notice)

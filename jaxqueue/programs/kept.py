"""The programs that stay in memory: those used last, until `jax.clear_caches()` is called."""

import gc
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Generic, TypeVar

from jax.extend.backend import register_backend_cache

T = TypeVar("T")

MAX_PROGRAMS = 64
# Half of the memory mappings that Linux allows a process. A program holds hundreds, and XLA
# crashes when it is refused one.
MAX_MAPPINGS = 2**15


class Memo(Generic[T]):
    """Objects by key, each for as long as something else holds on to it."""

    def __init__(self) -> None:
        self._by_key = weakref.WeakValueDictionary[Hashable, T]()
        self._lock = threading.Lock()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        with self._lock:
            if (found := self._by_key.get(key)) is None:
                found = self._by_key[key] = make()
            return found

    def __len__(self) -> int:
        return len(self._by_key)


class Kept:
    """Holds on to objects, and lets go of the one that has been unused for longest."""

    def __init__(self) -> None:
        self._by_use = OrderedDict[object, None]()
        self._lock, self._holders = threading.RLock(), 0
        register_backend_cache(self, "jaxqueue's programs")

    def use(self, program: object) -> None:
        with self._lock:
            is_new = program not in self._by_use
            self._by_use[program] = None
            self._by_use.move_to_end(program)
            if is_new:
                self._trim()

    @contextmanager
    def all_in_use(self) -> Iterator[None]:
        """For work that takes many programs in turn, and would lose each just before its turn."""
        with self._lock:
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                self._keep(MAX_PROGRAMS if not self._holders else len(self._by_use))

    def cache_clear(self) -> None:
        with self._lock:
            self._by_use.clear()

    def _trim(self) -> None:
        if _mappings() > MAX_MAPPINGS:
            self._keep(len(self._by_use) // 2 + 1)
            gc.collect()
        if not self._holders:
            self._keep(MAX_PROGRAMS)

    def _keep(self, count: int) -> None:
        while len(self._by_use) > count:
            self._by_use.popitem(last=False)


def _mappings() -> int:
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0


KEPT = Kept()

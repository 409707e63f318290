"""Work in threads. JAX and NumPy let go of Python's lock while they compute."""

import collections
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

InOrder = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]


@contextmanager
def thread_pool(threads: int) -> Iterator[InOrder]:
    """Yields a `map` that keeps its order, and only a few results at a time however many there are.

    After Ctrl-C or an error, only the items under way are waited for.
    """
    pool = ThreadPoolExecutor(threads)

    def in_order(work: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        started = collections.deque[Future]()
        for item in items:
            started.append(pool.submit(work, item))
            if len(started) == 2 * threads:
                yield started.popleft().result()
        while started:
            yield started.popleft().result()

    try:
        yield in_order
    finally:
        pool.shutdown(cancel_futures=True)

"""Work in threads. JAX and NumPy let go of Python's lock while they compute."""

import collections
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_threads(
    work: Callable[[Item], Result],
    items: Iterable[Item],
    threads: int,
    give_up: Callable[[], None] = lambda: None,
) -> Generator[Result, None, None]:
    """The results of `work`, in order. Only a few exist at a time, however many items there are.

    After Ctrl-C or an error, `give_up` is called and only the items under way are waited for.
    """
    pool, started = ThreadPoolExecutor(threads), collections.deque[Future[Result]]()
    try:
        for item in items:
            started.append(pool.submit(work, item))
            if len(started) == 2 * threads:
                yield started.popleft().result()
        while started:
            yield started.popleft().result()
    finally:
        give_up()
        pool.shutdown(cancel_futures=True)

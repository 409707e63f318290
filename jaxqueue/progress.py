"""Signs of life: a progress bar on a terminal, and a command's word on a long compilation."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator

PATIENCE_SECONDS = 4.0
_SHOWING = threading.Lock()


@contextlib.contextmanager
def progress(label: str, total: float | None = None) -> Iterator[Callable[[float], None]]:
    """Yields a function that adds to the work done."""
    # A task within another shows no bar of its own.
    if sys.stderr is None or not sys.stderr.isatty() or _SHOWING.locked():
        yield lambda amount: None
        return
    from rich.console import Console
    from rich.progress import Progress

    bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
    with _SHOWING, bar:
        task = bar.add_task(label, total=total)
        yield lambda amount: bar.advance(task, amount)


class _Wait:
    """The time spent on compiling, by any thread. It is spoken of once, when it has grown long."""

    def __init__(self, speak: Callable[[], None]) -> None:
        self._speak = speak
        self._left = PATIENCE_SECONDS
        self._under_way = 0
        self._lock = threading.Lock()

    def begin(self) -> None:
        with self._lock:
            self._under_way += 1
            if self._under_way == 1:
                self._since = time.monotonic()
                self._timer = threading.Timer(max(self._left, 0.0), self._ring)
                self._timer.daemon = True
                self._timer.start()

    def end(self) -> None:
        with self._lock:
            self._under_way -= 1
            if not self._under_way:
                self._timer.cancel()
                self._left -= time.monotonic() - self._since

    def _ring(self) -> None:
        speak, self._speak = self._speak, lambda: None
        speak()


_waits: list[_Wait] = []


@contextlib.contextmanager
def on_long_compilation(speak: Callable[[], None]) -> Iterator[None]:
    """Within it, `speak` is called once compiling has taken `PATIENCE_SECONDS` in all."""
    _waits.append(_Wait(speak))
    try:
        yield
    finally:
        _waits.pop()


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    waits = list(_waits)
    for wait in waits:
        wait.begin()
    try:
        yield
    finally:
        for wait in waits:
            wait.end()

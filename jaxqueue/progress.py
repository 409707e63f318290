"""A progress bar that shows only on a terminal."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator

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

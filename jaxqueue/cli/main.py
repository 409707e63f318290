"""The `jaxqueue` command."""

import atexit
import gc
import signal
import sys
import threading
import warnings
from typing import Annotated, Any

import typer

from jaxqueue import __version__
from jaxqueue.cli import (
    devices,
    evaluate,
    fit,
    init,
    optimal,
    paper,
    recommend,
    replay,
    simulate,
    sweep,
    tune,
)
from jaxqueue.cli.output import note
from jaxqueue.errors import MissingExtra, ModelError
from jaxqueue.progress import on_long_compilation

COMPILING = "Compiling for a model of this shape. The next run can reuse the result."

# No markup: a user's text must show as it is.
app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for module in (
    init,
    evaluate,
    sweep,
    tune,
    optimal,
    simulate,
    fit,
    recommend,
    replay,
    paper,
    devices,
):
    app.command(module.__name__.rpartition(".")[2])(module.command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxqueue {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Trade energy against delay, for a server that scales its speed and sleeps.

    \b
    Example:
      jaxqueue init
      jaxqueue sweep paper.toml --plot cost.png
    """


def _keep_interrupt(lost: Any) -> None:
    """Python discards a Ctrl-C that lands in JAX's garbage-collection callback. Send it again."""
    if lost.exc_type is KeyboardInterrupt:
        threading.Timer(0.02, signal.raise_signal, [signal.SIGINT]).start()
    else:
        sys.__unraisablehook__(lost)


def main() -> None:
    """Bad input exits 2 with one message."""
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    # Looking for garbage among the libraries' objects would take a quarter of a short command.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    sys.unraisablehook = _keep_interrupt
    warnings.showwarning = lambda message, *_, **__: note(f"Warning: {message}")
    try:
        with on_long_compilation(lambda: note(COMPILING)):
            app(prog_name="jaxqueue")
    except (ModelError, MissingExtra, OSError) as error:
        note(f"Error: {error}")
        sys.exit(2)

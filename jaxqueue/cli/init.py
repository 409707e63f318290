import os
import shlex
from pathlib import Path
from typing import Annotated

from typer import Argument

from jaxqueue.cli.output import note, printable
from jaxqueue.errors import ModelError

_STUDY, _TRACE, _POWER = "paper.toml", "generated_trace.csv", "power.csv"
_TO_TRY = {
    "The cost of the study's model": f"evaluate {_STUDY}",
    "The best point of its grid, with a picture": f"sweep {_STUDY} --plot cost.png",
    "Its parameters, tuned by gradient": f"tune {_STUDY} --out tuned.toml",
    "The sizes and bursts in the trace": f"fit {_TRACE} --plot fit.png",
    "A policy that answers 99% of the trace's jobs within 4 s": (
        f"recommend {_TRACE} --power {_POWER} --work-per-unit 2 --idle-power 50 --target 4"
    ),
}


def command(
    folder: Annotated[
        Path, Argument(metavar="[DIR]", help="Where to write. It is made if it is missing.")
    ] = Path(),
) -> None:
    """Write a study file, a trace and a power table, and print commands to try on them.

    It overwrites nothing. The examples in each command's --help use these files.

    \b
    Example:
      jaxqueue init demo
    """
    folder = Path(os.path.expanduser(folder))
    contents = {folder / name: _example(name) for name in (_STUDY, _TRACE, _POWER)}
    missing = {path: data for path, data in contents.items() if not os.path.lexists(path)}
    for path, data in contents.items():
        if path not in missing and not _holds(path, data):
            raise ModelError(
                f"{path} exists already, so nothing was written. Name a new folder, as in: "
                "jaxqueue init demo"
            )
    _create(folder, missing)
    note(
        *(f"Wrote {path}." if path in missing else f"{path} is there already." for path in contents)
    )
    for purpose, words in _TO_TRY.items():
        arguments = [_within(folder, word) if "." in word else word for word in words.split()]
        print(f"\n# {purpose}\n{printable(shlex.join(['jaxqueue', *arguments]))}")


def _example(name: str) -> bytes:
    """A wheel has the examples inside the package, and a clone has them beside it."""
    package = Path(__file__).resolve().parents[1]
    inside = package / "examples" / name
    return (inside if inside.exists() else package.parent / "examples" / name).read_bytes()


def _holds(path: Path, data: bytes) -> bool:
    return path.is_file() and path.stat().st_size == len(data) and path.read_bytes() == data


def _create(folder: Path, contents: dict[Path, bytes]) -> None:
    """Write all of the files, or none."""
    made = []
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path, data in contents.items():
            with path.open("xb") as stream:
                made.append(path)
                stream.write(data)
    except OSError as error:
        for path in made:
            path.unlink()
        reason = "it is not a folder" if folder.is_file() else error.strerror
        raise ModelError(f"Cannot write in {folder}: {reason}. Name another folder.") from None


def _within(folder: Path, name: str) -> str:
    path = (folder / name).as_posix()
    return f"./{path}" if path.startswith("-") else path

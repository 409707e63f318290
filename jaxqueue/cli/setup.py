"""What a command does before its work: start JAX, read the study, and check where it will write."""

import dataclasses
import os
import tomllib
from pathlib import Path
from typing import Any

import jax

from jaxqueue.batch.devices import Found, start_devices
from jaxqueue.cli.output import note
from jaxqueue.errors import ModelError
from jaxqueue.files.atomic import require_writable
from jaxqueue.files.study import Study, load_study


def start(device: str) -> Found:
    """Start the devices, and keep compiled programs for the next command."""
    found = start_devices(device)
    if found.problem:
        note(f"The GPU could not be started, so this runs on the CPU. JAX said: {found.problem}")
    if jax.config.values["jax_compilation_cache_dir"] is None and (folder := _own_cache_folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    return found


def _own_cache_folder() -> Path | None:
    """The cache holds machine code, so nobody else may be able to write to it."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxqueue")
        folder.mkdir(0o700, parents=True, exist_ok=True)
        found = folder.stat()
    except (OSError, RuntimeError):
        return None
    shared = os.name == "posix" and (found.st_uid != os.getuid() or found.st_mode & 0o022)
    return None if shared or not os.access(folder, os.W_OK) else folder


def open_study(path: Path, settings: list[str] | None) -> Study:
    study = load_study(path)
    note(*study.notes)
    return dataclasses.replace(study, model=study.model.replace(**parsed_settings(settings)))


def parsed_settings(settings: list[str] | None) -> dict[str, Any]:
    changes = {}
    for setting in settings or ():
        name, _, text = (part.strip() for part in setting.partition("="))
        try:
            changes[name] = tomllib.loads(f"v={text}")["v"] if "[" in text else float(text)
        except ValueError:
            raise ModelError(
                f"--set needs a name and a number or a list, such as alpha=1.5 or speeds=[1,2], "
                f"but got {setting!r}."
            ) from None
    return changes


def number_list(option: str, text: str) -> list[float]:
    try:
        return [float(part) for part in text.strip("[]()").split(",")]
    except ValueError:
        raise ModelError(f"{option} needs numbers with commas between, but got {text!r}.") from None


def check_outputs(inputs: list[Path | None], plot: Path | None, out: Path | None = None) -> None:
    """Raise now for a file that could not be written, or that would replace another in use."""
    taken = [path.expanduser().resolve() for path in inputs if path is not None]
    for path in filter(None, (plot, out)):
        if path.expanduser().resolve() in taken:
            raise ModelError(f"Writing {path} would replace a file in use. Choose another name.")
        taken.append(path.expanduser().resolve())
    if plot is not None:
        from jaxqueue.plots.canvas import SUFFIXES

        require_writable(plot, SUFFIXES)


def check_policy_outputs(inputs: list[Path | None], plot: Path | None, out: Path | None) -> None:
    check_outputs(inputs, plot, out)
    if out is not None:
        require_writable(out, (".toml",))

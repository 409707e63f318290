"""A study file as its author wrote it, so that a saved copy can stay close to it."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxqueue.files.keys import Table, build_kind
from jaxqueue.files.parts import DISTRIBUTIONS
from jaxqueue.model.description import describe
from jaxqueue.model.jobs import PhaseType
from jaxqueue.model.model import Model

# A file may leave arrival_rate out, and take it from one of the others.
_RATE_SOURCES = ("arrival_rate", "jobs", "arrivals")


@dataclass(frozen=True, eq=False)
class Original:
    """A file's content, the folder that its paths start from, and the model that it gave."""

    content: Table
    folder: Path
    model: Model

    def describe(self, model: Model, folder: Path) -> Table:
        """The tables of another model, for a file in `folder`. What is unchanged stays as it is."""
        old, new = describe(self.model), describe(model)
        tables = _kept(new, old, self.content)
        tables["costs"] = _kept(new["costs"], old["costs"], self.content["costs"])
        if new["jobs"] != old["jobs"]:
            tables["jobs"] = _with_new_moments(self.content["jobs"], model.jobs) or new["jobs"]
            # The arrivals may have been fitted to the trace that the jobs no longer name.
            if "arrivals" in tables and "path" not in tables["arrivals"]:
                fitted = tables["arrivals"]["kind"].lower() == "trace"
                tables["arrivals"] = new["arrivals"] if fitted else tables["arrivals"]
        same_source = all(new.get(name) == old.get(name) for name in _RATE_SOURCES)
        if same_source and "arrival_rate" not in self.content:
            del tables["arrival_rate"]
        return self._moved(tables, folder)

    def _moved(self, table: Table, folder: Path) -> Table:
        moved = dict(table)
        for key, value in table.items():
            if key == "path":
                moved[key] = self._path_from(folder, value)
            elif isinstance(value, dict) and key != "where":
                moved[key] = self._moved(value, folder)
        return moved

    def _path_from(self, folder: Path, written: str) -> str:
        if folder == self.folder or os.path.isabs(os.path.expanduser(written)):
            return written
        # Links are followed first, since `..` from a linked folder leads somewhere else.
        file = self.folder / written
        file = file.parent.resolve() / file.name
        try:
            relative = Path(os.path.relpath(file, folder)).as_posix()
        except ValueError:  # Another drive.
            return file.as_posix()
        return f"./{relative}" if relative.startswith("~") else relative


def _kept(new: Table, old: Table, written: Table) -> Table:
    return {
        key: written[key] if key in written and value == old.get(key) else value
        for key, value in new.items()
    }


def _with_new_moments(written: Table, jobs: PhaseType) -> Table | None:
    """The table with its `mean` and `scv` set to those of the jobs, if that gives these jobs."""
    if "mean" not in written:
        return None
    moments: dict[str, Any] = {"mean": jobs.mean, "scv": max(jobs.scv, 1 / len(jobs.initial))}
    table = written | {n: float(f"{v:.14g}") for n, v in moments.items() if n in written}
    found = build_kind(DISTRIBUTIONS, table, "jobs")
    pairs = ((found.initial, jobs.initial), (found.generator, jobs.generator))
    same = all(a.shape == b.shape and np.allclose(a, b, rtol=1e-12, atol=0) for a, b in pairs)
    return table if same else None

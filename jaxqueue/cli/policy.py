"""How the commands that find a policy show it and save it."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from jaxqueue.cli.options import given
from jaxqueue.cli.output import note
from jaxqueue.files.study import Study, save_study
from jaxqueue.model.metrics import Metrics, Status
from jaxqueue.model.model import Model

_MOST_ROWS = 40


def content(model: Model) -> dict[str, Any]:
    steps = model.speed.steps()
    curve = {"wake_threshold": model.wake_threshold, "edges": steps.edges, "speeds": steps.speeds}
    return curve | given(wake_timer=model.wake_timer, sleep_delay=model.sleep_delay)


def rows(model: Model) -> list[tuple]:
    steps = model.speed.steps()
    starts, count = np.append(0.0, steps.edges), len(steps.speeds)
    shown = range(count) if count <= _MOST_ROWS else np.linspace(0, count - 1, 12).astype(int)
    rows: list[tuple] = [("above backlog", "speed"), *((starts[k], steps.speeds[k]) for k in shown)]
    if len(shown) < count:
        rows.append((f"({len(shown)} of {count:,} steps; --out saves them all)",))
    level = model.wake_threshold
    timer = "" if model.wake_timer is None else f", or {model.wake_timer:.7g} after the first job"
    wake = f"when the backlog passes {level:.7g}{timer}" if level else "at the first job"
    if model.sleep_delay == np.inf:
        return [*rows, ("Never sleep.",)]
    if level == np.inf:
        wake = timer.removeprefix(", or ")
    return [*rows, (f"Wake {wake}.",)]


def comparison_rows(start: Metrics, result: Metrics, also: Collection = ()) -> list[tuple]:
    wanted = ("cost", "mean_workload", "mean_power", "status", *also)
    shown = [name for name in Metrics._fields if name in wanted]
    return [(name, getattr(start, name), getattr(result, name)) for name in shown]


def saving(before: float, after: float) -> float | None:
    """The share of `before` that is saved, if it has one."""
    return 1 - after / before if 0 < before < np.inf else None


def saving_sentence(start: Metrics, result: Metrics) -> str:
    if (saved := saving(start.cost, result.cost)) is None:
        return f"No saving can be given: the start is {Status(start.status).name.lower()} or free."
    return f"Saving: {saved:.3%} of the start's cost."


def save(model: Model, path: Path | None, like: Study | None = None) -> None:
    if path is not None:
        save_study(model, path, like=like)
        note(f"Wrote {path}.")

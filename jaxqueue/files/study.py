"""Study files: a model, a grid to sweep, and bounds and a goal to tune by, in TOML."""

import functools
import reprlib
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from jaxqueue.errors import ModelError
from jaxqueue.files.atomic import whole_file
from jaxqueue.files.keys import Table, build, with_keys
from jaxqueue.files.original import Original
from jaxqueue.files.parts import CURVES, PartReader
from jaxqueue.files.questions import Bounds, Range, read_axes, read_bounds, read_goal, read_replay
from jaxqueue.files.toml import compact_toml, read_toml
from jaxqueue.model.costs import Costs
from jaxqueue.model.description import describe
from jaxqueue.model.limits import Limit
from jaxqueue.model.model import OPTIONAL_NUMBERS, Model, checked, parameters
from jaxqueue.model.value import whole_number
from jaxqueue.numerics.precision import float64_on_host
from jaxqueue.tables.text import PathLike

FORMAT_VERSION = 1
# What an operator deploys comes first, and the long matrices of fits come last.
_FIRST = ("wake_threshold", "wake_timer", "sleep_delay", "speed", "replay", "costs")


@dataclass(frozen=True, eq=False)
class Study:
    """A study file's content.

    Attributes:
        bounds: the table `[tune]`, for `tune`.
        objective: the metric to minimise, from the table `[goal]`. None is the cost.
        limits: the most that each metric may be, or a pair (least, most), from the table `[goal]`.
        replay: the table `[replay]`, on how to run a trace through the model.
        notes: sentences on how any trace or power table that it names was read.
        sources: those files.
    """

    model: Model
    bounds: Bounds
    objective: str | None
    limits: dict[str, Limit]
    replay: dict[str, Any]
    notes: tuple[str, ...]
    sources: tuple[Path, ...]
    _axes: dict[str, Range | np.ndarray] = field(repr=False)
    _original: Original = field(repr=False)

    @property
    def grid(self) -> dict[str, np.ndarray]:
        """`[sweep]`, for `sweep`; or with an axis of limits, for `search` or `tune_grid`."""
        from jaxqueue.batch.plan import require_size

        require_size({name: len(axis) for name, axis in self._axes.items()})
        return {
            n: axis.values() if isinstance(axis, Range) else axis for n, axis in self._axes.items()
        }


def load_study(path: PathLike) -> Study:
    """Read a study file. Paths within it are taken from its own folder."""
    content = read_toml(path)
    if not content:
        raise ModelError(f"{path} is empty. `jaxqueue init` writes a study file to start from.")
    try:
        version = whole_number("format_version", content.get("format_version", FORMAT_VERSION), 1)
        if version > FORMAT_VERSION:
            raise ModelError(f"It has the newer format {version:g}. Upgrade jaxqueue.")
        return build(functools.partial(_study, content, Path(path).expanduser().parent), content)
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None


def save_study(
    model: Model, path: PathLike, *, like: Study | None = None, replay: Table | None = None
) -> None:
    """Write a model as a study file, with every digit.

    A user's own curve is saved as its steps, with a warning.

    Args:
        like: a study whose grid, bounds and goal are saved too. The parts of its model that are
            unchanged are saved as they were written, such as jobs that are fitted to a trace.
        replay: the table `[replay]`, in place of that of `like`.
    """
    if not isinstance(like, Study | None):
        raise ModelError(f"like must be a study from load_study, but is {reprlib.repr(like)}.")
    model = _with_known_curve(checked(model))
    with whole_file(path) as draft:
        if like is None:
            content = describe(model)
        else:
            content = like._original.describe(model, draft.parent) | _questions(like, model)
        if model.costs.table is not None and model.costs.exponent == Costs.exponent:
            del content["costs"]["exponent"]
        if settings := _replay_table(like, replay, content["jobs"]):
            content["replay"] = settings
        first = {name: content[name] for name in _FIRST if name in content}
        text = compact_toml({"format_version": FORMAT_VERSION, **first, **content})
        draft.write_text(text, encoding="utf-8")


@with_keys(OPTIONAL_NUMBERS)
def _study(
    content: Table,
    folder: Path,
    jobs: Any,
    speed: Any,
    wake_threshold: Any,
    costs: Any,
    arrival_rate: Any = None,
    arrivals: Any = None,
    sweep: Any = None,
    tune: Any = None,
    goal: Any = None,
    replay: Any = None,
    format_version: Any = None,
    **optional: Any,
) -> Study:
    """The arguments after the first two are the file's keys."""
    read = PartReader(folder)
    objective, limits = build(read_goal, {} if goal is None else goal, "goal")
    settings = build(read_replay, {} if replay is None else replay, "replay")
    parts: dict[str, Any] = {
        "speed": read.speed(speed),
        "costs": read.costs(costs),
        "wake_time": read.wake_time(optional.get("wake_time")),
        "jobs": read.jobs(jobs),
        "arrivals": None if arrivals is None else read.arrivals(arrivals, jobs),
    }
    if arrival_rate is None:
        arrival_rate = read.trace_rate if arrivals is None else parts["arrivals"].rate
    if arrival_rate is None:
        raise ModelError("The key arrival_rate is missing. Add it above the first table.")
    model = Model(arrival_rate, wake_threshold=wake_threshold, **optional | parts)
    axes, bounds = read_axes(model, sweep), read_bounds(model, tune)
    settings = _unit_of(jobs) | settings
    notes, sources = tuple(read.notes), tuple(read.sources)
    original = Original(content, folder.resolve(), model)
    return Study(model, bounds, objective, limits, settings, notes, sources, axes, original)


def _unit_of(jobs: Table) -> dict[str, float]:
    """Jobs that are fitted to a trace give the unit of any trace that is replayed."""
    return {"work_per_unit": float(jobs["work_per_unit"])} if "work_per_unit" in jobs else {}


def _replay_table(like: Study | None, given: Table | None, jobs: Table) -> Table:
    """The settings, less what the saved jobs say already."""
    inherited = like.replay if like else {}
    settings = inherited if given is None else build(read_replay, given, "replay")
    return {name: value for name, value in settings.items() if _unit_of(jobs).get(name) != value}


def _with_known_curve(model: Model) -> Model:

    if type(model.speed) in CURVES.values():
        return model
    with float64_on_host():
        steps = model.speed.steps()
        saved = model.replace(speed=steps)
    warnings.warn(
        f"A study file cannot hold the code of {type(model.speed).__name__}, so the curve is "
        f"saved as its {len(steps.speeds):,} steps, without its own parameters.",
        stacklevel=3,
    )
    return saved


def _questions(study: Study, model: Model) -> Table:
    """The study's `[sweep]`, `[tune]` and `[goal]`, less the parameters that the model lacks."""
    old, new = parameters(study.model), parameters(model)
    gone = old.keys() - new.keys()
    if model.costs.table is not None:
        gone |= {"active", "exponent"}
    resized = {name for name in old.keys() & new if np.shape(old[name]) != np.shape(new[name])}
    sweep = study._original.content.get("sweep", {})
    goal = {"objective": study.objective, "limits": study.limits}
    tables = {
        "sweep": {name: axis for name, axis in sweep.items() if name not in gone | resized},
        "tune": {
            name: describe(ends)
            for name, ends in study.bounds.items()
            if name not in gone and (name not in resized or np.ndim(ends) == 1)
        },
        "goal": {key: describe(value) for key, value in goal.items() if value},
    }
    return {name: table for name, table in tables.items() if table}

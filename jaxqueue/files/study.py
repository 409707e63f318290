"""Study files: a model, a grid to sweep and bounds to tune within, in TOML.

A table's keys are the arguments of the function that builds it, so the format has no second
definition to keep in step.
"""

import inspect
import math
import re
import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxqueue.errors import ModelError, unknown_name
from jaxqueue.files.atomic import whole_file
from jaxqueue.model.costs import Costs, PowerTable
from jaxqueue.model.curves import PowerLaw, Steps
from jaxqueue.model.description import describe
from jaxqueue.model.jobs import PhaseType
from jaxqueue.model.model import Model, checked, parameters, refuse_beside_table
from jaxqueue.model.value import enforce, finite, interval, numbers, positive, whole_number
from jaxqueue.tables.text import PathLike, read_text

FORMAT_VERSION = 1
_CONSTRUCTORS = ("exponential", "erlang", "hyperexponential", "coxian", "from_moments", "fit")
_JOBS = {"phase_type": PhaseType} | {name: getattr(PhaseType, name) for name in _CONSTRUCTORS}
_CURVES = {"power_law": PowerLaw, "steps": Steps}


@dataclass(frozen=True)
class _Range:
    start: float
    stop: float
    num: int
    scale: str = "linear"

    def __post_init__(self) -> None:
        if self.scale not in ("linear", "log"):
            raise unknown_name("scale", self.scale, ("linear", "log"))
        rule = positive if self.scale == "log" else finite
        enforce(*(rule(name, numbers(name, getattr(self, name))) for name in ("start", "stop")))
        whole_number("num", self.num, 1, 10**18)

    def __len__(self) -> int:
        return int(self.num)

    def values(self) -> np.ndarray:
        spaced = np.geomspace if self.scale == "log" else np.linspace
        return spaced(float(self.start), float(self.stop), len(self))


@dataclass(frozen=True, eq=False)
class Study:
    """A study file's content.

    Attributes:
        bounds: the table `[tune]`, for `tune`.
        notes: sentences on how any trace or power table that it names was read.
        sources: those files.
    """

    model: Model
    bounds: dict[str, tuple[float, float]]
    notes: tuple[str, ...]
    sources: tuple[Path, ...]
    _axes: dict[str, _Range | list]

    @property
    def grid(self) -> dict[str, np.ndarray]:
        """The table `[sweep]`, for `sweep`."""
        from jaxqueue.batch.plan import require_size

        require_size({name: len(axis) for name, axis in self._axes.items()})
        return {
            name: axis.values() if isinstance(axis, _Range) else numbers(name, axis, None)
            for name, axis in self._axes.items()
        }


def load_study(path: PathLike) -> Study:
    """Read a study file. Paths within it are taken from its own folder."""
    # Text copied from a web page has no-break spaces, which TOML does not count as blanks.
    text = re.sub(r'("[^"\n]*"|\'[^\'\n]*\')|\xa0', lambda found: found[1] or " ", read_text(path))
    if not text.strip():
        raise ModelError(f"{path} is empty. examples/paper.toml shows what a study file holds.")
    try:
        return _build(_Reader(Path(path).expanduser().parent).study, tomllib.loads(text))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = " Use straight quotation marks." if set(text) & set("“”„‘’") else ""
        raise ModelError(f"{path} is not valid TOML: {error}.{hint}") from None
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None


def save_study(model: Model, path: PathLike) -> None:
    """Write a model as a study file, with every digit. A user's own curve is saved as its steps."""
    import jax
    import tomli_w

    model = checked(model)
    if type(model.speed) not in _CURVES.values():
        with jax.enable_x64(True):
            model = model.replace(speed=model.speed.steps())
    content = {"format_version": FORMAT_VERSION, **describe(model)}
    if model.costs.table is not None and model.costs.exponent == Costs.exponent:
        del content["costs"]["exponent"]
    with whole_file(path) as draft:
        draft.write_text(tomli_w.dumps(content), encoding="utf-8")


class _Reader:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.notes: list[str] = []
        self.sources: list[Path] = []
        self.trace_rate: float | None = None

    def study(
        self,
        jobs: Any,
        speed: Any,
        wake_threshold: Any,
        costs: Any,
        arrival_rate: Any = None,
        sweep: Any = None,
        tune: Any = None,
        format_version: Any = FORMAT_VERSION,
    ) -> Study:
        if whole_number("format_version", format_version, 1) > FORMAT_VERSION:
            raise ModelError(f"It has the newer format {format_version}. Upgrade jaxqueue.")
        speed, costs = _of_kind(_CURVES, speed, "speed"), self.costs(_table(costs, "costs"))
        jobs = _of_kind(_JOBS | {"trace": self.trace}, jobs, "jobs")
        arrival_rate = self.trace_rate if arrival_rate is None else arrival_rate
        if arrival_rate is None:
            raise ModelError("The key arrival_rate is missing. Add it above the first table.")
        model = Model(arrival_rate, jobs, speed, wake_threshold, costs)
        axes = {name: _axis(name, v) for name, v in _by_parameter(model, sweep, "sweep").items()}
        bounds = {
            name: interval(f"[tune] {name}", pair)
            for name, pair in _by_parameter(model, tune, "tune").items()
        }
        return Study(model, bounds, tuple(self.notes), tuple(self.sources), axes)

    def costs(self, table: dict[str, Any]) -> Costs:
        if isinstance(active := table.get("active"), dict):
            maker = self.power_file if "path" in active else PowerTable
            table = table | {"active": _build(maker, active, "costs.active")}
        return _build(Costs, table, "costs")

    def power_file(
        self, path: str, speed_column: Any = None, power_column: Any = None, decimal: Any = None
    ) -> PowerTable:
        from jaxqueue.tables.power import read_power_table

        found = read_power_table(
            self.beside(path), speed_column=speed_column, power_column=power_column, decimal=decimal
        )
        self.notes += found.notes
        return found.table

    def trace(
        self,
        path: str,
        phases: Any = None,
        work_per_unit: Any = 1.0,
        size_column: Any = None,
        time_column: Any = None,
        time_unit: Any = None,
        day_first: Any = None,
        decimal: Any = None,
    ) -> PhaseType:
        from jaxqueue.tables.trace import read_trace

        enforce(positive("work_per_unit", numbers("work_per_unit", work_per_unit)))
        if not isinstance(day_first, bool | None):
            raise ModelError(f"day_first must be true or false, but is {day_first!r}.")
        trace = read_trace(
            self.beside(path),
            size_column=size_column,
            time_column=time_column,
            time_unit=None if time_unit is None else str(time_unit),
            day_first=day_first,
            decimal=decimal,
        )
        self.notes += trace.notes
        self.trace_rate = trace.arrival_rate
        return PhaseType.fit(trace.sizes * work_per_unit, phases)

    def beside(self, path: Any) -> Path:
        if not isinstance(path, str) or "\0" in path:
            raise ModelError(f"path must be a file's name in quotation marks, but is {path!r}.")
        self.sources.append(self.folder / Path(path).expanduser())
        return self.sources[-1]


def _build(maker: Callable[..., Any], table: dict[str, Any], where: str = "") -> Any:
    """`maker(**table)`, with errors in the study file's terms."""
    arguments = inspect.signature(maker).parameters
    try:
        for key, value in table.items():
            if key in ("arrival_rate", "wake_threshold") and key not in arguments:
                raise ModelError(f"{key} belongs at the top of the file, above the first table.")
            if key not in arguments:
                raise unknown_name("key", key, arguments)
            _refuse_booleans(key, value)
        for name, argument in arguments.items():
            if argument.default is argument.empty and name not in table:
                raise ModelError(f"{name} is missing. Add it; a plain key goes above any table.")
        return maker(**table)
    except ModelError as error:
        raise ModelError(f"In [{where}]: {error}" if where else str(error)) from None


def _refuse_booleans(key: str, value: Any) -> None:
    """NumPy would take a true among numbers for a one."""
    for item in value if isinstance(value, list) else ():
        if isinstance(item, bool):
            raise ModelError(f"{key} must hold numbers, but holds {str(item).lower()}.")
        _refuse_booleans(key, item)


def _table(value: Any, name: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ModelError(f"{name} must be a table, under a line [{name}], but is {value!r}.")
    return value


def _of_kind(kinds: dict[str, Any], value: Any, where: str) -> Any:
    table = dict(_table(value, where))
    if "kind" not in table:
        raise ModelError(f"[{where}] needs a kind, one of: {', '.join(kinds)}.")
    if (kind := str(table.pop("kind")).lower()) not in kinds:
        raise unknown_name(f"kind of {where}", kind, kinds)
    return _build(kinds[kind], table, where)


def _by_parameter(model: Model, value: Any, where: str) -> dict[str, Any]:
    table, known = _table({} if value is None else value, where), [*parameters(model), "job_mean"]
    for name in table:
        if name not in known:
            raise unknown_name(f"parameter in [{where}]", name, known)
    refuse_beside_table(model, table)
    return table


def _axis(name: str, value: Any) -> _Range | list:
    if isinstance(value, dict):
        return _build(_Range, value, f"sweep.{name}")
    if not isinstance(value, list) or not value:
        raise ModelError(
            f"[sweep] {name} must be a list of values, or {{ start = 0, stop = 1, num = 11 }}, "
            f"but is {value!r}."
        )
    _refuse_booleans(name, value)
    if len({len(item) for item in value if isinstance(item, list)}) > 1:
        raise ModelError(f"[sweep] {name} must hold lists of one length.")
    if any(isinstance(item, float) and math.isnan(item) for item in value):
        raise ModelError(f"[sweep] {name} must hold numbers, but holds nan.")
    return value

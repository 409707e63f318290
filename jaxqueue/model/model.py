"""The whole queue, and its parameters by flat name."""

import copy
import dataclasses
import inspect
import reprlib
from collections.abc import Iterable, Iterator
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import jax
import numpy as np

from jaxqueue.errors import ModelError, unknown_name
from jaxqueue.model.arrivals import MarkovArrivals
from jaxqueue.model.costs import Costs
from jaxqueue.model.curves import Curve, PowerLaw, Steps
from jaxqueue.model.jobs import PhaseType
from jaxqueue.model.value import (
    Rule,
    Value,
    enforce,
    finite,
    is_settled,
    non_negative,
    numbers,
    optional_fields,
    positive,
)
from jaxqueue.numerics.precision import float64_on_host, is_traced, refuse_narrow_trace

PARTS = ("jobs", "speed", "costs", "arrivals")
# Flat names that set the jobs, and are not fields.
_JOB_MOMENTS = ("job_mean", "job_scv")
_LEAF = object()


@dataclass(frozen=True, repr=False, eq=False)
class Model(Value):
    """A queue whose speed follows its workload, and which sleeps when empty.

    Without the last four arguments, it is the paper's M/PH/1 queue.

    Args:
        arrival_rate: λ, jobs for each unit of time.
        jobs: the job sizes, in units of work.
        speed: work for each unit of time: `Steps`, `PowerLaw`, or any pytree dataclass with a
            method `steps() -> Steps`.
        wake_threshold: the paper's d_K. The server wakes when the workload passes it. With a
            `wake_timer` it may be `inf`, and then only the timer wakes it.
        costs: what backlog, power and waking cost.
        arrivals: the pattern of arrivals, if not Poisson. Its clock is rescaled so that the mean
            rate is `arrival_rate`.
        wake_time: from passing the threshold to starting work. A number is a fixed time, and a
            `PhaseType` a random one. Jobs keep arriving, and the server draws `costs.waking`.
        sleep_delay: how long an empty server stays awake, drawing `costs.standby`. A job that
            arrives in that time starts at once, whatever the threshold, and pays no switching.
            With `inf` it never sleeps.
        wake_timer: a sleeping server starts to wake at the latest this long after the first job
            came, whatever the threshold.
    """

    arrival_rate: float
    jobs: PhaseType
    speed: Curve
    wake_threshold: float
    costs: Costs
    _: KW_ONLY
    arrivals: MarkovArrivals | None = None
    wake_time: float | PhaseType | None = None
    sleep_delay: float | None = None
    wake_timer: float | None = field(default=None, metadata={"left_out": np.inf})

    def __post_init__(self) -> None:
        for name, kind in (("jobs", PhaseType), ("costs", Costs)):
            if not isinstance(part := getattr(self, name), kind):
                raise ModelError(f"{name} must be a {kind.__name__}, but is {part!r}.")
        if not isinstance(self.arrivals, MarkovArrivals | None):
            found = reprlib.repr(self.arrivals)
            raise ModelError(f"arrivals must be a MarkovArrivals or None, but is {found}.")
        refuse_narrow_trace(vars(self))
        _check_curve(self.speed)
        with float64_on_host():
            own = {n: numbers(n, getattr(self, n)) for n in ("arrival_rate", *self._amounts())}
            self._settle(self._rules(skip_settled=True), **own)

    @property
    def is_paper(self) -> bool:
        """Whether it has none of the `EXTENSIONS`, not even as zero."""
        return all(getattr(self, name) is None for name in EXTENSIONS)

    def rules(self) -> Iterator[Rule]:
        return self._rules(skip_settled=False)

    def _rules(self, skip_settled: bool) -> Iterator[Rule]:
        yield positive("arrival_rate", self.arrival_rate)
        yield from map(self._amount_rule, self._amounts())
        if self.sleep_delay is not None and self.costs.standby is None:
            allowed = "zero unless costs has standby, the power while awake and empty"
            yield Rule("sleep_delay", self.sleep_delay, self.sleep_delay == 0, allowed)
        for part in (self.jobs, self.costs, self.arrivals, self.wake_time, self.speed):
            if isinstance(part, Value) and not (skip_settled and is_settled(part)):
                yield from part.rules()
        steps = self.speed.steps()
        if not isinstance(steps, Steps):
            raise ModelError(f"speed.steps() must return Steps, but returned {steps!r}.")
        if type(self.speed) not in (PowerLaw, Steps) and not (skip_settled and is_settled(steps)):
            yield from steps.rules()
        if self.costs.table is not None:
            yield self.costs.table.covers(steps.speeds)

    def _amount_rule(self, name: str) -> Rule:
        value = getattr(self, name)
        if name == "sleep_delay":
            return Rule(
                name, value, value >= 0, "zero or more, or inf for a server that never sleeps"
            )
        if name != "wake_threshold":
            return non_negative(name, value)
        if self.wake_timer is not None:
            return Rule(name, value, value >= 0, "zero or more, or inf to wake by the timer alone")
        allowed = (
            "zero or more, and finite (with no wake_timer, nothing else would wake the server)"
        )
        return non_negative(name, value)._replace(allowed=allowed)

    def _amounts(self) -> Iterator[str]:
        """The fields that hold one number, which may be zero."""
        yield "wake_threshold"
        for name in OPTIONAL_NUMBERS:
            value = getattr(self, name)
            if value is not None and not (name == "wake_time" and isinstance(value, PhaseType)):
                yield name

    def replace(self, **changes: Any) -> "Model":
        """A copy with parameters set by flat name (`alpha=2.0`) or whole parts (`speed=...`).

        Values may be traced. `job_mean` rescales the jobs and keeps their shape. `job_scv` keeps
        their mean and takes the shape from `PhaseType.from_moments`, so it cannot be traced.
        """
        fields = vars(self) | {name: changes.pop(name) for name in PARTS if name in changes}
        owners = _owners(fields)
        by_owner: dict[str, dict[str, Any]] = {}
        for name, value in changes.items():
            if name not in owners:
                raise unknown_name("parameter", name, [*owners, *PARTS])
            by_owner.setdefault(owners[name], {})[name.rpartition(".")[2]] = value
        own = by_owner.pop("model", {})
        if "job_scv" in own and "jobs" in by_owner:
            raise ModelError("job_scv sets initial and generator. Give it or them, not both.")
        for part, new in by_owner.items():
            fields[part] = with_fields(fields[part], new)
        moments = {name: numbers(name, own.pop(name)) for name in _JOB_MOMENTS if name in own}
        if moments:
            fields["jobs"] = _with_moments(fields["jobs"], **moments)
        return Model(**fields | own)


# The fields that take a model beyond the paper's.
EXTENSIONS = optional_fields(Model)
# Those that are numbers, each with the value that is the same as leaving it out. Study files,
# sweeps, tuning and the commands take whatever is here.
OPTIONAL_NUMBERS: dict[str, float] = {
    name: Model.__dataclass_fields__[name].metadata.get("left_out", 0.0)
    for name in EXTENSIONS
    if name not in PARTS
}


def checked(model: Model) -> Model:
    """The model, checked: `jax.tree.map` and optimisers rebuild values without their checks."""
    if not isinstance(model, Model):
        raise ModelError(f"model must be a Model, but is {reprlib.repr(model)}.")
    parts = {name: part for name, part in vars(model).items() if isinstance(part, Value)}
    unchecked = [name for name, part in parts.items() if not is_settled(part)]
    # A user's own curve may have changed since the model was built.
    if (is_settled(model) and "speed" in parts and not unchecked) or is_traced(model):
        return model
    rebuilt: dict[str, Any] = {name: dataclasses.replace(parts[name]) for name in unchecked}
    return dataclasses.replace(model, **rebuilt)


def require_paper(model: Model, what: str, instead: str) -> None:
    """Raise if `what` would have to ignore a field. `instead` is a sentence on what to use."""
    if not model.is_paper:
        given = " or ".join(name for name in EXTENSIONS if getattr(model, name) is not None)
        raise ModelError(f"{what} does not handle a model with {given}. {instead}")


def parameter_names(model: Model) -> list[str]:
    """Every flat name that `replace` takes, among them those that the model leaves unset."""
    return list(_owners(vars(model)))


def flat_names(model: Model, part: str) -> dict[str, str]:
    """The flat name of each field of a part: its own, or `part.name` if that is taken."""
    owned = (name for name, owner in _owners(vars(model)).items() if owner == part)
    return {name.rpartition(".")[2]: name for name in owned}


def parameters(model: Model) -> dict[str, Any]:
    """The flat names of the fields that are set, with their values."""
    found = {}
    for name, owner in _owners(vars(model)).items():
        holder = model if owner == "model" else getattr(model, owner)
        value = getattr(holder, name.rpartition(".")[2], None)
        if value is not None or owner == "speed":
            found[name] = value
    return found


def is_static(model: Model, name: str) -> bool:
    """Whether a parameter sets the shapes of arrays, so that JAX cannot trace it."""
    owner, own = _owners(vars(model)).get(name), name.rpartition(".")[2]
    if owner != "speed":
        return own == "job_scv"
    return getattr(jax.tree.map(lambda _: _LEAF, model.speed), own) is not _LEAF


def refuse_beside_table(model: Model, names: Iterable[str]) -> None:
    """A number for `active` would silently replace a power table, and `exponent` does nothing."""
    for name in names:
        if name in ("active", "exponent") and model.costs.table is not None:
            raise ModelError(f"{name} cannot vary while the power is a table. Change the table.")


def _owners(fields: dict[str, Any]) -> dict[str, str]:
    """The part that holds each flat name. Where two share a name, the later is `part.name`.

    A user's curve cannot hide a name of the paper's model, and keeps any other for itself.
    """
    groups = (
        ("model", ["arrival_rate", "wake_threshold", "job_mean"]),
        ("jobs", field_names(PhaseType)),
        ("costs", [name for name in field_names(Costs) if name not in optional_fields(Costs)]),
        ("speed", field_names(fields["speed"])),
        ("model", ["job_scv", *OPTIONAL_NUMBERS]),
        ("costs", optional_fields(Costs)),
        ("arrivals", field_names(fields["arrivals"])),
    )
    owners: dict[str, str] = {}
    for part, names in groups:
        for name in names:
            owners[name if name not in owners else f"{part}.{name}"] = part
    return owners


def field_names(part: Any) -> list[str]:
    if dataclasses.is_dataclass(part):
        return [own.name for own in dataclasses.fields(part)]
    return list(getattr(part, "_fields", ()))


def with_fields(part: Any, fields: dict[str, Any]) -> Any:
    if not dataclasses.is_dataclass(part):
        return part._replace(**fields)
    if isinstance(part, Value) or _is_built_from_fields(type(part)):
        return dataclasses.replace(part, **fields)  # type: ignore[type-var]
    changed = copy.copy(part)
    for name, value in fields.items():
        object.__setattr__(changed, name, value)
    return changed


def _is_built_from_fields(kind: Any) -> bool:
    """An Equinox module often is not: its constructor takes sizes and a random key."""
    own = [own.name for own in dataclasses.fields(kind) if own.init]
    return {*own} <= inspect.signature(kind.__init__).parameters.keys()


def _with_moments(
    jobs: PhaseType, job_mean: float | None = None, job_scv: float | None = None
) -> PhaseType:
    if job_mean is None:
        job_mean = jobs.mean
    enforce(positive("job_mean", job_mean))
    if job_scv is None:
        return PhaseType(jobs.initial, jobs.generator * (jobs.mean / job_mean))
    enforce(positive("job_scv", job_scv))
    return PhaseType.from_moments(job_mean, job_scv)


def is_parameter(leaf: Any) -> bool:
    """Whether a leaf of a user's curve is meant as numbers, and not as a switch or as code."""
    return not (callable(leaf) or isinstance(leaf, bool | np.bool_))


def _check_curve(speed: Any) -> None:
    if not callable(getattr(speed, "steps", None)):
        raise ModelError(
            f"speed must be Steps, a PowerLaw or a curve with a steps() method, but is {speed!r}. "
            "For one speed r, use Steps([], [r])."
        )
    if jax.tree_util.all_leaves([speed]):
        raise ModelError(
            f"speed must be a pytree. Put @jax.tree_util.register_dataclass above the dataclass "
            f"{type(speed).__name__}."
        )
    if not isinstance(speed, Value):
        for path, leaf in jax.tree.leaves_with_path(speed):
            name = "speed" + jax.tree_util.keystr(path)
            if is_parameter(leaf):
                enforce(finite(name, numbers(name, leaf, None)))

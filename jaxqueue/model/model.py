"""The whole queue, and its parameters by flat name."""

import dataclasses
import reprlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxqueue.errors import ModelError, unknown_name
from jaxqueue.model.costs import Costs
from jaxqueue.model.curves import Curve, Steps
from jaxqueue.model.jobs import PhaseType
from jaxqueue.model.value import Rule, Value, enforce, finite, non_negative, numbers, positive
from jaxqueue.numerics.precision import Real, is_traced, refuse_narrow_trace

PARTS = ("jobs", "speed", "costs")
_LEAF = object()


@dataclass(frozen=True, repr=False, eq=False)
class Model(Value):
    """An M/PH/1 queue whose speed follows its workload, and which sleeps when empty.

    Args:
        arrival_rate: λ, jobs for each unit of time.
        jobs: the job sizes, in units of work.
        speed: work for each unit of time: `Steps`, `PowerLaw`, or any pytree dataclass with a
            method `steps() -> Steps`.
        wake_threshold: the paper's d_K. The server wakes when the workload passes it.
        costs: what backlog, power and waking cost.
    """

    arrival_rate: Real
    jobs: PhaseType
    speed: Curve
    wake_threshold: Real
    costs: Costs

    def __post_init__(self) -> None:
        for name, kind in (("jobs", PhaseType), ("costs", Costs)):
            if not isinstance(part := getattr(self, name), kind):
                raise ModelError(f"{name} must be a {kind.__name__}, but is {part!r}.")
        refuse_narrow_trace(vars(self))
        _check_curve(self.speed)
        with jax.enable_x64(True):
            self._settle(
                arrival_rate=numbers("arrival_rate", self.arrival_rate),
                wake_threshold=numbers("wake_threshold", self.wake_threshold),
            )

    def rules(self) -> Iterator[Rule]:
        yield positive("arrival_rate", self.arrival_rate)
        yield non_negative("wake_threshold", self.wake_threshold)
        yield from self.jobs.rules()
        yield from self.costs.rules()
        if isinstance(self.speed, Value):
            yield from self.speed.rules()
        steps = self.speed.steps()
        if not isinstance(steps, Steps):
            raise ModelError(f"speed.steps() must return Steps, but returned {steps!r}.")
        yield from steps.rules()
        if self.costs.table is not None:
            yield self.costs.table.covers(steps.speeds)

    def replace(self, **changes: Any) -> "Model":
        """A copy with parameters set by flat name (`alpha=2.0`) or whole parts (`speed=...`).

        Values may be traced. `job_mean` rescales the jobs and keeps their shape.
        """
        parts = {name: changes.pop(name, getattr(self, name)) for name in PARTS}
        owners = _owners(parts)
        for name in changes:
            if name not in owners:
                raise unknown_name("parameter", name, [*owners, *PARTS])
        for part, value in parts.items():
            if own := {name: new for name, new in changes.items() if owners[name] == part}:
                parts[part] = _with_fields(value, own)
        if "job_mean" in changes:
            parts["jobs"] = _rescaled(parts["jobs"], numbers("job_mean", changes["job_mean"]))
        rest = {n: changes.get(n, getattr(self, n)) for n in ("arrival_rate", "wake_threshold")}
        return Model(**parts, **rest)


def checked(model: Model) -> Model:
    """The model, checked again: `jax.tree.map` and optimisers rebuild values unchecked."""
    if not isinstance(model, Model):
        raise ModelError(f"model must be a Model, but is {reprlib.repr(model)}.")
    if is_traced(model):
        return model
    parts = {name: getattr(model, name) for name in PARTS}
    rebuilt = {n: dataclasses.replace(p) for n, p in parts.items() if isinstance(p, Value)}
    return dataclasses.replace(model, **rebuilt)  # type: ignore[arg-type]


def parameters(model: Model) -> dict[str, Any]:
    """Every flat name but `job_mean`, with its value."""
    parts = {name: getattr(model, name) for name in PARTS}
    owners = _owners(parts).items()
    return {
        name: getattr(parts.get(part, model), name.rpartition(".")[2])
        for name, part in owners
        if name != "job_mean"
    }


def is_static(model: Model, name: str) -> bool:
    """Whether a parameter is part of the curve's structure, which JAX cannot trace."""
    blank = jax.tree.map(lambda _: _LEAF, model.speed)
    on_curve = _owners({part: getattr(model, part) for part in PARTS}).get(name) == "speed"
    return on_curve and getattr(blank, name.rpartition(".")[2]) is not _LEAF


def refuse_beside_table(model: Model, names: Iterable[str]) -> None:
    """A number for `active` would silently replace a power table, and `exponent` does nothing."""
    for name in names:
        if name in ("active", "exponent") and model.costs.table is not None:
            raise ModelError(f"{name} cannot vary while the power is a table. Change the table.")


def _owners(parts: dict[str, Any]) -> dict[str, str]:
    """The part that holds each flat name. A user's curve cannot hide a built-in name."""
    owners = dict.fromkeys(("arrival_rate", "wake_threshold", "job_mean"), "model")
    for part in ("jobs", "costs", "speed"):
        for name in field_names(parts[part]):
            owners[name if name not in owners else f"{part}.{name}"] = part
    return owners


def field_names(part: Any) -> list[str]:
    if dataclasses.is_dataclass(part):
        return [field.name for field in dataclasses.fields(part)]
    return list(getattr(part, "_fields", ()))


def _with_fields(part: Any, changes: dict[str, Any]) -> Any:
    fields = {name.rpartition(".")[2]: value for name, value in changes.items()}
    if dataclasses.is_dataclass(part):
        return dataclasses.replace(part, **fields)  # type: ignore[type-var]
    return part._replace(**fields)


def _rescaled(jobs: PhaseType, mean: Real) -> PhaseType:
    enforce(positive("job_mean", mean))
    return PhaseType(jobs.initial, jobs.generator * (jobs.mean / mean))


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
            if not isinstance(leaf, bool | np.bool_):
                enforce(finite(name, numbers(name, leaf, None)))

"""Exact, fast and differentiable analysis of a server that scales its speed and sleeps."""

import importlib
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that `jaxqueue --help` does not wait for JAX.
_HOMES = {
    "Costs": "model.costs",
    "Metrics": "model.metrics",
    "Model": "model.model",
    "ModelError": "errors",
    "PhaseType": "model.jobs",
    "PowerLaw": "model.curves",
    "PowerTable": "model.costs",
    "Status": "model.metrics",
    "Steps": "model.curves",
    "active_period": "exact.active_period",
    "workload": "exact.workload",
    "simulate": "simulation.simulate",
    "replay": "simulation.replay",
    "tune": "policy.tune",
    "optimal_policy": "policy.optimal",
    "frontier": "policy.frontier",
    "recommend": "policy.recommend",
    "read_trace": "files.trace",
    "read_power_table": "files.power",
    "load_study": "files.study",
    "save_study": "files.study",
    "evaluate": "exact.evaluate",
    "sweep": "batch.sweep",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxqueue' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"jaxqueue.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

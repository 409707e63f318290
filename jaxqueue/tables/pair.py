"""A trace and a power table that are read with one set of options."""

from typing import Any

from jaxqueue.tables.power import PowerFile, power_from
from jaxqueue.tables.table import Conditions, Table
from jaxqueue.tables.text import PathLike
from jaxqueue.tables.trace import Trace, trace_from


def read_trace_and_power(
    trace: PathLike,
    power: PathLike,
    *,
    where: Conditions | None = None,
    decimal: str | None = None,
    speed_column: str | int | None = None,
    power_column: str | int | None = None,
    **trace_options: Any,
) -> tuple[Trace, PowerFile]:
    """Read both. A condition applies to each file that has a column of its name."""
    named = [str(name) for name in where or {} if not str(name).isdigit()]
    measured = Table(power, decimal, {k: v for k, v in (where or {}).items() if k in named}, named)
    jobs = Table(trace, decimal, where, optional=measured.conditions)
    return trace_from(jobs, **trace_options), power_from(measured, speed_column, power_column)

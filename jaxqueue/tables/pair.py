"""A trace and a power table that are read with one set of options."""

from typing import Any

from jaxqueue.tables.power import PowerFile, read_power_table
from jaxqueue.tables.table import Conditions, read_table, simplified
from jaxqueue.tables.text import PathLike
from jaxqueue.tables.trace import Trace, read_trace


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

    def named_in(path: PathLike) -> dict[Any, object]:
        table = read_table(path, decimal=decimal)
        names = {simplified(name) for name in table.names if name not in table.unnamed}
        return {k: v for k, v in (where or {}).items() if simplified(str(k)) in names}

    of_power = named_in(power) if where else {}
    of_trace = {k: v for k, v in (where or {}).items() if k not in of_power}
    of_trace |= named_in(trace) if of_power else {}
    return read_trace(trace, where=of_trace, decimal=decimal, **trace_options), read_power_table(
        power, speed_column=speed_column, power_column=power_column, where=of_power, decimal=decimal
    )

"""A request log as job sizes and arrival times."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from jaxqueue.errors import ModelError
from jaxqueue.tables.cells import SECONDS, is_number, quoted
from jaxqueue.tables.columns import load_joined, trace_columns
from jaxqueue.tables.numbers import read_numbers, unit_note
from jaxqueue.tables.table import Conditions, Table
from jaxqueue.tables.text import PathLike
from jaxqueue.tables.times import known_unit, read_times


@dataclass(frozen=True, eq=False)
class Trace:
    """Jobs in order of arrival. Each SCV is the population variance over the squared mean.

    Attributes:
        times: seconds since the first arrival, or None if the file has no times.
        left_out: how many rows were odd, or had a missing or negative size or time.
        notes: sentences for the user on what was chosen, assumed, left out and reordered.
    """

    sizes: np.ndarray = field(repr=False)
    times: np.ndarray | None = field(repr=False)
    size_column: str
    time_column: str | None
    left_out: int
    notes: tuple[str, ...]

    @property
    def count(self) -> int:
        return len(self.sizes)

    @cached_property
    def mean(self) -> float:
        return float(self.sizes.mean())

    @cached_property
    def scv(self) -> float:
        return _scv(self.sizes)

    @property
    def arrival_rate(self) -> float | None:
        """Arrivals a second: one over the mean gap."""
        return None if self.times is None else (self.count - 1) / float(self.times[-1])

    @cached_property
    def interarrival_scv(self) -> float | None:
        return None if self.times is None else _scv(np.diff(self.times))


def read_trace(
    path: PathLike,
    *,
    size_column: str | int | None = None,
    time_column: str | int | None = None,
    end_column: str | int | None = None,
    where: Conditions | None = None,
    time_unit: str | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
) -> Trace:
    """Read job sizes, and arrival times if there are any, from a table.

    Args:
        size_column: a name, or a number from 1. Needed when several columns could be the sizes.
        time_column: the same, for the arrival times.
        end_column: the same, for end times. A size is then the seconds from arrival to end.
        where: keeps the rows in which each of these columns has the given value.
        time_unit: of times that are numbers: "ns", "us", "ms", "s", "min", "h", "d" or "ticks".
        day_first: whether 01/02/2024 is in February.
        decimal: "." or ",", for a file in which 1.234 or 1,234 could be read both ways.
    """
    table = Table(path, decimal, where)
    return trace_from(table, size_column, time_column, end_column, time_unit, day_first)


@np.errstate(over="ignore", invalid="ignore")  # Infinite results are refused.
def trace_from(
    table: Table,
    size_column: str | int | None = None,
    time_column: str | int | None = None,
    end_column: str | int | None = None,
    time_unit: str | None = None,
    day_first: bool | None = None,
) -> Trace:
    unit, ends = known_unit(time_unit), end_column is not None
    size_name, time_name = trace_columns(table, size_column, time_column, end_column)
    timed = [] if time_name is None else [time_name, size_name] if ends else [time_name]
    spelled = load_joined(table, size_name, timed)
    times, notes = None, ["Found no arrival times; --time-column names them."]
    if time_name is not None:
        (times, *spans), reading = read_times(table, timed, unit, day_first)
        notes = [f"Times are from {spelled[time_name]}, read as {reading}."]
    if ends:
        sizes, origin = spans[0], f"the seconds from arrival to {spelled[size_name]}"
    else:
        # A unit meant for numeric times says nothing about 01:30 here, unless it is seconds.
        apart = time_name is not None and unit != SECONDS and table.holds(time_name, is_number)
        sizes, in_cells = read_numbers(table, size_name, pairs=None if apart else unit)
        origin = f"from {spelled[size_name]}{unit_note(table, size_name, in_cells)}"
    if np.isinf(sizes).any():
        place = table.place(np.isinf(sizes))
        raise ModelError(f"{table.path}, {place}: the size is infinite. Correct or remove the row.")

    kept, left_out = _usable(table, sizes, times)
    if not (sizes := sizes[kept]).any():
        cause = f"{table.path} has no usable row with a positive size in {quoted(size_name)}."
        raise ModelError(" ".join([cause, *left_out, "Check --size-column and --time-column."]))
    notes = [f"Sizes are {origin}.", *notes, *table.notes, *left_out]
    if zeros := np.count_nonzero(sizes == 0):
        notes.append(f"Kept {_rows(zeros)} of size zero, as arrivals that bring no work.")
    if times is not None:
        if not np.isfinite(times[kept]).all():
            raise ModelError(f"{table.path}: the times are too far apart. Check --time-column.")
        sizes, times = _in_order(sizes, times[kept], notes)
    for array in (sizes, times):
        if array is not None:
            array.setflags(write=False)
    lost = len(table) + len(np.setdiff1d(table.odd, table.lines)) if table.odd else len(table)
    time_name = None if times is None else time_name
    return Trace(sizes, times, size_name, time_name, lost - len(sizes), tuple(notes))


def _usable(
    table: Table, sizes: np.ndarray, times: np.ndarray | None
) -> tuple[np.ndarray, list[str]]:
    """Which rows to keep, and sentences on the others."""
    odd, notes = np.unique(np.array(table.odd, int)), []
    table.check(allowed=max(min((len(table) + len(odd)) // 10, 10), len(table) // 50))
    kept = ~np.isin(table.lines, odd)
    if len(odd):
        lines = ", ".join(f"{table.counts_in} {line}" for line in odd[:10])
        fault = table.fault.removeprefix(f"{table.path}, ")
        more = ", ..." if len(odd) > 10 else ""
        notes.append(f"Left out {_rows(len(odd))} that cannot be read ({lines}{more}). See {fault}")
    faults = {"a missing size": np.isnan(sizes), "a negative size": sizes < 0}
    if times is not None:
        faults["a missing or negative time"] = np.isnan(times)
    for why, rows in faults.items():
        if (rows := rows & kept).any():
            notes.append(
                f"Left out {_rows(rows.sum())} with {why} (the first is {table.place(rows)})."
            )
            kept &= ~rows
    return kept, notes


def _in_order(
    sizes: np.ndarray, times: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, np.ndarray | None]:
    if early := np.count_nonzero(np.diff(times) < 0):
        notes.append(f"Sorted by time: {_rows(early)} came before the row above.")
        order = np.argsort(times, kind="stable")
        sizes, times = sizes[order], times[order]
    times = times - times[0]
    if times[-1] == 0:
        notes.append("Every job has the same time, so the times are not used.")
        return sizes, None
    gaps = np.diff(times)
    notes.append(
        f"The {len(times):,} jobs span {_spelled(times[-1])}, which makes "
        f"{len(gaps) / float(times[-1]):.6g} arrivals a second."
    )
    if len(times) > 20 and gaps.max() > times[-1] / 2:
        notes.append(
            f"One gap of {gaps.max():,.6g} s is over half of the trace, and lowers the arrival "
            "rate. Check for a wrong time, or for two logs in one file."
        )
    if (ties := np.count_nonzero(gaps == 0)) > len(gaps) / 2:
        notes.append(
            f"The times are coarse: {_rows(ties)} have the same time as the row before, which "
            "makes arrivals look burstier than they were."
        )
    return sizes, times


def _spelled(seconds: float) -> str:
    longer = [(n, name) for n, name in ((86400, "days"), (3600, "hours")) if seconds >= 2 * n]
    return f"{seconds:,.6g} s" + "".join(f" ({seconds / n:,.1f} {name})" for n, name in longer[:1])


def _rows(count: int | np.integer) -> str:
    return "1 row" if count == 1 else f"{count:,} rows"


def _scv(values: np.ndarray) -> float:
    return float(np.var(values / values.mean()))

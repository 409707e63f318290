"""A request log as job sizes and arrival times."""

import re
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from jaxqueue.errors import ModelError
from jaxqueue.tables.cells import is_number, is_stamp, quoted, to_number
from jaxqueue.tables.dates import date_and_clock
from jaxqueue.tables.table import Conditions, Table, listed, read_table
from jaxqueue.tables.text import PathLike
from jaxqueue.tables.times import epoch_unit, names_gaps, read_seconds, words

_ARRIVAL = re.compile(
    r"\b(time ?stamps?|ts|epoch|date|datetime|arriv\w+|submit\w*|start|created|received at)\b"
    r"|^(t|times?|unix ?time|(request|event) time(?= utc))( (in )?(\w?s|\w*sec\w*|min\w*|h\w*))?$"
)
_LABEL = re.compile(r"\b(id|index|idx|no|nr|row|seq|status|code|port)$|^(unnamed|index level) \d")
_SIZE = re.compile(r"(job )?(sizes?|work)")


@dataclass(frozen=True, eq=False)
class Trace:
    """Jobs in order of arrival. Each SCV is the population variance over the squared mean.

    Attributes:
        times: seconds since the first arrival, or None if the file has no times.
        left_out: how many rows had a missing or negative size or time.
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
    table = read_table(path, decimal=decimal).matching(where)
    if end_column is not None and size_column is not None:
        raise ModelError("--size-column and --end-column both give the sizes. Keep one.")
    size_column = size_column if end_column is None else end_column
    size_name = None if size_column is None else table.find(size_column)
    time_name = _time_column(table, size_name) if time_column is None else table.find(time_column)
    size_name = size_name or _size_column(table, time_name)
    if size_name == time_name:
        raise ModelError(
            f"{table.path}: --size-column and --time-column are both {quoted(size_name)}. "
            f"Its columns are {listed(table.names)}."
        )

    sizes, times = table.numbers(size_name), None
    if end_column is not None:
        if time_name is None:
            raise ModelError("--end-column needs arrival times. Name them with --time-column.")
        starts = table.numbers(time_name)
        scale = np.nanmax(read_seconds(table, time_name, time_unit, day_first)[0])
        sizes = (sizes - starts) * scale / (np.nanmax(starts) - np.nanmin(starts))
    if np.isinf(sizes).any():
        row = int(np.argmax(np.isinf(sizes)))
        raise ModelError(
            f"{table.where(row)}: the size is infinite. Correct it, or remove the row."
        )
    notes = [f"Sizes are from {quoted(size_name)}."]
    faults = {"a missing size": np.isnan(sizes), "a negative size": sizes < 0}
    if time_name is None:
        notes.append("Found no arrival times; --time-column names them.")
    else:
        times, note = read_seconds(table, time_name, time_unit, day_first)
        notes.append(note)
        faults["a missing or negative time"] = np.isnan(times) & (sizes >= 0)
    left_out = [_left_out(table, rows, why) for why, rows in faults.items() if rows.any()]
    kept = ~np.logical_or.reduce(list(faults.values()))
    sizes = sizes[kept]
    if not sizes.any():
        advice = "Check --size-column and --time-column."
        cause = f"{table.path} has no usable row with a positive size in {quoted(size_name)}."
        raise ModelError(" ".join([cause, *left_out, advice]))
    notes += table.notes + left_out
    if zeros := np.count_nonzero(sizes == 0):
        notes.append(f"Kept {_rows(zeros)} of size zero, as arrivals that bring no work.")
    if times is not None:
        sizes, times = _in_order(sizes, times[kept], notes)
    for array in (sizes, times):
        if array is not None:
            array.setflags(write=False)
    time_name = None if times is None else time_name
    return Trace(sizes, times, size_name, time_name, len(table) - len(sizes), tuple(notes))


def _time_column(table: Table, size_name: str | None) -> str | None:
    others = [name for name in table.names if name != size_name]
    numeric = [name for name in others if table.holds(name, is_number)]
    stamps = [name for name in others if table.holds(name, is_stamp)]
    if pair := date_and_clock(table):
        stamps = [name for name in stamps if name != pair[0]]
    if size_name is None and len(numeric) == 1 and not _is_epoch(table, numeric[0]):
        numeric = []  # The only numbers are the sizes, even if they are called "time".
    named = [name for name in others if _ARRIVAL.search(words(name)) and not names_gaps(name)]
    found = (
        [name for name in others if name in stamps or (name in named and name in numeric)]
        or [name for name in numeric if _is_epoch(table, name) and not _LABEL.search(words(name))]
        or [name for name in numeric if names_gaps(name)]
        # Times in an unknown spelling get an error, and are not passed over.
        or [name for name in named if table.holds(name, re.compile(r"\d:\d").search)]
    )
    if len(found) > 1:
        raise ModelError(
            f"{table.path}: the arrival times could be any of {listed(found)}. "
            "Choose one with --time-column."
        )
    return found[0] if found else None


def _is_epoch(table: Table, name: str) -> bool:
    values = [number for cell in table.sample(name) if (number := to_number(cell, "."))]
    low, high = min(values, default=0), max(values, default=0)
    return bool(epoch_unit(low, high)) and high < 1.01 * low


def _size_column(table: Table, time_name: str | None) -> str:
    numeric = [name for name in table.names if name != time_name and table.holds(name, is_number)]
    named = [name for name in table.names if _SIZE.fullmatch(words(name))]
    # Beside named columns, one with no name is a row number.
    row_numbers = table.unnamed if len(table.unnamed) < len(table.names) else set()
    found = named or [n for n in numeric if not _LABEL.search(words(n)) and n not in row_numbers]
    if len(found) == 1:
        return found[0]
    if found:
        raise ModelError(
            f"{table.path}: the sizes could be any of {listed(found)}. "
            "Choose one with --size-column."
        )
    raise ModelError(
        f"{table.path} has no column that looks like sizes. Its columns are "
        f"{listed(table.names)}; choose one with --size-column."
    )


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


def _left_out(table: Table, rows: np.ndarray, why: str) -> str:
    first = table.where(int(np.argmax(rows))).removeprefix(f"{table.path}, ")
    return f"Left out {_rows(np.count_nonzero(rows))} with {why} (the first is {first})."


def _rows(count: int | np.integer) -> str:
    return "1 row" if count == 1 else f"{count:,} rows"


def _scv(values: np.ndarray) -> float:
    return float(np.var(values / values.mean()))

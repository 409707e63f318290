"""A column of dates and times of day as seconds."""

import re
from collections.abc import Iterator
from datetime import date

import numpy as np
import pandas as pd

from jaxqueue.errors import ModelError
from jaxqueue.tables.cells import STAMP, is_missing, quoted
from jaxqueue.tables.table import Table

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DAY = 86_400
_UNKNOWN = np.iinfo(np.int64).min  # pandas' own code for no time
_ISO_START = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:")
_COMPACT = re.compile(r"^(\d{4})(\d\d)(\d\d)T?(\d\d)(\d\d)(\d\d)")
_ISO_ZONE = re.compile(r"[T ]\d[\d:.]+ ?[-+Z]")


def is_date_alone(cell: str) -> bool:
    found = STAMP.fullmatch(cell)
    return bool(found and found["date"] and not found["hour"])


def is_clock_alone(cell: str) -> bool:
    found = STAMP.fullmatch(cell)
    return bool(found and found["hour"] and not found["date"])


def date_and_clock(table: Table) -> tuple[str, ...]:
    """The two columns over which the table splits its times, if it does."""
    dates = [name for name in table.names if table.holds(name, is_date_alone)]
    clocks = [name for name in table.names if table.holds(name, is_clock_alone)]
    return (*dates, *clocks) if len(dates) == len(clocks) == 1 else ()


def date_seconds(table: Table, name: str, day_first: bool | None) -> tuple[np.ndarray, str]:
    """Seconds since the earliest time, NaN where missing, and a sentence on how they were read."""
    names = pair if name in (pair := date_and_clock(table)) else (name,)
    ticks = _iso_nanoseconds(table, names)
    if ticks is None:
        ticks = _local_nanoseconds(table, names, day_first)
    known = ticks != _UNKNOWN
    note = f"Times are from {' and '.join(map(quoted, names))}"
    if not known.any():
        return np.full(len(ticks), np.nan), f"{note}."
    first, last = ticks[known].min(), ticks[known].max()
    seconds = np.where(known, (ticks - first) / 1e9, np.nan)
    if len(names) == 2 or not table.holds(name, is_clock_alone):
        start, end = (f"{pd.Timestamp(tick):%Y-%m-%d %H:%M:%S}" for tick in (first, last))
        return seconds, f"{note}, read as dates from {start} to {end}."
    if (back := np.diff(seconds[known]) < -_DAY / 2).any():
        raise ModelError(
            f"{table.where(np.flatnonzero(known)[np.argmax(back) + 1])}: the time of day goes "
            "back by more than 12 hours, so it may be another day. Add the date to each time."
        )
    return seconds, f"{note}, read as hours, minutes and seconds of one day."


def _chunks(table: Table, names: tuple[str, ...]) -> Iterator[pd.Series]:
    for first, *rest in zip(*map(table.chunks, names), strict=True):
        if first.dtype.kind == "M" and not rest:
            yield first
        elif rest:
            dates, clocks = first.map(str).str.strip(), rest[0].map(str)
            whole = ~dates.map(is_missing) & ~clocks.map(is_missing)
            yield (dates + " " + clocks).where(whole, "").astype(object)
        else:
            text = first if first.dtype == object else first.map(str).astype(object)
            compact = any(map(_COMPACT.match, text[:1000]))
            yield text.str.replace(_COMPACT, r"\1-\2-\3T\4:\5:\6", regex=True) if compact else text


def _iso_nanoseconds(table: Table, names: tuple[str, ...]) -> np.ndarray | None:
    """The fast way, for a column that pandas can read with no guessing."""
    parts, zoned, known = [], 0, 0
    for chunk in _chunks(table, names):
        if chunk.dtype == object and not any(map(_ISO_START.match, chunk[:1000])):
            return None
        stamps = pd.to_datetime(chunk, format="ISO8601", utc=True, errors="coerce")
        if chunk.dtype == object:
            present = chunk[stamps.notna()].to_numpy()
            # pandas also takes "now" and a bare year for times.
            if (
                not all(map(is_missing, chunk[stamps.isna()]))
                or min(map(len, present), default=0) < 10
            ):
                return None
            zoned, known = zoned + len(_ISO_ZONE.findall("\n".join(present))), known + len(present)
        if not (stamps.dropna().dt.year.between(1970, 2200)).all():
            return None
        parts.append(stamps.dt.as_unit("ns").array.asi8)
    return np.concatenate(parts) if zoned in (0, known) else None


def _local_nanoseconds(table: Table, names: tuple[str, ...], day_first: bool | None) -> np.ndarray:
    """Any spelling. The few distinct dates are read last, when all of them are known."""
    codes, clocks = np.full(len(table), -1), np.zeros(len(table), np.int64)
    dates: dict[str | None, int] = {}
    kinds: dict[object, str] = {}
    for chunk in _chunks(table, names):
        for row, cell in zip(chunk.index, map(str, chunk), strict=True):
            found = STAMP.fullmatch(cell := cell.strip())
            if not found or not (found["date"] or found["hour"]) or int(found["hour"] or 0) > 24:
                if is_missing(cell):
                    continue
                raise ModelError(
                    f"{table.where(row)}: {quoted(cell)} in column {quoted(names[-1])} is not a "
                    "time. Write it like 2024-01-31 13:05:00, or choose another --time-column."
                )
            zone = "UTC" if found["offset"] or cell.endswith(("Z", "UTC", "GMT")) else found["zone"]
            kinds.setdefault((zone, not found["date"]), cell)
            if len(kinds) > 1:
                raise ModelError(
                    f"{table.where(row)}: {quoted(cell)} cannot be compared with "
                    f"{quoted(next(iter(kinds.values())))}. Give every time a date, and either "
                    "all or none an offset such as +01:00."
                )
            codes[row] = dates.setdefault(found["date"], len(dates))
            clocks[row] = _clock(found)
    days = np.array([*_days(table, list(dates), codes, day_first), 0])
    return np.where(codes < 0, _UNKNOWN, days[codes] * (_DAY * 10**9) + clocks)


def _clock(found: re.Match[str]) -> int:
    """Nanoseconds since midnight, in UTC if there is an offset."""
    hour, minute = int(found["hour"] or 0), int(found["minute"] or 0)
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"].lower() == "pm")
    if offset := found["offset"]:
        hour -= int(offset[:3])
        minute -= int(offset[0] + (offset[3:].lstrip(":") or "0"))
    seconds = 3600 * hour + 60 * minute + int(found["second"] or 0)
    return seconds * 10**9 + int((found["fraction"] or "")[:9].ljust(9, "0"))


def _days(table: Table, dates: list, codes: np.ndarray, day_first: bool | None) -> list:
    """Days since 1970, in the one order of day and month that fits them all."""
    if day_first is None and all("." in (text or "") for text in dates):
        day_first = True  # No country writes month.day.year.
    orders = (True, False) if day_first is None else (day_first,)
    readings = [[_day(text, order) for text in dates] for order in orders]
    valid = [days for days in readings if None not in days]
    if not valid:
        code = max(days.index(None) for days in readings)
        raise ModelError(
            f"{table.where(int(np.argmax(codes == code)))}: {quoted(dates[code])} is not a date "
            "from 1970 to 2200 in the order of the others. Correct it, or check --day-first."
        )
    # Only the differences matter, so a trace within one day needs no option.
    differs = np.diff(np.array(valid[0])) != np.diff(np.array(valid[-1]))
    if differs.any():
        code = int(np.argmax(np.array(valid[0]) != np.array(valid[-1])))
        raise ModelError(
            f"{table.where(int(np.argmax(codes == code)))}: {quoted(dates[code])} could have the "
            "day or the month first. Give --day-first or --month-first."
        )
    return valid[0]


def _day(text: str | None, day_first: bool) -> int | None:
    if text is None:
        return 0
    first, second, year = re.findall(r"\w+", text.lower())
    if first.isdigit() and len(first) == 4:
        year, month, day = first, second, year
    elif second.isalpha() or (day_first and first.isdigit()):
        day, month = first, second
    else:
        month, day = first, second
    try:
        number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
        full_year = int(year) if len(year) > 2 else 1970 + (int(year) - 70) % 100
        found = date(full_year, number, int(day))
    except ValueError:
        return None
    return (found - date(1970, 1, 1)).days if 1970 <= found.year <= 2200 else None

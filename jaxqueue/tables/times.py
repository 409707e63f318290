"""A column of arrival times as seconds."""

import re
from datetime import date

import numpy as np
import pandas as pd

from jaxqueue.errors import ModelError
from jaxqueue.tables.cells import is_number, quoted
from jaxqueue.tables.dates import date_seconds
from jaxqueue.tables.table import Table

# Each unit's name, its length as seconds over ticks, and how column names spell it.
_UNITS = {
    "ns": ("nanoseconds", (1, 1e9), r"ns|nsecs?|nanos?|nanoseconds?"),
    "us": ("microseconds", (1, 1e6), r"[uµμ]s|usecs?|micros?|microseconds?"),
    "ms": ("milliseconds", (1, 1e3), r"ms|msecs?|millis?|milliseconds?"),
    "s": ("seconds", (1, 1), r"s|secs?|seconds?"),
    "min": ("minutes", (60, 1), r"mins?|minutes?"),
    "h": ("hours", (3600, 1), r"h|hrs?|hours?"),
    "d": ("days", (86400, 1), r"d|days?"),
    "ticks": ("ticks of 100 ns", (1, 1e7), r"100ns|filetime"),
}
# From 1995 to 2100. The range is narrow enough that only one unit can put a number in it.
_EPOCH = tuple((date(year, 1, 1) - date(1970, 1, 1)).total_seconds() for year in (1995, 2100))
_GAPS = re.compile(r"\b(inter ?arrivals?|iat|gaps?|delta|dt)\b")


def words(name: str) -> str:
    """A column's name in lower case, with a blank between its words."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))).lower()


def names_gaps(name: str) -> bool:
    return bool(_GAPS.search(words(name)))


def epoch_unit(low: float, high: float) -> str | None:
    """The unit in which both numbers are recent times since 1970, if there is one."""
    for unit in ("s", "ms", "us", "ns"):
        ticks = _UNITS[unit][1][1]
        if _EPOCH[0] * ticks <= low <= high <= _EPOCH[1] * ticks:
            return unit
    return None


def read_seconds(
    table: Table, name: str, unit: str | None, day_first: bool | None
) -> tuple[np.ndarray, str]:
    """Seconds from some origin, NaN where missing, and a sentence on how they were read."""
    if unit is not None:
        unit = _known_unit(unit)
    digits_of_a_date = unit is None and table.holds(name, re.compile(r"20[0-4]\d{11}$").match)
    first = next(table.chunks(name))
    if first.dtype.kind == "m":
        return table.numbers(name), f"Times are the durations in {quoted(name)}."
    if digits_of_a_date or (table.sample(name) and not table.holds(name, is_number)):
        seconds, note = date_seconds(table, name, day_first)
        return seconds, note + (" --time-unit does not apply to dates." if unit else "")

    origin = next((int(c) for c in table.sample(name) if c.isdecimal() and 15 < len(c) < 20), 0)
    ticks = table.numbers(name, origin)
    if np.isinf(ticks).any():
        row = int(np.argmax(np.isinf(ticks)))
        raise ModelError(
            f"{table.where(row)}: the time is infinite. Correct it, or remove the row."
        )
    ticks[_markers(ticks + origin)] = np.nan
    reason = "as given"
    if unit is None:
        unit, reason = _assumed_unit(table, name, ticks + origin)
        reason += "; --time-unit changes this"
    spelled, (length, count), _ = _UNITS[unit]
    if names_gaps(name):
        return _added_up(table, ticks) * length / count, (
            f"Times are the running sum of {quoted(name)}, read as {spelled} ({reason})."
        )
    seconds = (ticks - np.fmin.reduce(ticks)) * length / count
    return seconds, f"Times are from {quoted(name)}, read as {spelled} ({reason})."


def _known_unit(unit: str) -> str:
    for known, (_, _, spellings) in _UNITS.items():
        if re.fullmatch(f"{known}|{spellings}", str(unit).lower()):
            return known
    raise ModelError(f"--time-unit must be one of {', '.join(_UNITS)}, but is {unit!r}.")


def _markers(ticks: np.ndarray) -> np.ndarray:
    """Cells that stand for no time: one negative value, or zero and less among epoch times."""
    positive, negative = ticks[ticks > 0], ticks[ticks < 0]
    if len(positive) > 1 and epoch_unit(positive.min(), positive.max()):
        # A count from zero reaches such numbers too, but does not keep so far from its start.
        return ticks <= 0 if np.ptp(positive) < positive.min() / 10 else ticks < 0
    return (ticks < 0) & (len(pd.unique(negative)) == 1)


def _assumed_unit(table: Table, name: str, ticks: np.ndarray) -> tuple[str, str]:
    for unit, (_, _, spellings) in _UNITS.items():
        if re.search(rf"\b({spellings})$", words(name)):
            return unit, "from the column's name"
    known = ticks[~np.isnan(ticks)]
    if not len(known) or known.min() < _EPOCH[0] > np.median(known):
        return "s", "assumed"
    if epoch := epoch_unit(known.min(), known.max()):
        return epoch, "they look like times since 1970"
    low, high = int(np.nanargmin(ticks)), int(np.nanargmax(ticks))
    raise ModelError(
        f"{table.path}: the times in {quoted(name)} run from {ticks[low]:.12g} (line "
        f"{table.line(low)}) to {ticks[high]:.12g} (line {table.line(high)}), which does not show "
        f"their unit. Give --time-unit, one of {', '.join(_UNITS)}."
    )


def _added_up(table: Table, gaps: np.ndarray) -> np.ndarray:
    # The first arrival has no gap before it. Any other unknown gap moves every later time.
    gaps = np.concatenate([[0.0], gaps[1:]])
    if not (gaps >= 0).all():
        raise ModelError(
            f"{table.where(int(np.argmin(gaps >= 0)))}: the time since the last arrival is "
            "missing or negative. Correct it, or remove the row."
        )
    return np.cumsum(gaps)

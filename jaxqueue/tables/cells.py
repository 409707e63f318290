"""What the text of one cell means: nothing, a number or a time."""

import re
import reprlib
from collections.abc import Iterable

import numpy as np

_MISSING = {"", "-", "--", "–", "—", "?", "na", "n/a", "nan", "nat", "<na>", "null", "none", "\\n"}
_SPREADSHEET_ERROR = re.compile(r"#(n/a|nv|name\?|[a-z/0]+!)")


def _number_pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{other}'’ \xa0\u202f\u2009]\d{{3}})+"
    digits = rf"(?:{grouped}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+"
    return re.compile(rf"[-+−]?(?:(?:{digits})(?:e[-+]?\d+)?|inf|infinity)", re.IGNORECASE)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_GROUPING = dict.fromkeys("'’ \xa0\u202f\u2009")
_PLAIN = {
    ".": str.maketrans(_GROUPING | {"−": "-", ",": None}),
    ",": str.maketrans(_GROUPING | {"−": "-", ".": None, ",": "."}),
}

# A date, a time of day, or both. It covers ISO 8601, local forms and web servers' logs.
STAMP = re.compile(
    r"""\[? (?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\ +)?
    (?P<date> \d{1,4} (?P<by>[-/.]) \d{1,2} (?P=by) \d{1,4}
            | \d{1,2} [-/\ ] [a-z]{3,9} [-/\ ] \d{2,4}
            | [a-z]{3,9} \ + \d{1,2} ,?\  \d{4} )?
    (?: (?(date) [T:_,@\ ]+ ) (?P<hour>\d{1,2}) : (?P<minute>[0-5]\d)
        (?: : (?P<second>[0-5]\d|60) (?:[.,](?P<fraction>\d+))? )?
        \s* (?P<half>[ap]m)?
        \s* (?:Z|UTC|GMT)? (?P<offset>[-+]\d\d(?::?\d\d)?)? \s* (?P<zone>(?-i:[A-Z]{3,5}))?
    )? \]?""",
    re.IGNORECASE | re.VERBOSE,
)
_COMPACT_STAMP = re.compile(r"\d{8}T\d{6}\S*")


def is_missing(cell: str) -> bool:
    cell = cell.strip().lower()
    return cell in _MISSING or bool(_SPREADSHEET_ERROR.fullmatch(cell))


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell.strip()) for pattern in _NUMBER.values())


def is_stamp(cell: str) -> bool:
    found = STAMP.fullmatch(cell.strip())
    return bool((found and (found["date"] or found["hour"])) or _COMPACT_STAMP.fullmatch(cell))


def is_value(cell: str) -> bool:
    return is_number(cell) or is_stamp(cell)


def to_number(cell: str, decimal: str) -> float | None:
    """The number, NaN for a missing one, or None for text."""
    cell = cell.strip()
    if _NUMBER[decimal].fullmatch(cell):
        return float(cell.translate(_PLAIN[decimal]))
    return np.nan if is_missing(cell) else None


def decimal_marks(cells: Iterable[str]) -> Iterable[str]:
    """The mark of each cell that is a number with one decimal mark and not with the other."""
    for cell in cells:
        marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell.strip())]
        if len(marks) == 1:
            yield marks[0]


def quoted(text: str) -> str:
    """A file's text for a message: short, and with its control characters spelled out."""
    shortener = reprlib.Repr()
    shortener.maxstring = 70
    return shortener.repr(text)

"""A column as numbers, whatever its decimal mark and the units in its cells."""

import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxqueue.errors import ModelError
from jaxqueue.tables.cells import (
    BARE,
    CLOCK,
    HOURS,
    MISSING,
    PAIR,
    SECONDS,
    UNITS,
    Unit,
    amount,
    is_missing,
    quoted,
    unit_named,
    words,
)
from jaxqueue.tables.table import Table

PIECE = 16_384
_TEXT, _OTHER_MARK = -1, -2  # in place of a unit's code, for cells that are not numbers
_CODES = {unit: code for code, unit in enumerate(UNITS)}
_ABSENT = pa.array([form(cell) for cell in MISSING for form in (str.lower, str.upper, str.title)])
_RATE = re.compile(r"(?<!time)(?<!\bt)/s|per[ _]s", re.IGNORECASE)  # ops/s, but not time/s
_ANYWHERE = re.compile(r"\b(ms|ns|[mun]secs?|(milli|micro|nano)(s|seconds)|seconds)\b")


def converted(cells: Any, fast: Callable, slow: Callable, dtype: type) -> np.ndarray:
    """Arrow converts the pieces of a column that it can. `slow` takes the others, cell by cell."""

    def by_arrow(piece: pa.Array) -> np.ndarray | None:
        # pc.if_else would be plainer, but in Arrow 17 it garbles a slice of text.
        if (absent := np.asarray(pc.is_in(piece, _ABSENT))).any():
            piece = piece.take(pa.array(np.arange(len(piece)), mask=absent))
        try:
            return np.array(np.broadcast_arrays(*fast(piece)), dtype)
        except pa.ArrowInvalid:
            return None

    def convert(piece: pa.Array) -> np.ndarray:
        # Arrow is slow to fail on many cells, so a few are tried first.
        if any(by_arrow(few) is not None for few in (piece[:4], piece[-4:])):
            if (whole := by_arrow(piece)) is not None:
                return whole
            if (half := len(piece) // 2) > 100:
                return np.hstack([convert(piece[:half]), convert(piece[half:])])
        coded = piece.dictionary_encode()
        distinct = [slow(cell) for cell in coded.dictionary.to_pylist()]
        return np.array(distinct, dtype)[np.asarray(coded.indices)].T

    starts = range(0, len(cells), PIECE)
    return np.hstack([convert(cells[at : at + PIECE].combine_chunks()) for at in starts])


def stated_unit(table: Table, name: str) -> Unit | None:
    """The unit in a column's name or under it."""
    label = "" if _RATE.search(name) else table.label(name)
    last = unit_named(label.rpartition(" ")[2])
    if last and last.kind != "count" and not label.endswith(" m"):
        own = unit_named(words(name).partition(" ")[2].rpartition(" ")[2])
        if own and own.kind == last.kind and own != last:
            raise ModelError(
                f"{table.path}: the name {quoted(name)} gives the unit {own.name}, but the row "
                f"under it gives {last.name}. Correct one of them."
            )
        return last
    return unit_named(found[0]) if (found := _ANYWHERE.search(label)) else None


def unit_note(table: Table, name: str, in_cells: Unit) -> str:
    """The unit that a column was read in, if it has one, to follow its name in a note."""
    unit = in_cells if in_cells.name or name in table.unnamed else stated_unit(table, name)
    return f" (in {unit.name})" if unit and unit.name and not unit_named(name) else ""


def read_numbers(
    table: Table, name: str, origin: int = 0, pairs: Unit | None = None
) -> tuple[np.ndarray, Unit]:
    """A column as float64, with NaN for missing and odd cells, and the unit that its cells give.

    Durations become seconds, and other mixed units become the smallest of them.

    Args:
        origin: taken from whole numbers before they are rounded, to keep their last digits.
        pairs: the unit that says how to read 01:30.
    """
    # The option may be meant for another file, so in JSON or a workbook it only settles doubt.
    mark = table.decimal if table.decimal and not table.typed else _decimal_mark(table, name)

    def fast(cells: pa.Array) -> tuple[np.ndarray, int]:
        if mark == ",":  # A point now groups digits, which Arrow must not read.
            cells = pc.replace_substring(pc.replace_substring(cells, ".", "_"), ",", ".")
        cells = pc.subtract_checked(cells.cast("int64"), origin) if origin else cells
        return cells.cast("float64", safe=False).to_numpy(zero_copy_only=False), _CODES[BARE]

    def slow(cell: str) -> tuple[float, int]:
        if origin and cell.isdecimal() and len(cell) < 30:
            return int(cell) - origin, _CODES[BARE]
        if found := amount(cell, mark):
            return found[0] - origin, _CODES[found[1]]
        clash = amount(cell, "," if mark == "." else ".")
        return np.nan, _CODES[BARE] if is_missing(cell) else _OTHER_MARK if clash else _TEXT

    values, codes = converted(table.cells[name], fast, slow, float)
    if (codes == _OTHER_MARK).any():
        cause = f"is not a number with the decimal mark {mark!r} (see --decimal). Correct it."
        raise ModelError(f"{table.cell(codes == _OTHER_MARK, name)} {cause}")
    table.reject(codes == _TEXT, name, "is not a number. Correct it, or empty the cell.")
    counted = ~np.isnan(values) & (values != 0)
    if (codes[counted] == _CODES[BARE]).all():
        return values.copy(), BARE
    return _in_one_unit(table, name, values, np.where(counted, codes, _TEXT), pairs)


def _in_one_unit(
    table: Table, name: str, values: np.ndarray, codes: np.ndarray, pairs: Unit | None
) -> tuple[np.ndarray, Unit]:
    if stated := stated_unit(table, name):
        codes[codes == _CODES[BARE]] = _CODES[stated]
    rows = {UNITS[int(code)]: codes == code for code in np.unique(codes[codes >= 0])}
    kind = max(rows, key=lambda u: sum(r.sum() for v, r in rows.items() if v.kind == u.kind)).kind
    alike = [unit for unit in rows if unit.kind == kind]
    base = SECONDS if kind == "time" else min(alike, key=lambda unit: unit.scale / unit.parts)
    for unit, these in rows.items():
        scale = pair_scale(table, name, these, pairs, CLOCK in rows) if unit == PAIR else unit.scale
        with np.errstate(over="ignore"):
            values[these] = values[these] * (scale * base.parts) / (unit.parts * base.scale)
        if unit.kind != kind:
            table.reject(these, name, "is not in a unit like the others'. Give every cell one.")
            values[these] = np.nan
    return values, base


def pair_scale(table: Table, name: str, rows: np.ndarray, unit: Unit | None, timed: bool) -> int:
    """60 if 01:30 is hours and minutes, and 1 if it is minutes and seconds.

    Args:
        timed: whether other durations have seconds, as 1:02:03 has beside 2:03.
    """
    unit = unit or stated_unit(table, name) or BARE
    if table.named(r"\bhh? mm$", [name]) or unit == HOURS:
        scale = 60
    elif table.named(r"\bmm? ss$", [name]) or timed or unit.name in ("seconds", "minutes"):
        scale = 1
    else:
        raise ModelError(
            f"{table.cell(rows, name)} could be minutes and seconds, or hours and minutes. Give "
            "--time-unit s or --time-unit h, or end the column's name with (mm:ss) or (hh:mm)."
        )
    reading = "hours and minutes" if scale == 60 else "minutes and seconds"
    table.notes.append(f"Read cells like 01:30 in {quoted(name)} as {reading}.")
    return scale


def _marks(cells: Iterable[str]) -> Iterable[str]:
    """The mark of each cell that is a number with one decimal mark and not with the other."""
    readings = ([mark for mark in ".," if amount(cell, mark)] for cell in cells)
    return (marks[0] for marks in readings if len(marks) == 1)


def _decimal_mark(table: Table, name: str) -> str:
    """From the column, else from the other columns, else from the separator's custom."""
    cells = table.cells[name]
    marked = pc.or_(pc.match_substring(cells, "."), pc.match_substring(cells, ","))
    if not pc.any(marked).as_py():
        return "."
    doubtful = pc.match_substring_regex(cells, r"^[-+−]?[1-9]\d{0,2}[.,]\d{3}[^\d.,]*$")
    mark = next(iter(_marks(cells.filter(pc.and_not(marked, doubtful))[:1000].to_pylist())), None)
    if mark is None and (rows := np.asarray(doubtful)).any():
        written = "," if "," in cells[int(np.argmax(rows))].as_py() else "."
        others = set(_marks(cell for column in table.top.values() for cell in column))
        customary = "," if table.separator == ";" else "."
        if written == "." and table.separator in (",", None):
            mark = written
        elif table.decimal:
            mark = table.decimal
        elif len(others) == 1 and (written in others or customary in others):
            (mark,) = others
        # 374 beside 1.234 is how thousands look.
        elif not others and written == customary and not (written == "." and _has_hundreds(cells)):
            mark = written
        else:
            raise ModelError(
                f"{table.cell(rows, name)} has a {written!r} that could mark decimals or "
                "thousands. Name the decimal mark with --decimal '.' or --decimal ','."
            )
    if mark == ",":
        table.notes.append(f"Read {quoted(name)} with a decimal comma (--decimal changes this).")
    return mark or "."


def _has_hundreds(cells: pa.ChunkedArray) -> bool:
    return pc.any(pc.match_substring_regex(cells, r"^\d{2,3}$")).as_py()

"""Finding the separator, the header and the first row from the top of a text table."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from jaxqueue.errors import ModelError
from jaxqueue.tables.cells import is_missing, is_number, is_value, quoted

_REMARK = re.compile(r"\s*(#|//|%|;|```|\x1a|sep=|\(\d+ rows?\)|[-=+:]{3}[-=+: ]*$)")
_UNIT = re.compile(
    r"[(\[].*[)\]]|[kmgnuµ]?(s|sec|hz|w|b|j)|seconds|bytes|tokens|watts|utc|-|", re.I
)
_DATE_THEN_CLOCK = re.compile(r"(\d[-/.]\d\d?[-/.]\d+) +(?=\d\d?:\d\d)")


class Dialect(NamedTuple):
    separator: str
    # Between blanks, whether a date and the time of day after it are one cell.
    joins_stamps: bool = False
    quoting: Any = csv.QUOTE_MINIMAL

    def tidy(self, lines: Iterable[str]) -> Iterable[str]:
        """Lines in which a run of blanks is as good as one separator."""
        if self.separator != " ":
            return lines
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
        return (_DATE_THEN_CLOCK.sub(r"\1T", x) for x in lines) if self.joins_stamps else lines

    def records(self, lines: Iterable[str], strict: bool = False) -> Any:
        return csv.reader(
            self.tidy(lines),
            delimiter=self.separator,
            quoting=self.quoting,
            skipinitialspace=True,
            strict=strict,
        )


_DIALECTS = (*map(Dialect, "\t;,| "), Dialect(" ", joins_stamps=True))
_ONE_COLUMN = Dialect("\x1f")


class Layout(NamedTuple):
    dialect: Dialect
    header: list[str] | None
    width: int
    skipped: int  # lines above the first row
    passed_over: list[int]  # those of them that are not blank, a comment or the header
    values: int  # cells in the sample that read as numbers or times


class _Row(NamedTuple):
    line: int
    cells: list[str]


def is_remark(cells: list[str], width: int = 0) -> bool:
    """Whether a row is a comment or a rule. A full row that starts with a name like #7 is not."""
    first = next(filter(None, cells), "") if cells[:1] == [""] == cells[-1:] else cells[0]
    if not _REMARK.match(first) or is_missing(first):
        return False
    return not (len(cells) == width and first[1:2].isalnum() and any(map(is_value, cells[1:])))


def find_layout(name: str, lines: list[str], decimal: str | None) -> Layout:
    """The layout that explains these first lines best."""
    layouts = [layout for dialect in _DIALECTS if (layout := _layout(lines, dialect))]
    tables = [layout for layout in layouts if layout.width > 1]
    named = [t for t in tables if t.header and len(t.header) == t.width]
    best = named[0] if named else max(tables, key=lambda t: t.values, default=None)
    column = _layout(lines, _ONE_COLUMN)
    if best and column and not named and _is_one_column(name, lines, best, column, decimal):
        return column
    if found := best or column or next(iter(layouts), None):
        return found
    filled = [(n, line.strip()) for n, line in enumerate(lines, 1) if line.strip()]
    if not filled:
        raise ModelError(f"{name} is empty. Export it again, with its rows.")
    number, text = filled[min(1, len(filled) - 1)]
    cause = "has a header but no rows" if len(filled) == 1 else "has no rows with a number"
    raise ModelError(
        f"{name} {cause}: line {number} is {quoted(text)}. "
        "It needs rows of plain numbers, separated by commas, semicolons, tabs or blanks."
    )


def _is_one_column(
    name: str, lines: list[str], table: Layout, column: Layout, decimal: str | None
) -> bool:
    """Whether what looks like two columns, such as 1,5, is one number."""
    if table.dialect.separator != "," or table.header:
        return False
    rows = [line.strip() for line in lines[table.skipped :] if line.strip()]
    if not all(is_number(row) or is_missing(row) or is_remark([row]) for row in rows):
        return False
    if column.header or decimal == "," or any(row.isdigit() for row in rows):
        return True
    if decimal is None:
        raise ModelError(
            f"{name}, line {table.skipped + 1}: {quoted(rows[0])} could be one number or two "
            "columns. Give --decimal ',' for one number, or --decimal '.' for columns."
        )
    return False


def _layout(lines: list[str], dialect: Dialect) -> Layout | None:
    everything = [row for row in _rows(lines, dialect) if any(row.cells)]
    plain = [row for row in everything if not is_remark(row.cells)]
    widths = Counter(len(row.cells) for row in plain or everything if any(map(is_value, row.cells)))
    if not widths:
        return None
    width = widths.most_common(1)[0][0]
    rows = [row for row in everything if not is_remark(row.cells, width)]
    valued = [row for row in rows if len(row.cells) == width and any(map(is_value, row.cells))]
    if not valued:
        return None
    counts = [sum(is_value(row.cells[i]) for row in valued) for i in range(width)]
    numeric = [i for i, count in enumerate(counts) if 2 * count > len(valued)]
    full = (
        r for r in valued if all(is_value(r.cells[i]) or is_missing(r.cells[i]) for i in numeric)
    )
    first = next(full, valued[0])
    above = [row for row in rows if row.line < first.line]

    header = _header(above, width, len(numeric) == width, dialect)
    if header:
        below = [row for row in rows if row.line > header.line]
        start = below[1 if _is_units(below[0].cells) else 0].line
    else:
        # A title may hold a number, but a row that starts with one is data.
        early = (r for r in above if is_value(r.cells[0]) or all(map(is_missing, r.cells)))
        start = min(next(early, first).line, valued[0].line)
        header = _commented_header(lines[: start - 1], width, dialect)
    passed_over = [row.line for row in rows if row.line < start and row != header]
    names = header.cells if header else None
    if names and len(names) < width and not any(any(r.cells[len(names) :]) for r in valued):
        width = len(names)  # The rows end in a separator and the header does not.
    while names and len(names) > width and not names[-1]:
        names = names[:-1]
    return Layout(dialect, names, width, start - 1, passed_over, sum(counts))


def _rows(lines: list[str], dialect: Dialect) -> Iterator[_Row]:
    records, line = dialect.records(lines), 1
    try:
        for cells in records:
            yield _Row(line, [cell.strip() for cell in cells])
            line = records.line_num + 1
    except csv.Error:
        return  # Not this dialect, or a fault that reading the rows will report.


def _header(above: list[_Row], width: int, all_numeric: bool, dialect: Dialect) -> _Row | None:
    """The row of names, among the titles, group names and units above the data."""
    labels = [
        row
        for row in above
        if not any(map(is_value, row.cells))
        and not all(map(is_missing, row.cells))
        and (len(row.cells) == width or (len(row.cells) > 1 and dialect.separator != " "))
    ]

    def fullness(row: _Row) -> tuple[bool, int]:
        return not any(row.cells[width:]), sum(map(bool, row.cells))

    header = None
    for row in labels:
        if header is None or fullness(row) > fullness(header):
            header = row
        elif fullness(row) == fullness(header) and not _is_units(row.cells):
            # Straight below the names, words could as well be a first row with text in it.
            titled = all_numeric and (width > 1 or " " in header.cells[0])
            header = row if titled or row.line > header.line + 1 else header
    return header


def _commented_header(above: list[str], width: int, dialect: Dialect) -> _Row | None:
    """Names in the last comment, as NumPy and W3C logs write them."""
    found = re.match(r"\s*[#%] *(?:Fields:)?(.+)", above[-1]) if above else None
    row = next(_rows([found[1]], dialect), None) if found else None
    if row and len(row.cells) == width and not any(is_value(c) or ":" in c for c in row.cells):
        return _Row(len(above), row.cells)
    return None


def _is_units(cells: list[str]) -> bool:
    return all(map(_UNIT.fullmatch, cells)) and not all(map(is_missing, cells))

"""The one table reader, for traces, power tables and lists of points."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from jaxqueue.errors import ModelError
from jaxqueue.tables.cells import decimal_marks, is_missing, quoted, to_number
from jaxqueue.tables.formats import Columns, read_columns
from jaxqueue.tables.text import PathLike, Source

Conditions = Mapping[Any, object]


def read_table(path: PathLike, *, decimal: str | None = None) -> "Table":
    """Read CSV, TSV, blank-separated text, JSON Lines or Parquet, compressed or not.

    Args:
        decimal: "." or ",", for a file in which 1.234 or 1,234 could be read both ways.
    """
    if decimal not in (None, ".", ","):
        raise ModelError(f"--decimal must be '.' or ',', but is {decimal!r}.")
    source = Source(path)
    columns = read_columns(source, decimal)
    if not columns.lines or not columns.names:
        raise ModelError(f"{source.name} has a header but no rows. Export it again, with its rows.")
    return Table(source.name, columns, decimal)


class Table:
    """Named columns. One that the file does not name is called by its number, from 1.

    Attributes:
        notes: sentences for the user on what was skipped or assumed. Reading a column may add one.
    """

    def __init__(self, path: str, columns: Columns, decimal: str | None) -> None:
        self.path, self._columns, self._decimal = path, columns, decimal
        self.notes = list(columns.notes)
        self._positions: dict[str, int] = {}
        for i, name in enumerate(columns.names):
            if name in self._positions:
                raise ModelError(
                    f"{path} has more than one column named {quoted(name)}. Give each its own name."
                )
            # A separator at the end of each line makes a column with no name and no cells.
            if name or any(row[i].strip() for row in columns.sample):
                self._positions[name or str(i + 1)] = i
        self.names = tuple(self._positions)
        self.unnamed = {name for name, i in self._positions.items() if not columns.names[i]}

    def __len__(self) -> int:
        return len(self._columns.lines)

    def find(self, name: str | int) -> str:
        """The file's name for a column, whatever its case, spaces, _ and -; or by its number."""
        name = str(name)
        if name in self.names:
            return name
        found = [known for known in self.names if simplified(known) == simplified(name)]
        if len(found) > 1:
            raise ModelError(
                f"{self.path}: {quoted(name)} could be any of {listed(found)}. Give it exactly."
            )
        found = found or [known for known, i in self._positions.items() if name == str(i + 1)]
        if not found:
            raise ModelError(
                f"{self.path} has no column {quoted(name)}. Its columns are {listed(self.names)}."
            )
        return found[0]

    def line(self, row: int) -> int:
        """The line of the file, from 1, on which a row starts. Parquet has only row numbers."""
        return self._columns.lines[row]

    def where(self, row: int) -> str:
        """The file and the line, to start a message."""
        return f"{self.path}, {self._columns.counts_in} {self.line(row)}"

    def sample(self, name: str) -> list[str]:
        """The cells near the top of a column that are not missing, as text."""
        position = self._positions[self.find(name)]
        return [r[position].strip() for r in self._columns.sample if not is_missing(r[position])]

    def holds(self, name: str, kind: Callable[[str], object]) -> bool:
        """Whether at least half of the sample is of this kind."""
        cells = self.sample(name)
        return 2 * sum(bool(kind(cell)) for cell in cells) >= len(cells) > 0

    def chunks(self, name: str) -> Iterator[pd.Series]:
        """A column in pieces, indexed by row: text, or the numbers and times of Parquet."""
        start = 0
        for chunk in self._columns.chunks(self._positions[self.find(name)]):
            yield chunk.set_axis(pd.RangeIndex(start, start := start + len(chunk)))
        if start != len(self):
            raise ModelError(f"{self.path} changed while it was being read. Read a copy of it.")

    def matching(self, where: Conditions | None) -> "Table":
        """The rows in which each column has the given value."""
        if not where:
            return self
        kept = np.ones(len(self), bool)
        for name, value in where.items():
            kept &= pd.concat(self.chunks(name)).map(str).str.strip().to_numpy() == str(value)
            if not kept.any():
                raise ModelError(f"{self.path} has no row with {name}={value}. Check --where.")
        old = self._columns
        cells = [pd.concat(old.chunks(i))[kept] for i in range(len(old.names))]
        columns = old._replace(
            lines=np.array(old.lines)[kept].tolist(),
            chunks=lambda i: iter([cells[i]]),
            sample=[list(map(str, row)) for row in zip(*(c[:200] for c in cells), strict=True)],
        )
        return Table(self.path, columns, self._decimal)

    def numbers(self, name: str, origin: int = 0) -> np.ndarray:
        """A column as float64, with NaN for missing cells.

        Args:
            origin: taken from whole numbers before they are rounded, to keep their last digits.
        """
        name, parts = self.find(name), []
        # JSON's numbers have a decimal point, whatever the option says about another file.
        decimal = self._decimal if self._columns.separator else None
        for chunk in self.chunks(name):
            if chunk.dtype.kind == "M":
                raise ModelError(f"{self.path}: column {quoted(name)} holds dates, not numbers.")
            if chunk.dtype.kind == "m":
                chunk = chunk / pd.Timedelta(seconds=1)
            if chunk.dtype == object:
                decimal = decimal or self._decimal_mark(name, chunk)
            parts.append(self._parsed(name, chunk, decimal or ".", origin))
        return np.concatenate(parts)

    def _parsed(self, name: str, chunk: pd.Series, decimal: str, origin: int) -> np.ndarray:
        cells = chunk.to_numpy()
        if origin and cells.dtype.kind != "f":
            with suppress(ValueError, OverflowError):
                return (cells.astype(np.int64) - origin).astype(float)
        if decimal == "." or cells.dtype != object:
            # Python's own conversion, unlike pandas', gives the nearest float64.
            with suppress(ValueError):
                return cells.astype(float) - origin
        codes, distinct = pd.factorize(cells)
        values = [to_number(cell, decimal) for cell in distinct]
        if None in values:
            row = chunk.index[np.argmax(codes == values.index(None))]
            other = "," if decimal == "." else "."
            clash = to_number(chunk[row], other) is not None
            advice = f" with the decimal mark {decimal!r} (see --decimal)" if clash else ""
            raise ModelError(
                f"{self.where(row)}: {quoted(chunk[row])} in column {quoted(name)} is not a "
                f"number{advice}. Correct it, or empty the cell."
            )
        return np.array(values)[codes] - origin

    def _decimal_mark(self, name: str, chunk: pd.Series) -> str | None:
        """From the column, else from the other columns, else from the separator's custom."""
        text = "".join(chunk.to_numpy())
        if "." not in text and "," not in text:
            return None
        mark = next(iter(decimal_marks(chunk)), None)
        doubtful = (row for row, cell in chunk.items() if re.search(r"\d[.,]\d{3}\s*$", cell))
        if mark is None and (row := next(doubtful, None)) is not None:
            written = "," if "," in chunk[row] else "."
            others = set(decimal_marks(cell for cells in self._columns.sample for cell in cells))
            customary = "," if self._columns.separator == ";" else "."
            # 374 beside 1.234 is how thousands look.
            grouped = written == "." and any(re.fullmatch(r"\s*\d{2,3}\s*", cell) for cell in chunk)
            if written == "." and self._columns.separator in (",", None):
                mark = written
            elif len(others) == 1 and (written in others or customary in others):
                (mark,) = others
            elif not others and written == customary and not grouped:
                mark = written
            elif to_number(chunk[row], written) is not None:
                raise ModelError(
                    f"{self.where(row)}: in {quoted(chunk[row])} (column {quoted(name)}), "
                    f"{written!r} could mark decimals or thousands. Name the decimal mark with "
                    "--decimal '.' or --decimal ','."
                )
        if mark == ",":
            self.notes.append(f"Read {quoted(name)} with a decimal comma (--decimal changes this).")
        return mark


def simplified(name: str) -> str:
    return re.sub(r"[\s_-]+", "", name).casefold()


def listed(names: Iterable[str]) -> str:
    return ", ".join(map(quoted, names))

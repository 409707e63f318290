"""Each format as the same thing: names, and columns that are read a chunk at a time.

A column is read only when it is asked for, so a wide log of millions of rows fits in memory.
"""

import csv
import io
import json
import re
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import compress, islice
from typing import Any, NamedTuple

import pandas as pd

from jaxqueue.errors import ModelError, import_extra
from jaxqueue.tables.cells import quoted
from jaxqueue.tables.layout import Layout, find_layout, is_remark
from jaxqueue.tables.text import Source

CHUNK = 200_000
SAMPLE = 200
_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|gesamt|average|avg|mean):?", re.IGNORECASE)


class Columns(NamedTuple):
    names: list[str]
    lines: Sequence[int]  # where each row starts
    chunks: Callable[[int], Iterator[pd.Series]]  # text, or the numbers and times of Parquet
    sample: list[list[str]]  # the first rows, as text
    notes: list[str]
    separator: str | None = None
    counts_in: str = "line"


def read_columns(source: Source, decimal: str | None) -> Columns:
    """The format is told from the content, since names such as .log and .jtl say nothing."""
    if source.head.startswith(b"PAR1"):
        return _parquet(source)
    top, filled = [], []
    with source.text() as stream:
        for line in stream:
            top.append(line)
            if line.strip() and not is_remark([line]):
                filled.append(line)
            if len(filled) == SAMPLE or len(top) == 10 * SAMPLE:
                break
    if filled and re.match(r'\s*(\{\s*("|$)|\[\s*(\{|$))', filled[0]):
        return _json_lines(source)
    return _delimited(source, find_layout(source.name, top, decimal))


def _delimited(source: Source, layout: Layout) -> Columns:
    names = layout.header or [""] * layout.width
    try:
        lines, kept, sample, notes = _survey(source, layout, len(names))
    except _OpenQuote:
        if layout.dialect.separator != "\t":
            raise
        # Between tabs, many programs write a quotation mark as any other character.
        layout = layout._replace(dialect=layout.dialect._replace(quoting=csv.QUOTE_NONE))
        lines, kept, sample, notes = _survey(source, layout, len(names))

    def chunks(column: int) -> Iterator[pd.Series]:
        with source.text() as stream:
            rows = layout.dialect.tidy(compress(islice(stream, layout.skipped, None), kept))
            with pd.read_csv(
                _Stream(rows),
                sep=layout.dialect.separator,
                quoting=layout.dialect.quoting,
                header=None,
                usecols=[column],
                dtype=object,
                na_filter=False,
                skipinitialspace=True,
                chunksize=CHUNK,
            ) as frames:
                yield from (frame[column] for frame in frames)

    return Columns(names, lines, chunks, sample, notes, layout.dialect.separator)


class _OpenQuote(ModelError):
    pass


class _Stream(io.TextIOBase):
    """Lines as a file for pandas."""

    def __init__(self, lines: Iterable[str]) -> None:
        self._lines = iter(lines)

    def read(self, size: int | None = -1) -> str:
        return "".join(islice(self._lines, 4096))


def _survey(
    source: Source, layout: Layout, width: int
) -> tuple[Sequence[int], bytearray, list[list[str]], list[str]]:
    """Each row's line, which lines are data, the first rows, and notes on the other lines.

    pandas pads short rows without a word and does not count lines, so this pass does both.
    """
    lines, kept = array("q"), bytearray()
    sample: list[list[str]] = []
    skipped: Counter[str] = Counter()
    summaries = 0
    with source.text() as stream:
        records = layout.dialect.records(islice(stream, layout.skipped, None), strict=True)
        try:
            for cells in records:
                line = layout.skipped + len(kept) + 1
                ordinary = len(cells) == width and cells[0][:1].isdigit()
                other = None if ordinary else _other_row(source, layout, width, cells, line)
                kept += (b"\0" if other else b"\1") * (records.line_num - len(kept))
                if other:
                    skipped[other] += 1
                    continue
                if "\0" in "".join(cells):
                    raise ModelError(f"{source.name}, line {line} holds binary data. Remove it.")
                summaries = summaries + 1 if not ordinary and _SUMMARY.fullmatch(cells[0]) else 0
                lines.append(line)
                if len(sample) < SAMPLE:
                    sample.append(cells[:width])
        except csv.Error:
            raise _OpenQuote(
                f"{source.name}, line {layout.skipped + len(kept) + 1} has a quotation mark that "
                'is not closed at the end of its cell, or a huge cell. Close it, or write it as "".'
            ) from None
    notes = [f"Skipped {kind}: {count:,}." for kind, count in skipped.items()]
    if layout.passed_over:
        where = ", ".join(map(str, layout.passed_over[:10]))
        notes.insert(0, f"Skipped titles or units above the rows, on line {where}.")
    if 0 < summaries < len(lines):
        notes.append(f"Skipped the totals from line {lines[-summaries]} on.")
        del kept[lines[-summaries] - layout.skipped - 1 :], lines[-summaries:], sample[len(lines) :]
    return lines, kept, sample, notes


def _other_row(
    source: Source, layout: Layout, width: int, cells: list[str], line: int
) -> str | None:
    """What a row is, if it is not data."""
    cells = [cell.strip().lstrip("\ufeff") for cell in cells]
    if not any(cells):
        return "empty rows"
    if is_remark(cells, width):
        return "comments among the rows"
    if cells[:width] == layout.header:
        return "repeats of the header"
    if len(cells) < width or any(cells[width:]):
        text = quoted(layout.dialect.separator.join(cells))
        raise ModelError(
            f"{source.name}, line {line}: the table has {width} columns, but {text} has "
            f"{len(cells)}. Mend or remove the row; a cell that holds the separator needs quotes."
        )
    return None


def _json_lines(source: Source) -> Columns:
    # Numbers stay text, so that nanoseconds keep their digits.
    decode = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str).decode

    def records() -> Iterator[tuple[int, dict[str, str]]]:
        with source.text() as stream:
            for line, text in enumerate(stream, 1):
                if text[0] != "{" and (not text.strip() or is_remark([text])):
                    continue
                try:
                    yield line, _flat(decode(text.lstrip("\ufeff")))
                except (ValueError, AttributeError, RecursionError):
                    raise ModelError(
                        f"{source.name}, line {line}: {quoted(text.strip())} is not one JSON "
                        "object. JSON Lines has one whole object on each line."
                    ) from None

    def chunks(column: int) -> Iterator[pd.Series]:
        cells = (record.get(names[column], "") for _, record in records())
        while chunk := list(islice(cells, CHUNK)):
            yield pd.Series(chunk, dtype=object)

    lines, keys, first = array("q"), {}, []
    for line, record in records():
        lines.append(line)
        keys.update(record)
        if len(lines) <= SAMPLE:
            first.append(record)
    names = list(keys)
    return Columns(names, lines, chunks, [[r.get(name, "") for name in names] for r in first], [])


def _flat(record: dict[str, Any], prefix: str = "") -> dict[str, str]:
    """An object's values as text, with nested keys joined by points."""
    flat = {}
    for key, value in record.items():
        if isinstance(value, dict):
            flat.update(_flat(value, f"{prefix}{key}."))
        else:
            flat[prefix + key] = str(value)
    return flat


def _parquet(source: Source) -> Columns:
    arrow = import_extra("pyarrow", "store")
    parquet = import_extra("pyarrow.parquet", "store")

    @contextmanager
    def opened() -> Iterator[Any]:
        with source.binary() as stream:
            try:
                yield parquet.ParquetFile(stream)
            except arrow.ArrowException as error:
                raise ModelError(
                    f"{source.name} is cut short or damaged ({error}). Copy or export it again."
                ) from None

    def text(cells: Any) -> list[str]:
        return [str(cell) for cell in cells.to_pandas()]

    def chunks(column: int) -> Iterator[pd.Series]:
        with opened() as file:
            for batch in file.iter_batches(CHUNK, columns=[names[column]]):
                cells = batch.column(0).to_pandas()
                typed = cells.dtype.kind in "iufmM"
                yield cells if typed else pd.Series(text(batch.column(0)), dtype=object)

    with opened() as file:
        names, count = file.schema_arrow.names, file.metadata.num_rows
        top = next(file.iter_batches(SAMPLE)).columns if count else []
        sample = [list(row) for row in zip(*map(text, top), strict=True)]
    return Columns(names, range(1, count + 1), chunks, sample, [], counts_in="row")

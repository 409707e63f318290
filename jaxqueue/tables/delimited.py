"""The rows of a text table. Arrow parses them, after the few irregular lines are set right."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from jaxqueue.tables.cells import quoted
from jaxqueue.tables.layout import REMARK, Layout, is_remark

COMMENTS, HEADERS = "comments among the rows", "repeats of the header"
_TOTAL = re.compile(r"""[|" ]*(grand )?(totals?|sum|summe|gesamt|average|avg|mean):?["\s]*""", re.I)

Batch = tuple[np.ndarray, list[pa.Array]]  # each row's line, and the text of some columns
Skipped = list[tuple[int, str, str | None]]  # a line; what it is, or its fault; a faulty one's text


def delimited(
    blocks: Iterable[str], layout: Layout, columns: list[int], skipped: Skipped
) -> Iterator[Batch]:
    """Blocks of whole lines as rows. Lines that are not rows are added to `skipped`."""
    separator, first = layout.dialect.separator, 1
    for block, following in pairwise(chain(blocks, [""])):
        lines = pc.split_pattern(pa.array([block.removesuffix("\n")]), "\n").flatten()
        numbers = np.arange(first, first := first + len(lines))
        for pattern, replacement in layout.dialect.rewrites:
            lines = pc.replace_substring_regex(lines, pattern, replacement)
        filled = pc.binary_length(pc.ascii_ltrim(lines, f"{separator} \t"))
        kept = (numbers >= layout.start) & (np.asarray(filled) > 0)
        if not following:
            for at in np.flatnonzero(kept)[-100:][:0:-1]:
                text = lines[at].as_py().strip(f"{separator} \t")
                if _TOTAL.fullmatch(text.partition(separator)[0]):
                    kept[at] = False
                    skipped.append((numbers[at], "the totals at the end", None))
                elif text and not is_remark([text]):
                    break
        if (irregular := kept & ~_is_regular(lines, block, layout)).any():
            texts = lines.to_pylist()
            for at in np.flatnonzero(irregular).tolist():
                if kept[at] and (fault := _mend(texts, at, kept, layout)):
                    kept[at] = False
                    skipped.append((numbers[at], *fault))
            lines = pa.array(texts)
        yield numbers[kept], _parsed(lines.filter(kept), layout, columns)


def _is_regular(lines: pa.Array, block: str, layout: Layout) -> np.ndarray:
    """Which lines are one whole row, and cannot be a comment, an empty row or the header."""
    width, by = len(layout.names), f"\\x{ord(layout.dialect.separator):02x}"
    header = re.sub(r"(?a)([^\w\x80-\U0010ffff])", r"\\\1", next(filter(None, layout.names), "#"))
    other = pc.match_substring_regex(lines, rf'^[\s"{by}]*($|{REMARK}|\x{{feff}}|{header[:200]})')
    if ('"' in block or "\0" in block) and width <= 500:  # Longer patterns do not compile.
        cell = rf'("([^"\x00]|"")*"|[^"\x00{by}]*)'
        whole = pc.match_substring_regex(lines, f"^{cell}({by}{cell}){{{width - 1}}}$")
    else:
        whole = pc.equal(pc.count_substring(lines, layout.dialect.separator), width - 1)
        if '"' in block or "\0" in block:
            whole = pc.and_not(whole, pc.match_substring_regex(lines, r'["\x00]'))
    return np.asarray(pc.and_not(whole, other))


def _mend(
    lines: list[str], at: int, kept: np.ndarray, layout: Layout
) -> tuple[str, str | None] | None:
    """Rewrite the row that starts here as one regular line, or say why it is not a row."""
    line, separator, width = lines[at], layout.dialect.separator, len(layout.names)
    cells, taken = layout.dialect.record(lines[i] + "\n" for i in range(at, len(lines)))
    if "\0" in line:
        return " holds binary data. Remove it.", line
    if cells is None or (taken > 1 and len(cells) != width):
        cells, taken = [cell.strip() for cell in line.split(separator)], 1
        # Between tabs, many programs write a quotation mark as any other character.
        if separator != "\t" and not is_remark(cells):
            return (
                " has a quotation mark that is not closed at the end of its cell. Close it.",
                line,
            )
    if not any(cells):
        return "empty rows", None
    if is_remark(cells, width):
        return COMMENTS, None
    if cells[:width] == layout.names:
        return HEADERS, None
    if len(cells) < width or any(cells[width:]):
        return (
            f": the table has {width} columns, but {quoted(line)} has {len(cells)}. Mend the "
            "row, quote a cell that holds the separator, or choose one kind of row with --where."
        ), line
    kept[at + 1 : at + taken] = False
    cells = [cell.replace('"', '""').replace("\n", " ") for cell in cells[:width]]
    lines[at] = separator.join(f'"{cell}"' for cell in cells)
    return None


def _parsed(lines: pa.Array, layout: Layout, columns: list[int]) -> list[pa.Array]:
    if not len(lines):
        return [pa.array([], pa.string()) for _ in columns]
    text = pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\n")[0].as_buffer()
    names, wanted = [str(i) for i in range(len(layout.names))], [str(i) for i in columns]
    table = csv.read_csv(
        pa.BufferReader(text.to_pybytes() + b"\n"),
        csv.ReadOptions(use_threads=False, block_size=text.size + 2, column_names=names),
        csv.ParseOptions(delimiter=layout.dialect.separator),
        csv.ConvertOptions(include_columns=wanted, column_types=dict.fromkeys(wanted, pa.string())),
    )
    return [column.combine_chunks() for column in table.columns]

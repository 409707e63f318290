"""A table with a column for each parameter and a row for each point of a sweep."""

import json

import numpy as np

from jaxqueue.errors import ModelError, unknown_name
from jaxqueue.model.metrics import Metrics
from jaxqueue.model.model import Model, parameters, refuse_beside_table
from jaxqueue.tables.cells import is_number, quoted
from jaxqueue.tables.table import Table, read_table, simplified
from jaxqueue.tables.text import PathLike


def read_points(
    path: PathLike, model: Model, decimal: str | None = None
) -> tuple[dict[str, np.ndarray], list[str]]:
    """The points, and notes on how they were read. Rows of an earlier result are points too."""
    table, points = read_table(path, decimal=decimal), {}
    known = {simplified(name): name for name in (*parameters(model), "job_mean")}
    results = {simplified(name) for name in ("point", *Metrics._fields)}
    if len(table.unnamed) == len(table.names):
        raise ModelError(f"{path} has no header. Name a parameter above each column.")

    def is_aside(column: str) -> bool:
        """Results, row numbers and remarks. Any other numbers may be a misspelt parameter."""
        remarks = simplified(column) not in known and not table.holds(column, is_number)
        return remarks or simplified(column) in results or column in table.unnamed

    skipped = list(filter(is_aside, table.names))
    for column in (column for column in table.names if column not in skipped):
        if (name := known.get(simplified(column))) is None:
            raise ModelError(f"{path}: {unknown_name('parameter', column, known.values())}")
        if name in points:
            raise ModelError(f"{path} has more than one column for {name}. Keep one.")
        lists = np.ndim(parameters(model).get(name, 0.0)) > 0
        points[name] = _lists(table, column) if lists else table.numbers(column)
    if not points:
        raise ModelError(f"{path} has no column for a parameter: {', '.join(known.values())}.")
    refuse_beside_table(model, points)
    notes = table.notes + [f"Column {quoted(column)} is not used." for column in skipped]
    gaps = [np.isnan(values).reshape(len(table), -1).any(axis=1) for values in points.values()]
    if (empty := np.any(gaps, axis=0)).any():
        notes.append(
            f"{empty.sum():,} of {len(table):,} points lack a value and will be invalid "
            f"(the first is at {table.where(int(empty.argmax()))})."
        )
    return points, notes


def _lists(table: Table, column: str) -> np.ndarray:
    try:
        return np.array([json.loads(c) for chunk in table.chunks(column) for c in chunk], float)
    except (ValueError, TypeError):
        raise ModelError(
            f'{table.path}: column {quoted(column)} must hold lists of one length, like "[1, 2.5]".'
        ) from None

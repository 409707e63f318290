"""A table with a column for each parameter and a row for each point of a sweep."""

import numpy as np

from jaxqueue.errors import ModelError, unknown_name
from jaxqueue.files.cells import is_number, quoted
from jaxqueue.files.table import read_table, simplified
from jaxqueue.files.text import PathLike
from jaxqueue.model.metrics import Metrics
from jaxqueue.model.model import Model, parameters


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
        points[name] = table.numbers(column)
    if not points:
        raise ModelError(f"{path} has no column for a parameter: {', '.join(known.values())}.")
    notes = table.notes + [f"Column {quoted(column)} is not used." for column in skipped]
    if (empty := np.isnan(list(points.values())).any(axis=0)).any():
        notes.append(
            f"{empty.sum():,} of {len(table):,} points lack a value and will be invalid "
            f"(the first is at {table.where(int(empty.argmax()))})."
        )
    return points, notes

"""A table of measured speeds and their power."""

import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxqueue.errors import ModelError
from jaxqueue.model.costs import PowerTable
from jaxqueue.tables.cells import is_number, quoted
from jaxqueue.tables.table import Conditions, Table, listed, read_table
from jaxqueue.tables.text import PathLike
from jaxqueue.tables.times import words

_NAMES = {
    "speed": re.compile(r"speed|freq|clock|\b[kmg]? ?hz\b"),
    "power": re.compile(r"power|watt|\b[kmuµ]? ?w\b"),
}


class PowerFile(NamedTuple):
    """A power table, sorted by speed and in the file's units, and how it was read."""

    table: PowerTable
    speed_column: str
    power_column: str
    notes: tuple[str, ...]


def read_power_table(
    path: PathLike,
    *,
    speed_column: str | int | None = None,
    power_column: str | int | None = None,
    where: Conditions | None = None,
    decimal: str | None = None,
) -> PowerFile:
    """Read speeds and the power drawn at each.

    Args:
        speed_column: a name, or a number from 1. Needed when the names do not show it.
        power_column: the same, for the power.
        where: keeps the rows in which each of these columns has the given value.
        decimal: "." or ",", for a file in which 1.234 or 1,234 could be read both ways.
    """
    table = read_table(path, decimal=decimal).matching(where)
    speed_name, power_name = _columns(table, {"speed": speed_column, "power": power_column})
    speeds, power = table.numbers(speed_name), table.numbers(power_name)
    notes = [f"Speeds are from {quoted(speed_name)} and power from {quoted(power_name)}."]
    notes += table.notes

    missing = np.isnan(speeds) | np.isnan(power)
    if missing.all():
        raise ModelError(
            f"{table.path} has no row with both {quoted(speed_name)} and {quoted(power_name)}. "
            "Check --speed-column and --power-column."
        )
    if missing.any():
        lines = ", ".join(str(table.line(row)) for row in np.flatnonzero(missing)[:10])
        notes.append(
            f"Left out {missing.sum()} of {len(table)} rows for a missing speed or power "
            f"(line {lines})."
        )
    rows = sorted(np.flatnonzero(~missing).tolist(), key=lambda row: speeds[row])
    for row in rows:
        if not 0 < speeds[row] < np.inf:
            raise ModelError(
                f"{table.where(row)}: the speed must be positive and finite, but is "
                f"{speeds[row]:g}. Remove the row; idle power is given apart from the table."
            )
        if not 0 <= power[row] < np.inf:
            raise ModelError(
                f"{table.where(row)}: the power must be zero or more, and finite, but is "
                f"{power[row]:g}. Correct it, or remove the row."
            )
    for first, again in pairwise(rows):
        if speeds[first] == speeds[again]:
            raise ModelError(
                f"{table.where(again)}: the speed {speeds[again]:.12g} is repeated from line "
                f"{table.line(first)}. Keep one row for each speed."
            )
    return PowerFile(PowerTable(speeds[rows], power[rows]), speed_name, power_name, tuple(notes))


def _columns(table: Table, given: dict[str, str | int | None]) -> tuple[str, str]:
    """The speed's column and the power's: as given, else by name, else as the only ones left."""
    chosen = {role: table.find(name) for role, name in given.items() if name is not None}
    for role, pattern in _NAMES.items():
        named = [n for n in table.names if pattern.search(words(n)) and n not in chosen.values()]
        if role not in chosen and len(named) == 1:
            chosen[role] = named[0]
    left = [n for n in table.names if table.holds(n, is_number) and n not in chosen.values()]
    wanted = [role for role in _NAMES if role not in chosen]
    # A column with another name could be anything, such as a voltage.
    if len(left) == len(wanted) and table.unnamed.issuperset(left) and len(table.names) == 2:
        chosen.update(zip(wanted, left, strict=True))
    elif wanted:
        options = " and ".join(f"--{role}-column" for role in wanted)
        raise ModelError(
            f"{table.path}: no single column is named as the {' or the '.join(wanted)}. "
            f"Its columns are {listed(table.names)}; choose with {options}."
        )
    if chosen["speed"] == chosen["power"]:
        raise ModelError(
            f"{table.path}: --speed-column and --power-column are both {quoted(chosen['speed'])}. "
            f"Its columns are {listed(table.names)}."
        )
    return chosen["speed"], chosen["power"]

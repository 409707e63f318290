"""Counts in the text of a program that XLA has compiled for a GPU."""

import re
from typing import NamedTuple

_LAUNCHES = ("fusion", "copy", "custom-call")


class Counts(NamedTuple):
    launches: int
    waits: int  # times that the host waits for the device


def counted(text, turns=0):
    """The counts for one run, which takes the cheapest branch of every conditional.

    Each fusion, copy or custom call is a launch. The host waits at each conditional, and at each
    test of a loop whose length the compiler does not know. Such a loop is given `turns` turns.
    """
    bodies = dict(re.findall(r"^(?:ENTRY )?(%[\w.-]+) \([^\n]*\{\n(.*?)^\}", text, re.M | re.S))

    def within(name):
        launches = waits = 0
        for line in bodies[name].splitlines():
            found = re.search(r"[\]})] ([a-z-]+)\(", line)
            operation = found[1] if found else None
            if operation in _LAUNCHES:
                inner = Counts(1, 0)
            elif operation == "while":
                body, test = (within(_named(line, part)[0]) for part in ("body", "condition"))
                known = re.search(r"known_trip_count\W+n\W+(\d+)", line)
                n = int(known[1]) if known else turns
                tests = 0 if known else n + 1
                inner = Counts(n * body.launches + tests * test.launches, n * body.waits + tests)
            elif operation == "conditional":
                branch = min(map(within, _named(line, r"\w+_computations?")))
                inner = branch._replace(waits=branch.waits + 1)
            elif operation in ("call", "async-start"):
                inner = within(_named(line, "(?:to_apply|calls)")[0])
            else:
                continue
            launches, waits = launches + inner.launches, waits + inner.waits
        return Counts(launches, waits)

    return within(re.search(r"^ENTRY (%[\w.-]+)", text, re.M)[1])


def _named(line, attribute):
    """The computations that an instruction's attribute names."""
    values = re.findall(rf"\b{attribute}=(\{{[^}}]*\}}|%[\w.-]+)", line)
    return re.findall(r"%[\w.-]+", " ".join(values))

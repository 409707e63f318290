"""How many cores and how much memory this process may use."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def cpu_cores() -> int:
    """The cores that this process is bound to, or fewer if its container has a smaller quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quotas = [math.ceil(found[0] / found[1]) for found in _limits("", "cpu.max") if found[1:]]
    return max(1, min([cores or 1, *quotas]))


def memory_bytes() -> int:
    """The machine's memory, or less if a container or a Slurm job has less."""
    posix = os.name == "posix"
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if posix else 2**33]
    limits += [found[0] for found in _limits("", "memory.max")]
    limits += [found[0] for found in _limits("memory", "memory.limit_in_bytes")]
    # Slurm counts in MiB, and need not enforce its limit through a control group.
    per_node, per_core = _variable("SLURM_MEM_PER_NODE"), _variable("SLURM_MEM_PER_CPU")
    limits += [2**20 * per_node, 2**20 * per_core * _variable("SLURM_CPUS_ON_NODE")]
    return min(limit for limit in limits if limit > 0)


def _limits(controller: str, name: str) -> Iterator[list[int]]:
    """The numbers in a file of this process's control group, and of each group above that.

    Version 2 of control groups has the controller "". A file that says "max" is left out.
    """
    groups = {Path("/")}
    with suppress(OSError, ValueError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, own = line.split(":", 2)
            if controller in controllers.split(","):
                groups |= {Path(own), *Path(own).parents}
    for group in groups:
        with suppress(OSError, ValueError):
            text = (_GROUPS / controller / group.relative_to("/") / name).read_text()
            if words := text.split():
                yield [int(word) for word in words]


def _variable(name: str) -> int:
    text = os.environ.get(name, "")
    return int(text) if text.isdecimal() else 0

"""A trace on its way through one server, or through several."""

from collections.abc import Iterator
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxqueue.errors import ModelError
from jaxqueue.model.jobs import PhaseType
from jaxqueue.model.trace import checked_trace
from jaxqueue.model.value import whole_number
from jaxqueue.numerics.precision import Real, in_float64
from jaxqueue.programs.devices import on_cpu
from jaxqueue.programs.program import program
from jaxqueue.simulation.intervals import Intervals, Job, State, serve
from jaxqueue.simulation.rules import check_rules
from jaxqueue.simulation.sampling import wake_times
from jaxqueue.simulation.server import Server

Columns = TypeVar("Columns", bound=tuple)

# Every trace goes through one compiled program, this many jobs at a time.
_RUN_LENGTH = 2**13


class Recording(NamedTuple):
    """Jobs in order of arrival, which are dealt in turn to some equal servers.

    `discipline` and `control` name the rules that those work by.
    """

    times: np.ndarray
    sizes: np.ndarray
    servers: int = 1
    discipline: str = "fifo"
    control: str = "work"

    @classmethod
    def of(
        cls,
        times: Real,
        sizes: Real,
        servers: int = 1,
        discipline: str = "fifo",
        control: str = "work",
    ) -> "Recording":
        check_rules(discipline, control)
        trace, servers = checked_trace(times, sizes)[1], whole_number("servers", servers, 1)
        if not (trace.times[-1] or trace.sizes.any()):
            raise ModelError(
                "The trace covers no time to average over: it needs a size above zero, or two "
                "different times."
            )
        if servers > len(trace.sizes):
            raise ModelError(
                f"There are more servers ({servers:,}) than jobs ({len(trace.sizes):,}). Give "
                "fewer servers, or a longer trace."
            )
        return cls(*trace, servers, discipline, control)

    @property
    def rules(self) -> tuple[str, str]:
        return self.discipline, self.control

    @property
    def is_plain(self) -> bool:
        """Whether the workload's path alone gives the response times, with no list of jobs."""
        return self.rules == ("fifo", "work")

    def part(self, rows: slice) -> "Recording":
        """Some of the jobs, as a trace of their own."""
        times, servers = self.times[rows], min(self.servers, len(self.times[rows]))
        return self._replace(times=times - times[0], sizes=self.sizes[rows], servers=servers)

    @property
    def arrival_rate(self) -> float:
        """At one server."""
        return (len(self.times) - 1) / self.times[-1] / self.servers

    def order(self) -> np.ndarray:
        """The first server's jobs, then the second's, and so on."""
        return np.argsort(np.arange(len(self.sizes)) % self.servers, kind="stable")

    def jobs(self, wake_time: Real | PhaseType | None = None, seed: int = 0) -> Job:
        """In that order. Each server's jobs end with an infinite gap."""
        ends = np.full(self.servers, np.inf)
        gaps = np.append(self.times[self.servers :] - self.times[: -self.servers], ends)
        order = self.order()
        wakings = wake_times(wake_time, len(order), seed)
        return Job(self.sizes[order], gaps[order], wakings, self.times[order])


def runs_of(server: Server, jobs: Job) -> Iterator[Intervals]:
    """The jobs' intervals, from an empty server until the last job is done."""
    state = State.first(server)
    for first in range(0, len(jobs.size), _RUN_LENGTH):
        state, run = _serve(server, state, cut(jobs, first, _RUN_LENGTH))
        yield run.between(0, len(jobs.size) - first)


def cut(columns: Columns, first: int, length: int, stop: int | None = None) -> Columns:
    """`length` rows from `first` on. Past `stop` or the end they are zeros, which do nothing."""

    def rows(column: np.ndarray) -> np.ndarray:
        part, padded = column[:stop][first : first + length], np.zeros(length, column.dtype)
        padded[: len(part)] = part
        return padded

    return jax.tree.map(rows, columns)


_serve = on_cpu()(in_float64(program(serve)))

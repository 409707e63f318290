"""What the line asks of a kernel."""

from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np

from jaxqueue.batch.plan import Plan
from jaxqueue.model.model import Model
from jaxqueue.numerics.precision import Numbers

# Arrays by threshold and row: those fields of `Averages` that are not None, and any other variable.
# They stay on the device that computed them, with their padding.
Found = dict[str, Numbers]
Columns = dict[str, Numbers]
# What a row is like. A "quick" one takes about as long as its share of a call's overhead. Few
# "bulky" ones fit in a core's cache. To pad a batch with "slow" ones could take longer than to
# compile for the sweep's own length. "Very slow" ones take milliseconds, so that a full batch
# would hold up Ctrl-C.
Pace = Literal["quick", "usual", "bulky", "very bulky", "slow", "very slow"]


@dataclass(frozen=True)
class Rows:
    """One call's work. The last real row is repeated to make up `count`."""

    values: Columns  # for `Model.replace`, by row; it may be empty
    count: int
    thresholds: np.ndarray | None  # for every row; or None, and each row has its own


class Calls(Protocol):
    """A kernel's calls for one structure. They run on JAX's default device."""

    def __call__(self, rows: Rows) -> list[Found]:
        """The results, for one run of the thresholds after another."""

    def bytes_for(self, rows: Rows) -> int:
        """The memory that a call takes, by the compiler's figure. It computes nothing."""


class Kernel(Protocol):
    """It is pickled to a cluster's workers, and called from many threads at once."""

    @property
    def about(self) -> dict[str, str]:
        """Attributes for the result. A store is resumed only if they are the same."""

    @property
    def pace(self) -> Pace: ...

    def devices(self) -> list[Any]:
        """Those of this process that it should run on."""

    def calls(self, plan: Plan, model: Model) -> Calls: ...

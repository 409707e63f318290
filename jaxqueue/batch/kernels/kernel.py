"""What the line asks of a kernel."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from jaxqueue.batch.plan import Plan
from jaxqueue.model.model import Model

# Arrays by threshold and row: those fields of `Averages` that are not None, and any other variable.
Found = dict[str, np.ndarray]


@dataclass(frozen=True)
class Rows:
    """One call's work. The last real row is repeated to make up `count`."""

    values: dict[str, np.ndarray]  # for `Model.replace`, by row; it may be empty
    count: int
    thresholds: np.ndarray | None  # for every row; or None, and each row has its own


class Kernel(Protocol):
    """It is pickled to a cluster's workers, and called from many threads at once."""

    @property
    def fields(self) -> tuple[str, ...]:
        """The keys of `Found`."""

    @property
    def about(self) -> dict[str, str]:
        """Attributes for the result. A store is resumed only if they are the same."""

    @property
    def is_slow(self) -> bool:
        """Whether padding a batch could take longer than compiling for the sweep's own length."""

    def row_floats(self, plan: Plan, model: Model) -> int:
        """About how many numbers one row holds on the device."""

    def solver(self, plan: Plan, model: Model) -> Callable[[Rows], Found]:
        """The function for the batches of one structure. It runs on JAX's default device."""

"""The models of a sweep. Curves can share a batch only if they share one of them."""

import functools
import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from jaxqueue.batch.plan import Plan
from jaxqueue.errors import ModelError
from jaxqueue.model.model import Model

_SAMPLED_ROWS = 256


class Structures:
    """The combinations of the values that set shapes: whole parts, `step`, `cap` and the like."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._axes = plan, plan.having("structure")
        # For each dimension and each position along it: the first position with the same values.
        self._firsts = {}
        for dim in dict.fromkeys(axis.dim for axis in self._axes):
            seen: dict[tuple, int] = {}
            keys = zip(*(_keys(a.values) for a in self._axes if a.dim == dim), strict=True)
            self._firsts[dim] = np.array([seen.setdefault(k, i) for i, k in enumerate(keys)])
        self.count = math.prod(len(set(firsts)) for firsts in self._firsts.values())
        self.model = functools.lru_cache(256)(self._model)

    def of(self, curves: np.ndarray) -> np.ndarray:
        """A number for each curve's structure."""
        number = np.zeros_like(curves)
        for dim, firsts in self._firsts.items():
            number = number * len(firsts) + firsts[self._plan.positions(dim, curves)]
        return number

    def among(self, curves: np.ndarray) -> list[tuple[int, slice | np.ndarray]]:
        """Each structure that these curves have, with the positions of its own."""
        if not self._firsts:
            return [(0, slice(None))]
        numbers = self.of(curves)
        return [(number, np.flatnonzero(numbers == number)) for number in np.unique(numbers)]

    def _model(self, number: int) -> Model | None:
        """A structure's model, or None if it is malformed."""
        where = np.unravel_index(number, [len(firsts) for firsts in self._firsts.values()])
        positions = dict(zip(self._firsts, where, strict=True))
        chosen = {axis.name: axis.values.item(positions[axis.dim]) for axis in self._axes}
        # What other axes set must not count against the model: a far threshold, or a power table.
        neutral = {axis.name: 0.0 for axis in self._plan.having("threshold", "weight")}
        for row in self._stand_ins(positions):
            with suppress(ModelError):
                return self._plan.model.replace(**chosen, **neutral | row)
        return None

    def _stand_ins(self, positions: dict[str, Any]) -> Iterator[dict[str, Any]]:
        """Values for what the rows replace: the base model's, and then those of some rows.

        A higher `cap` may take the base model's speeds past a power table, and not a row's.
        """
        yield {}
        axes = self._plan.having("curve")
        free = {axis.dim: len(axis.values) for axis in axes if axis.dim not in positions}
        count = math.prod(free.values())
        for number in np.linspace(0, count - 1, min(count, _SAMPLED_ROWS)).astype(int):
            at = positions | dict(
                zip(free, np.unravel_index(number, [*free.values()]), strict=True)
            )
            yield {axis.name: axis.values[at[axis.dim]] for axis in axes}


def _keys(values: np.ndarray) -> list[Any]:
    # A user's curve need not be hashable, so whole parts are the same only if they are one object.
    return list(map(id, values)) if values.dtype == object else values.tolist()

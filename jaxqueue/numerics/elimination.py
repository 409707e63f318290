"""Linear systems of Markov chains, solved without a subtraction.

Each pivot is the sum of what leaves a state, never one less what stays (Grassmann, Taksar and
Heyman). So every entry keeps its digits, however far apart the rates are. No diagonal is read.

The arrays are NumPy's or JAX's, and may have more axes at the end, which run over a batch.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxqueue.numerics.control import scan
from jaxqueue.numerics.precision import Either, Numbers, is_traced, namespace
from jaxqueue.numerics.scaled import ratio


def accrued(
    jumps: Float[Either, "states states *#lanes"],
    exits: Float[Either, "states *#lanes"],
    rewards: Float[Numbers, "states columns *#lanes"],
) -> Float[Either, "states columns *lanes"]:
    """(-T)^-1 rewards, for the chain with these rates between its states and out of them.

    With chances in place of rates, it is (I - jumps)^-1 rewards.
    """
    size, xp = len(exits), namespace(jumps, exits, rewards)
    if size <= 1:
        return rewards * _reciprocal(exits[:, None])
    if size == 2:
        first, second, onward, back = exits[0], exits[1], jumps[0, 1], jumps[1, 0]
        # No two exits are multiplied together, since both may be tiny.
        pivot = second + back
        share = onward * _reciprocal(pivot)
        top = (rewards[0] + share * rewards[1]) * _reciprocal(first + share * second)
        return xp.stack([top, (rewards[1] + back * top) * _reciprocal(pivot)])

    def eliminate(rows: Numbers, state: Numbers) -> tuple[Numbers, None]:
        others = _batched(xp.arange(rows.shape[1]) != state, exits)
        row = xp.where(others, rows[state], 0.0)
        row *= _reciprocal(xp.sum(row[: size + 1], axis=0))
        rows = xp.where(others, rows, 0.0) + rows[:, state, None] * row
        return xp.where(others[:size, None], rows, row), None

    parts = [jumps, exits[:, None], rewards]
    batch = np.broadcast_shapes(*(part.shape[2:] for part in parts))
    start = xp.concatenate([xp.broadcast_to(p, p.shape[:2] + batch) for p in parts], axis=1)
    return scan(eliminate, start, np.arange(size))[0][:, size + 1 :]


def occupation(jumps: Either, exits: Either) -> Either:
    """(-T)^-1: the mean time in each state before the chain exits, from each state."""
    return accrued(jumps, exits, _batched(np.eye(len(exits)), exits))


def stationary(rates: Float[Either, "states states *lanes"]) -> Float[Either, "states *lanes"]:
    """The share of time in each state of an irreducible chain, from the returns to state 0."""
    xp = namespace(rates)
    between = xp.sum(rates[0, 1:, None] * occupation(rates[1:, 1:], rates[1:, 0]), axis=0)
    times = xp.concatenate([xp.ones_like(rates[0, :1]), between])
    return times / xp.sum(times, axis=0)


def _reciprocal(pivot: Any) -> Any:
    return _traced_reciprocal(pivot) if is_traced(pivot) else 1 / pivot


@jax.custom_jvp
def _traced_reciprocal(pivot: Array) -> Array:
    """Above an overload a pivot may be 1e-280, and JAX's own rule would square that."""
    return 1 / pivot


@_traced_reciprocal.defjvp
def _reciprocal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    found = ratio(jnp.ones(()), *primals)
    return found, -found * (found * tangents[0])


def _batched(shared: Numbers, exits: Numbers) -> Numbers:
    return shared.reshape(shared.shape + (1,) * (exits.ndim - 1))

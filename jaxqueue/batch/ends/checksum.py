"""One number for all the steps that a user's own curve gives in a sweep.

It is a sum of the logarithms of every edge and speed, each with a weight of its own. Unlike a
digest, it is hardly moved by another machine's rounding. Stores hold it, so it is part of their
format: if it were worked out in another way, their finished chunks would be computed again.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqueue.batch import machine
from jaxqueue.batch.compute import Computer, on_device
from jaxqueue.batch.kernels.kernel import Found, Rows
from jaxqueue.batch.plan import Plan
from jaxqueue.batch.stream import Tile, batches
from jaxqueue.batch.structures import Structures
from jaxqueue.batch.threads import thread_pool
from jaxqueue.model.curves import PowerLaw, Steps
from jaxqueue.model.model import Model, field_names
from jaxqueue.programs.devices import cpu_devices

# About the relative change in a single edge or speed that goes unnoticed.
_TOLERANCE = 1e-10
_STEPS_IN_BATCH = 2**20
# No curve has these numbers. Logarithms are counted from the first, so that a speed of 1 adds to
# the sum too. The second stands for whatever is not positive and finite.
_ORIGIN, _MALFORMED = 0.7310585786300049, 0.2689414213699951


def own_curves(plan: Plan) -> Plan | None:
    """The sweep along only those axes that change the curve, or None if no curve is a user's."""
    curves = [plan.model.speed, *(c for a in plan.axes if a.name == "speed" for c in a.values)]
    if all(type(curve) in (PowerLaw, Steps) for curve in curves):
        return None
    names = {"speed", *(name for curve in curves for name in field_names(curve))}
    axes = [a for a in plan.having("structure", "curve") if a.name.rpartition(".")[2] in names]
    # A power table would rule out speeds that the sweep's other tables allow.
    return replace(plan, model=plan.model.replace(active=0.0), axes=tuple(axes))


def thinned(curves: Plan, most: int) -> Plan:
    """At most this many of the curves, spread evenly."""
    while curves.size > most:
        longest = max(curves.sizes, key=curves.sizes.__getitem__)
        curves = curves.part(tuple(slice(0, None, 1 + (dim == longest)) for dim in curves.sizes))
    return curves


def of(curves: Plan, advance: Callable[[int], None] = lambda count: None) -> float:
    """The checksum of what `own_curves` give now."""
    structures = Structures(curves)
    with on_device(cpu_devices()[0]):
        steps = curves.model.speed.steps().speeds.size
    rows = max(1, min(curves.size // structures.count, _STEPS_IN_BATCH // steps))
    kernel: Any = _RowSums()
    compute = Computer(curves, kernel, structures, rows)
    stream = enumerate(batches(curves, structures, [Tile(slice(0, 1), curves.region)], rows))
    sums = []
    with thread_pool(machine.cpu_cores()) as in_order:
        for call in itertools.chain.from_iterable(in_order(compute, stream)):
            # A malformed structure has no steps.
            if "sum" in call.found:
                sums.append(
                    np.sum(_weights(call.curves) * call.found["sum"][:, : len(call.curves)])
                )
            advance(len(call.curves))
    return math.fsum(sums)


def agree(one: float, other: Any) -> bool:
    return isinstance(other, float) and abs(one - other) <= _TOLERANCE


class _RowSums:
    """As much of a kernel as `Computer` needs."""

    def devices(self) -> list[Any]:
        """CPUs round more alike than GPUs do."""
        return cpu_devices()[:1]

    def calls(self, plan: Plan, model: Model) -> Callable[[Rows], list[Found]]:
        # A new function, for which JAX runs the user's code again.
        def row(values: dict[str, Any]) -> jax.Array:
            steps = model.replace(**values).speed.steps()
            numbers = jnp.concatenate([steps.edges, steps.speeds])
            numbers = jnp.where((numbers > 0) & (numbers < np.inf), numbers, _MALFORMED)
            # A float's bits, read as an integer, are its logarithm in straight pieces.
            logs = (numbers.view(np.int64) - np.float64(_ORIGIN).view(np.int64)) / 2.0**52
            return jnp.sum(_weights(np.arange(len(logs))) * logs)

        each = jax.jit(lambda values: jax.vmap(row)(values) if values else row(values))
        return lambda rows: [{"sum": np.broadcast_to(each(rows.values), (1, rows.count))}]


def _weights(places: np.ndarray) -> np.ndarray:
    """Scattered over 1 to 2 and -1 to -2, so that two changes do not cancel."""
    mixed = (places.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    scattered = mixed.view(np.int64) / 2.0**63
    return scattered + np.sign(scattered)

"""One round of an optax optimiser, over a batch of runs.

A turn observes the merit and its gradient, and then updates the numbers. The default optimiser does
both in one loop on the device. A user's takes them as two programs, so that the first, which holds
the solver, is the same for every optimiser.
"""

import functools
import reprlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxqueue.errors import ModelError
from jaxqueue.exact.method import TRY_AGAIN
from jaxqueue.exact.solver import Solver
from jaxqueue.model.model import Model
from jaxqueue.numerics.control import choose
from jaxqueue.numerics.precision import Numbers
from jaxqueue.tuning.search.bounds import EDGE_GAP
from jaxqueue.tuning.search.box import Shapes, unflattened
from jaxqueue.tuning.search.lbfgs import lbfgs
from jaxqueue.tuning.search.measure import compiled, measured
from jaxqueue.tuning.search.own_code import Code, Curve, Rows
from jaxqueue.tuning.search.problem import Scale, rank

MOST_TURNS = 1500
# Limits are aimed at from this far inside, so that the last turns keep them.
MARGIN = 2e-8
# A round ends when no run's merit has fallen by this much for some turns. Without a line search,
# a merit may rise for many.
_PROGRESS, _PATIENCE, _LONG_PATIENCE = 1e-10, 15, 300


class Lane(NamedTuple):
    """What one run needs for a round."""

    start: Numbers  # unfolded
    low: Numbers
    high: Numbers
    units: Numbers  # of the optimiser's numbers, in each unit of position
    multipliers: Numbers
    stiffness: Numbers
    scale: Scale
    fixed: Rows


class Seen(NamedTuple):
    """What one run has met. Each pair is a value and its position."""

    least_merit: tuple[Numbers, Numbers]
    least_rank: tuple[Numbers, Numbers]
    merit: Numbers  # the last
    slopes: Numbers  # the last
    status: Numbers  # the last
    mark: Numbers  # the merit when it last made progress
    marked: Numbers  # that turn
    turns: Numbers
    history: Numbers  # the objective's score at each turn that lowered the rank, and NaN at others

    @property
    def progress(self) -> tuple:
        return self.turns, self.marked, self.status


class Setting(NamedTuple):
    """What the runs share."""

    solver: Solver
    model: Model
    # These three are the box's.
    least: Numbers
    free: Numbers
    scale: Numbers


class Merit(NamedTuple):
    """The augmented Lagrangian of one run, as a static argument of a program."""

    shapes: Shapes
    has_edges: bool
    kinds: tuple[str, ...]
    curve: Curve
    own: Code | None

    def __call__(self, numbers: Array, setting: Setting, lane: Lane) -> tuple[Array, tuple]:
        position = _folded(numbers / lane.units, lane.low, lane.high)
        flat = jnp.asarray(setting.least).at[setting.free].set(setting.scale * jnp.sinh(position))
        row = unflattened(flat, self.shapes)
        if self.has_edges:
            row["edges"] = jnp.sort(row["edges"]) * (1 + EDGE_GAP) ** np.arange(len(row["edges"]))
        found = measured(setting.solver, setting.model, *self.curve(row, lane.fixed))
        own = self.own(row, lane.fixed) if self.own else ()
        asked = jnp.array([*found.picked(self.kinds), *own])
        scores = lane.scale.scores(found._replace(asked=asked))
        pressed = jnp.maximum(lane.multipliers + lane.stiffness * (scores[1:] + MARGIN), 0)
        penalty = jnp.sum(pressed**2 - lane.multipliers**2) / (2 * lane.stiffness)
        return scores[0] + penalty, (position, scores, found.status.astype(int))


# From the setting, the lanes and the most turns, what each lane has seen.
Round = Callable[[Setting, Lane, int], Seen]


def rounds_of(optimizer: optax.GradientTransformation | None, merit: Merit) -> Round:
    if optimizer is None:
        return functools.partial(_round_on_device, merit=merit)
    optimizer = accepting_extras(optimizer)
    # A user's optimiser may be edited, so its programs last no longer than this search.
    start = compiled(jax.vmap(optimizer.init))
    update = compiled(functools.partial(_updated, optimizer, merit))

    def round_on_host(setting: Setting, lanes: Lane, turns: int) -> Seen:
        numbers = lanes.start * lanes.units
        state = start(numbers)
        setting, lanes, seen = jax.device_put((setting, lanes, _nothing_seen(lanes)))
        while True:
            seen = _observe(setting, lanes, numbers, seen, merit=merit)
            numbers, state = update(setting, lanes, numbers, state, seen.merit, seen.slopes)
            if not _goes_on(jax.device_get(seen.progress), turns, _LONG_PATIENCE):
                return seen

    return round_on_host


def accepting_extras(optimizer: Any) -> optax.GradientTransformationExtraArgs:
    """A user's optimiser, in a form that takes all that `_updated` gives. It may be refused."""
    has_methods = all(callable(getattr(optimizer, name, None)) for name in ("init", "update"))
    if isinstance(optimizer, type) or not has_methods:
        call = " Call it, with its learning rate." if callable(optimizer) else ""
        raise ModelError(
            "optimizer must be an optax optimiser, such as optax.adam(0.05), but is "
            f"{reprlib.repr(optimizer)}.{call}"
        )
    # Some say that they take extra arguments, and take none.
    bare = optax.GradientTransformation(optimizer.init, optimizer.update)
    errors = []
    for form in map(optax.with_extra_args_support, (optimizer, bare)):

        def turn(x: Array, form: Any = form) -> Any:
            return form.update(x, form.init(x), x, value=x.sum(), grad=x, value_fn=jnp.sum)

        try:
            jax.eval_shape(turn, np.ones(2))
            return form
        except (AttributeError, TypeError, ValueError) as error:
            errors.append(str(error).partition("\n")[0])
    raise ModelError(
        "tune gives an optimiser the parameters as one array, their gradient, and value, grad and "
        "value_fn. This one needs more, as lookahead, sophia and an opaque sam do. Use another, "
        f"or write your own loop around jax.grad. It raised: {errors[-1]}"
    )


@compiled
def _round_on_device(setting: Setting, lanes: Lane, turns: Array, merit: Merit) -> Seen:
    optimizer = lbfgs()

    def turn(before: tuple) -> tuple:
        numbers, state, seen = before
        seen = _observe.function(setting, lanes, numbers, seen, merit)
        known = seen.merit, seen.slopes
        return *_updated(optimizer, merit, setting, lanes, numbers, state, *known), seen

    def goes_on(after: tuple) -> Array:
        return _goes_on(after[-1].progress, turns, _PATIENCE)

    numbers = lanes.start * lanes.units
    first = numbers, jax.vmap(optimizer.init)(numbers), _nothing_seen(lanes)
    return lax.while_loop(goes_on, turn, first)[-1]


def _nothing_seen(lanes: Lane) -> Seen:
    far = np.full(len(lanes.start), np.inf)
    zero = np.zeros(len(far), int)
    nothing = far, lanes.start
    history = np.full((len(far), MOST_TURNS), np.nan)
    return Seen(nothing, nothing, far, lanes.start, zero, far, zero, zero, history)


@compiled
def _observe(setting: Setting, lanes: Lane, numbers: Array, seen: Seen, merit: Merit) -> Seen:
    def one(lane: Lane, numbers: Array, seen: Seen) -> Seen:
        with_slopes = jax.value_and_grad(merit.__call__, has_aux=True)
        (value, (position, scores, status)), slopes = with_slopes(numbers, setting, lane)
        ranked = rank(scores)
        is_best = ranked < seen.least_rank[0]
        return Seen(
            choose(value < seen.least_merit[0], (value, position), seen.least_merit),
            choose(is_best, (ranked, position), seen.least_rank),
            value,
            jnp.where(jnp.isfinite(slopes), slopes, 0.0),
            status,
            *choose(value < seen.mark - _PROGRESS, (value, seen.turns), (seen.mark, seen.marked)),
            seen.turns + 1,
            jnp.asarray(seen.history).at[seen.turns].set(jnp.where(is_best, scores[0], np.nan)),
        )

    return jax.vmap(one)(lanes, numbers, seen)


def _updated(optimizer: Any, merit: Merit, setting: Setting, *by_lane: Any) -> tuple[Array, Any]:
    """The numbers and the optimiser's state. Only a line search calls the solver from here."""

    def one(lane: Lane, numbers: Array, state: Any, value: Array, slopes: Array) -> tuple:
        known = {"value": value, "grad": slopes, "value_fn": lambda x: merit(x, setting, lane)[0]}
        updates, state = optimizer.update(slopes, state, numbers, **known)
        return numbers + updates, state

    return jax.vmap(one)(*by_lane)


def _goes_on(progress: tuple, most: Any, patience: int) -> Any:
    turns, marked, status = progress
    has_time = (turns[0] < most) & (turns[0] < marked.max() + patience)
    return has_time & (status != TRY_AGAIN).all()


def _folded(numbers: Array, low: Numbers, high: Numbers) -> Numbers:
    """Positions that follow the numbers, but turn back smoothly at each end."""
    width, bend = high - low, _bend(high - low)
    span = width + 2 * bend
    t = span - abs((numbers - low + bend) % (2 * span) - span)
    upper = jnp.where(t > width, width - (span - t) ** 2 / (4 * bend), t - bend)
    return low + jnp.where(t < 2 * bend, t**2 / (4 * bend), upper)


def unfolded(positions: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The inverse, but never quite at an end, where there is no slope to leave it by."""
    bend = _bend(high - low)
    rooms = (np.clip(room, bend / 1e3, bend) for room in (positions - low, high - positions))
    below, above = ((np.sqrt(bend) - np.sqrt(room)) ** 2 for room in rooms)
    return np.clip(positions, low + bend / 1e3, high - bend / 1e3) - below + above


def _bend(width: Numbers) -> Numbers:
    return (width / 4).clip(1e-300, 0.1)

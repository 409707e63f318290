"""L-BFGS on the unit box.

optax's L-BFGS has no bounds, so it runs on θ with u = sin²θ: smooth, and a bound is a point like
any other. The line search is ours because a trial step may land where there is no value.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

# Values closer than this, as logarithms, differ by rounding alone.
NOISE = 1e-13
_TRIALS, _ARMIJO, _WOLFE = 40, 1e-4, 0.9
_LBFGS = optax.scale_by_lbfgs(memory_size=30)
_direction = jax.jit(_LBFGS.update)


class Point(NamedTuple):
    unit: np.ndarray
    value: float
    gradient: np.ndarray
    details: Any

    @property
    def room(self) -> np.ndarray:
        """How far each coordinate can move downhill."""
        return np.where(self.gradient > 0, self.unit, 1 - self.unit)

    @property
    def promise(self) -> float:
        """The most that moving one coordinate all the way to a bound gains, to first order."""
        return float(np.max(np.abs(self.gradient) * self.room)) if self.value < np.inf else np.inf


Objective = Callable[[np.ndarray], Point]


def minimise(objective: Objective, unit: np.ndarray, goal: float, iterations: int) -> list[Point]:
    """The path from `unit` until `promise` is below the goal, or no step gains anything."""
    path = [objective(unit)]
    while goal < path[-1].promise < np.inf and len(path) <= iterations:
        steps = _descend(objective, path[-1], goal, iterations + 1 - len(path))
        if not steps or steps[-1].value > path[-1].value + NOISE:
            break
        gained = steps[-1].value < path[-1].value - NOISE
        path += steps
        if not gained:
            break
    return path


def onto_bounds(objective: Objective, point: Point) -> Point:
    """Coordinates that lean on a near bound, put exactly on it if that is no worse."""
    for near in (3e-2, 1e-3, 1e-6, 1e-9):
        leaning = (point.room < near) & (point.room > 0)
        if leaning.any():
            moved = objective(np.where(leaning, np.round(point.unit), point.unit))
            if moved.value <= point.value + NOISE and moved.promise <= max(point.promise, 1e-7):
                return moved
    return point


def _descend(objective: Objective, point: Point, goal: float, iterations: int) -> list[Point]:
    # sin²θ is flat on a bound, so a coordinate that wants to leave one is moved off it.
    stuck = (point.room > 1 - 1e-8) & (np.abs(point.gradient) > goal)
    if stuck.any():
        point = objective(np.where(stuck, np.clip(point.unit, 1e-8, 1 - 1e-8), point.unit))
    theta, steps = np.arcsin(np.sqrt(point.unit)), list[Point]()
    state = _LBFGS.init(theta)
    while len(steps) < iterations and goal < point.promise < np.inf:
        direction, state = _direction(point.gradient * np.sin(2 * theta), state, theta)
        found = _line_search(objective, point, theta, -np.asarray(direction))
        if found is None:
            break
        theta, point, curved = found
        steps.append(point)
        if not curved:
            break
    return steps


def _line_search(
    objective: Objective, start: Point, theta: np.ndarray, direction: np.ndarray
) -> tuple[np.ndarray, Point, bool] | None:
    """A lower point, and whether it meets Wolfe's condition, which L-BFGS's memory needs."""
    slope = start.gradient * np.sin(2 * theta) @ direction
    if not slope < 0:
        return None
    low, high, length, found = 0.0, np.inf, min(1.0, 0.5 / np.abs(direction).max()), None
    for _ in range(_TRIALS):
        moved = theta + length * direction
        point = objective(np.sin(moved) ** 2)
        new_slope = point.gradient * np.sin(2 * moved) @ direction
        lower = point.value < start.value + _ARMIJO * length * slope
        # Near the end only the slope still has digits.
        if not (lower or (point.value <= start.value + NOISE and new_slope < -_WOLFE * slope)):
            high = length
        elif new_slope < _WOLFE * slope:
            low, found = length, (moved, point, False)
        else:
            return moved, point, True
        length = 3 * length if high == np.inf else (low + high) / 2 if low else high / 3
    return found

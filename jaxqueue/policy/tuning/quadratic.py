"""The step that minimises a quadratic within bounds and linear limits, for a batch of them."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxqueue.policy.tuning.curvature import Curvature

# What breaking a limit costs, for each unit. With it, limits that conflict give a step too.
MOST_PRICE = 1e4
_ITERATIONS, _GAP = 40, 1e-14


class Step(NamedTuple):
    move: np.ndarray
    prices: np.ndarray  # the Lagrange multiplier of each limit


def best_step(
    curvature: Curvature, slopes: np.ndarray, excess: np.ndarray, low: np.ndarray, high: np.ndarray
) -> Step:
    """Minimise slopes[0] d + d'Hd/2, with excess + slopes[1:] d <= 0 and low <= d <= high.

    This is Mehrotra's interior-point method. Its slacks are, in order: the room above `low`, the
    room below `high`, the room within each limit, and the amount by which each is broken.
    """
    gradient, normals = slopes[:, 0], slopes[:, 1:]
    n, m = gradient.shape[1], excess.shape[1]
    below, above, within, broken = (
        np.s_[:, start:end] for start, end in pairwise(np.cumsum([0, n, n, m, m]))
    )
    at_centre = excess + np.matvec(normals, (low + high) / 2)
    half, spare, ones = (high - low) / 2, np.abs(at_centre) + 0.1, np.ones_like(excess)
    slack = np.hstack([half, half, spare - at_centre / 2, spare + at_centre / 2])
    dual = np.hstack([0.1 / half, 0.1 / half, ones, MOST_PRICE - ones])

    def towards(target: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Newton's change of slacks and duals for slack * dual = target, and its safe length."""
        push, give = target / slack - dual, target / dual - slack
        right = [push[below] - push[above] - unbalanced, give[broken] - give[within] - missed]
        added = [ratio[below] + ratio[above], -1 / ratio[within] - 1 / ratio[broken]]
        change = curvature.solve(normals, np.hstack(added), np.hstack(right))
        move, price = change[:, :n], change[:, n:]
        rooms = give[within] - price / ratio[within], give[broken] + price / ratio[broken]
        presses = push[below] - ratio[below] * move, push[above] + ratio[above] * move
        slacks, duals = np.hstack([move, -move, *rooms]), np.hstack([*presses, price, -price])
        shrinking = np.maximum(-slacks / slack, -duals / dual).max(axis=1, keepdims=True)
        return slacks, duals, 0.999 / np.maximum(shrinking, 0.999)

    for _ in range(_ITERATIONS):
        if np.all((gap := _mean(slack * dual)) < _GAP):
            break
        move, ratio = low + slack[below], dual / slack
        pull = np.vecmat(dual[within], normals) + dual[above] - dual[below]
        unbalanced = gradient + curvature.times(move) + pull
        missed = excess + np.matvec(normals, move) + slack[within] - slack[broken]
        slacks, duals, length = towards(np.zeros_like(slack))
        reached = _mean((slack + length * slacks) * (dual + length * duals))
        slacks, duals, length = towards(reached**3 / gap**2 - length * slacks * duals)
        length = np.where(gap < _GAP, 0.0, length)
        slack, dual = slack + length * slacks, dual + length * duals
    # The method never quite reaches a bound, so a move that presses on one is put there.
    pressed = slack < np.minimum(dual, 1e-7)
    move = np.where(pressed[below], low, np.where(pressed[above], high, low + slack[below]))
    return Step(move, dual[within])


def _mean(products: np.ndarray) -> np.ndarray:
    return products.sum(axis=1, keepdims=True) / products.shape[1]

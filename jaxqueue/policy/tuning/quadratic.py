"""The step that minimises a quadratic within bounds and linear limits, for a batch of them."""

from typing import NamedTuple

import numpy as np

# What breaking a limit costs, for each unit. It makes limits that conflict give a step too.
MOST_PRICE = 1e4
_ITERATIONS, _GAP = 40, 1e-14


class Step(NamedTuple):
    move: np.ndarray
    prices: np.ndarray  # the Lagrange multiplier of each limit


def best_step(
    hessian: np.ndarray, slopes: np.ndarray, excess: np.ndarray, low: np.ndarray, high: np.ndarray
) -> Step:
    """Minimise slopes[0] d + d'Hd/2, with excess + slopes[1:] d <= 0 and low <= d <= high.

    H must be positive definite. This is Mehrotra's interior-point method. Its slacks are, in
    order: the room above `low`, the room below `high`, the room within each limit, and the amount
    by which each is broken.
    """
    gradient, normals = slopes[:, 0], slopes[:, 1:]
    (count, n), m = gradient.shape, excess.shape[1]
    below, above, within, broken = (slice(*e) for e in _spans(n, n, m, m))
    start = excess + np.matvec(normals, (low + high) / 2)
    half, spare = (high - low) / 2, np.abs(start) + 0.1
    slack = np.hstack([half, half, spare - start / 2, spare + start / 2])
    dual = np.hstack(
        [0.1 / half, 0.1 / half, np.ones((count, m)), np.full((count, m), MOST_PRICE - 1)]
    )
    system = np.block([[hessian, normals.mT], [normals, np.zeros((count, m, m))]])
    diagonal = np.eye(n + m)

    def direction(target: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Newton's change of slacks and duals towards slack * dual = target, and its length."""
        push, give = target / slack - dual, target / dual - slack
        right = [
            push[:, below] - push[:, above] - residual,
            give[:, broken] - give[:, within] - missed,
        ]
        change = np.linalg.solve(matrix, np.hstack(right)[..., None])[..., 0]
        move, price = change[:, :n], change[:, n:]
        rooms = give[:, 2 * n :] - np.hstack([price, -price]) / ratio[:, 2 * n :]
        slacks = np.hstack([move, -move, rooms])
        duals = np.hstack([(push - ratio * slacks)[:, : 2 * n], price, -price])
        shrinking = np.maximum(-slacks / slack, -duals / dual).max(axis=1, keepdims=True)
        return slacks, duals, 0.999 / np.maximum(shrinking, 0.999)

    for _ in range(_ITERATIONS):
        gap = np.mean(slack * dual, axis=1, keepdims=True)
        if np.all(gap < _GAP):
            break
        move, ratio = low + slack[:, below], dual / slack
        residual = gradient + np.matvec(hessian, move) + np.vecmat(dual[:, within], normals)
        residual += dual[:, above] - dual[:, below]
        missed = excess + np.matvec(normals, move) + slack[:, within] - slack[:, broken]
        weights = [ratio[:, below] + ratio[:, above], -1 / ratio[:, within] - 1 / ratio[:, broken]]
        matrix = system + diagonal * np.hstack(weights)[:, None]
        slacks, duals, length = direction(0 * slack)
        reached = np.mean(
            (slack + length * slacks) * (dual + length * duals), axis=1, keepdims=True
        )
        slacks, duals, length = direction(reached**3 / gap**2 - length * slacks * duals)
        length = np.where(gap < _GAP, 0.0, length)
        slack, dual = slack + length * slacks, dual + length * duals
    # The method never quite reaches a bound, so a move that presses on one is put there.
    pressed = slack < np.minimum(dual, 1e-7)
    move = np.where(
        pressed[:, below], low, np.where(pressed[:, above], high, low + slack[:, below])
    )
    return Step(move, dual[:, within])


def _spans(*lengths: int) -> list[tuple[int, int]]:
    ends = np.cumsum(lengths)
    return list(zip(ends - lengths, ends, strict=True))

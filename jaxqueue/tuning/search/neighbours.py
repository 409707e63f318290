"""The search at every point of a grid, where each point learns from those beside it.

A few anchors, spread over the grid, get the full search. Their local optima are starts for all
other points, which get a light one. Then optima pass between neighbours until none gains by it.

Response times take too long for that. With them there are fewer anchors, and every other point
descends once, from between the nearest points that are done.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from jaxqueue.tuning.search.problem import Problem, is_solved
from jaxqueue.tuning.search.runs import GAIN, TOLERANCE, Runs
from jaxqueue.tuning.search.search import Search
from jaxqueue.tuning.search.sieves import MET, lagrangian, once_settled, rivalling, spread_out

_POINTS_FOR_EACH_ANCHOR, _LEAST_ANCHORS = 32, 8
_SHARED_STARTS, _LIGHTER = 24, 32
_MOST_AT_ONCE = 256


def search_grid(
    search: Search, shape: tuple[int, ...], given: np.ndarray, advance: Callable[[float], None]
) -> Runs:
    """The best run at each point. `advance` is told of work done, which adds up to one."""
    problem = search.problem
    places = np.indices(shape).reshape(len(shape), -1).T / np.maximum(np.array(shape) - 1, 1)
    least = 2 ** np.count_nonzero(places[-1]) if problem.meter.is_dear else _LEAST_ANCHORS
    count = int(np.clip(problem.count // _POINTS_FOR_EACH_ANCHOR, least, 64))
    in_turn = _far_apart(places, problem.count if problem.meter.is_dear else count)
    anchors = np.sort(in_turn[:count])
    best, optima = [], []
    for cases in _portions(problem, anchors, _LIGHTER):
        found, first = search.explore(cases, given)
        best.append(found)
        optima.append(first)
        advance(0.3 * len(cases) / len(anchors))
    given = np.vstack([given, _distinct(problem, Runs.joined(best + optima))])
    draws, moves = 1 + search.draws // _LIGHTER, 1 + search.moves // _LIGHTER
    light = search._replace(
        draws=draws, trials=2, starts=2, moves=moves, leaps=min(search.leaps, 1)
    )
    others = np.setdiff1d(np.arange(problem.count), anchors)
    if problem.meter.is_dear:
        for case in in_turn[count:]:
            best.append(_between(search, Runs.joined(best), places, case))
            advance(0.5 / len(others))
    else:
        for cases in _portions(problem, others):
            best.append(light.explore(cases, given)[0])
            advance(0.5 * len(cases) / len(others))
    shared, best = _shared(search, Runs.joined(best).winners(), shape), []
    for cases in _portions(problem, shared.case):
        best.append(search.polish(shared.take(cases)))
        advance(0.2 * len(cases) / problem.count)
    return Runs.joined(best)


def never_rising(
    problem: Problem, best: Runs, shape: tuple[int, ...], orders: dict[int, np.ndarray]
) -> Runs:
    """What meets a limit meets a looser one. `orders` sorts each axis of limits, by its place."""
    points = np.arange(problem.count).reshape(shape)
    for axis, order in orders.items():
        for givers, takers in itertools.pairwise(np.moveaxis(points, axis, 0)[order]):
            tighter, own = best.take(np.ravel(givers)), best.take(np.ravel(takers))
            # Of two that rounding alone parts, both points get the same.
            rows = np.flatnonzero(tighter.feasible & (tighter.rank <= own.rank + GAIN / 10))
            if len(rows):
                own, position = own.take(rows), tighter.position[rows]
                scores = problem.score(own.case, position[:, None])[:, 0]
                # What gains more than a descent could have missed has not been tested here.
                gain = np.where(own.settled, own.rank - tighter.rank[rows], np.inf)
                reduction = np.where(gain < TOLERANCE, own.reduction, np.inf)
                best = best.put(own.case, own.at(position, scores)._replace(reduction=reduction))
    return best


def _far_apart(places: np.ndarray, count: int) -> np.ndarray:
    """Points in turn, each as far from those before it as can be, from the first corner on."""
    gaps, chosen = np.full(len(places), np.inf), []
    for _ in range(min(len(places), count)):
        chosen.append(gaps.argmax())
        gaps = np.minimum(gaps, np.linalg.norm(places - places[chosen[-1]], axis=1))
    return np.array(chosen)


def _between(search: Search, done: Runs, places: np.ndarray, case: int) -> Runs:
    """One descent, from the optimum of one of the two nearest points, or from between the two."""
    problem = search.problem
    distances = np.linalg.norm(places[done.case] - places[case], axis=1)
    nearest = np.argsort(distances + np.where(is_solved(done.scores), 0, np.inf))[:2]
    near, weights = done.take(nearest), 1 / distances[nearest] / np.sum(1 / distances[nearest])
    positions = problem.box.nearest(np.vstack([weights @ near.position, near.position]))
    scores = problem.score(np.array([case]), positions[None])[0]
    if not is_solved(scores).any():
        return search.explore(np.array([case]), positions)[0]
    start = [lagrangian(scores, weights @ near.multipliers).argmin()]
    runs = Runs.starting(np.array([case]), positions[start], scores[start])
    return search.descend(runs, once_settled)


def _distinct(problem: Problem, runs: Runs) -> np.ndarray:
    """The first positions of the runs that differ from those before them, settled ones first."""
    order = np.where(is_solved(runs.scores), ~runs.settled, np.inf)
    columns = spread_out(problem.box, runs.position[None], order[None], _SHARED_STARTS, 2 * MET)[1]
    return runs.position[columns]


def _shared(search: Search, best: Runs, shape: tuple[int, ...]) -> Runs:
    """The runs after each point has descended from those neighbours' optima that are unlike it."""
    problem = search.problem
    points, pairs = np.arange(problem.count).reshape(shape), []
    for axis in range(len(shape)):
        line = np.moveaxis(points, axis, 0)
        pairs += [[line[1:].ravel(), line[:-1].ravel()], [line[:-1].ravel(), line[1:].ravel()]]
    givers, takers = np.hstack(pairs)
    news = is_solved(best.scores)
    while news.any():
        unlike = problem.box.distance(best.position[givers], best.position[takers]) > MET
        found, worth_it = [best], news[givers] & (unlike | ~best.settled[takers])
        for part in _portions(problem, np.flatnonzero(worth_it)):
            positions = best.position[givers[part]]
            scores = problem.score(takers[part], positions[:, None])[:, 0]
            runs = Runs.starting(takers[part], positions, scores)
            if problem.meter.is_dear:
                rivals = best.take(runs.case)
                promise = lagrangian(scores, rivals.multipliers) < rivals.rank - TOLERANCE
                runs = runs.take(promise | ~rivals.settled)
            found.append(search.descend(runs, rivalling(problem.box, best.take(runs.case))))
        before, best = best, Runs.joined(found).winners()
        news = best.rank < before.rank - GAIN
    return best


def _portions(problem: Problem, items: np.ndarray, weight: int = 1) -> Iterator[np.ndarray]:
    """The items, in parts whose runs fit in a bounded memory."""
    size = max(1, min(_MOST_AT_ONCE, 2**19 // (problem.box.size + 1) ** 2) // weight)
    return (items[start : start + size] for start in range(0, len(items), size))

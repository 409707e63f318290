"""The search, as stages from runs to runs: screen, descend, leap and polish.

Every stage takes all of its cases, and all of their starts, as one batch.
"""

import functools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxqueue.tuning.search import sieves
from jaxqueue.tuning.search.draws import draws, moves
from jaxqueue.tuning.search.polish import onto_bounds, past_kinks
from jaxqueue.tuning.search.problem import Problem
from jaxqueue.tuning.search.runs import GAIN, Descent, Runs
from jaxqueue.tuning.search.sieves import APART, LAST, lagrangian, spread_out
from jaxqueue.tuning.search.sqp import descend_by_sqp

if TYPE_CHECKING:
    from optax import GradientTransformation

_ROUNDS = 12
# The steps times block entries that screening may take, in about a second.
_SCREENING_WORK = 2**24


class Search(NamedTuple):
    """The counts are for each case."""

    problem: Problem
    rng: np.random.Generator
    descend: Descent
    draws: int
    trials: int  # short descents, from the best of the draws
    starts: int  # full descents, from the best of the trials
    moves: int = 0
    leaps: int = 0  # descents in each round, from the best of the moves
    judge: Descent | None = None  # the default descent, if `descend` is a user's

    @classmethod
    def of(
        cls,
        problem: Problem,
        rng: np.random.Generator,
        starts: int,
        optimizer: "GradientTransformation | None",
    ) -> "Search":
        """A model that is slow to solve gets fewer draws, and many parameters fewer descents."""
        each = int(np.clip(_SCREENING_WORK / problem.meter.work, 128, 2048)) // 6
        draws, moves = each * min(starts, 600), each * min(starts, 24) // 2
        half, third = -(-starts // 2), -(-starts // 3)
        search = functools.partial(cls, problem, rng)
        descend = _descent(problem, None)
        if problem.meter.is_dear:
            draws = 6 * starts
        if optimizer is not None:
            return search(_descent(problem, optimizer), draws, starts, starts, judge=descend)
        if problem.meter.is_dear:
            problem.meter.is_rough = problem.box.is_small  # until `polish`
            return search(descend, draws, half if problem.box.is_small else third, third)
        if problem.box.is_small:
            return search(descend, draws, 4 * starts, starts, moves, half)
        return search(descend, draws, third, third, moves, 1)

    def explore(self, cases: np.ndarray, given: np.ndarray) -> tuple[Runs, Runs]:
        """The best run of each case, and all the first descents. `given` are positions to try."""
        starts = self.screen(cases, given)
        if not self.problem.box.size:
            return (starts._replace(reduction=np.zeros(len(cases))),) * 2
        first = self.descend(starts, sieves.leading(self.problem.box, self.trials, self.starts))
        return self.leap(first.winners()), first

    def screen(self, cases: np.ndarray, given: np.ndarray) -> Runs:
        """Runs from the best of many draws."""
        box = self.problem.box
        # Cases that differ only in a limit have the same models, and so can share their draws.
        sets = len(cases) if self.problem.cases else 1
        drawn = np.split(draws(box, sets * self.draws * (box.size > 0), self.rng), sets)
        drawn *= len(cases) // sets
        positions = np.hstack([np.tile(given, (len(cases), 1, 1)), drawn])
        scores = self.problem.score(cases, positions)
        order = lagrangian(scores, np.zeros(self.problem.width - 1))
        # The first is kept even if it is malformed, so that every case has a run.
        order[:, 0] = np.minimum(order[:, 0], LAST)
        rows, columns = spread_out(box, positions, order, self.trials, APART)
        return Runs.starting(cases[rows], positions[rows, columns], scores[rows, columns])

    def leap(self, best: Runs) -> Runs:
        """The best run of each case, after rounds of leaps from it, until a round gains nothing."""
        here, box = best, self.problem.box
        for _ in range(_ROUNDS if self.leaps else 0):
            positions = moves(box, here.position, self.moves, self.rng)
            scores = self.problem.score(here.case, positions)
            order = lagrangian(scores, here.multipliers[:, None])
            # A move is of no use if it changes nothing, or is so short that a descent undoes it.
            gain = lagrangian(here.scores, here.multipliers)[:, None] - np.minimum(order, LAST)
            short = box.distance(positions, here.position[:, None]) < APART
            order[(short & (gain < GAIN)) | (np.abs(gain) < GAIN / 100)] = np.inf
            rows, columns = spread_out(box, positions, order, self.leaps, APART)
            leaps = here.take(rows).at(positions[rows, columns], scores[rows, columns])
            leaps = leaps._replace(reduction=np.full(len(rows), np.inf))
            leaps = self.descend(leaps, sieves.rivalling(box, here.take(rows)))
            before, best = best, Runs.joined([best, leaps]).winners()
            # With many parameters, a descent that ran out of turns would gain a little every time.
            here = best.take((best.rank < before.rank - GAIN) & (best.settled | box.is_small))
            if not len(here.case):
                break
        return best

    def polish(self, best: Runs) -> Runs:
        """The runs at their final positions. Those of a user's optimiser are only judged."""
        if self.problem.meter.is_dear and self.judge is None:
            best = self._to_full_accuracy(best)
        if not self.problem.box.size:
            return best
        if self.judge is None:
            return onto_bounds(self.problem, past_kinks(self.problem, best, self.rng))
        further = past_kinks(self.problem, self.judge(best, sieves.every), self.rng)
        with np.errstate(invalid="ignore"):
            return best._replace(reduction=np.maximum(best.rank - further.rank, further.reduction))

    def _to_full_accuracy(self, best: Runs) -> Runs:
        """A run whose response times were only rough descends once more, on finer grids."""
        self.problem.meter.is_rough = False
        scores = self.problem.score(best.case, best.position[:, None])[:, 0]
        rows = np.flatnonzero(np.any(scores != best.scores, axis=1))
        best = best._replace(scores=scores)
        if not (len(rows) and self.problem.box.size):
            return best
        again = best.take(rows)._replace(reduction=np.full(len(rows), np.inf))
        return best.put(rows, self.descend(again, sieves.once_settled))


def _descent(problem: Problem, optimizer: "GradientTransformation | None") -> Descent:
    if optimizer is None and problem.box.is_small:
        return functools.partial(descend_by_sqp, problem)
    # optax takes a while to import, and most problems are small.
    from jaxqueue.tuning.search.optimiser import OptaxDescent

    return OptaxDescent(problem, optimizer)

"""Descent by an optax optimiser, with the starts as one batch.

An optimiser knows nothing of bounds, limits or kinks. So its numbers are folded into the stretch
between two kinks, limits become the penalty of an augmented Lagrangian, and both are renewed from
round to round.
"""

import numpy as np
from optax import GradientTransformation

from jaxqueue.exact.solver import Solver
from jaxqueue.model.model import Model
from jaxqueue.numerics.precision import Numbers
from jaxqueue.tuning.search.loop import (
    MARGIN,
    MOST_TURNS,
    Lane,
    Merit,
    Seen,
    Setting,
    rounds_of,
    unfolded,
)
from jaxqueue.tuning.search.own_code import Code, renamed
from jaxqueue.tuning.search.problem import Problem, rank
from jaxqueue.tuning.search.runs import GAIN, Runs, Sieve, listed

_ROUNDS, _NEAR_AN_END, _PROBE = 10, 1e-5, 0.02


class OptaxDescent:
    """A `Descent`. Without an optimiser it takes L-BFGS, in units of its own."""

    def __init__(self, problem: Problem, optimizer: GradientTransformation | None) -> None:
        self.problem, self.is_default = problem, optimizer is None
        box, meter = problem.box, problem.meter
        rows = box.values(box.own[None]), problem.cases
        merit = Merit(
            box.shapes,
            has_edges=len(box.edges) > 0,
            kinds=meter.kinds,
            curve=renamed if meter.curve is renamed else Code(meter.curve, *rows),
            own=Code(meter.own, *rows) if meter.functions else None,
        )
        self.round = rounds_of(optimizer, merit)

    def __call__(self, runs: Runs, sieve: Sieve) -> Runs:
        problem, box = self.problem, self.problem.box
        live, position = np.arange(len(runs.case)), runs.position
        other_side = np.full(len(live), np.inf)
        for turn in range(_ROUNDS):
            if not len(live):
                break
            here, (low, high, on_kink) = runs.take(live), box.cell(position, turn % 2 == 0)
            # A user's learning rate might not survive a stiffer penalty.
            stiffness = np.full(len(live), min(30 * 5.0 ** (turn * self.is_default), 1e6))
            known = problem.scale(here.case), problem.fixed(here.case)
            start, ones = unfolded(position, low, high), np.ones_like(low)
            lanes = Lane(start, low, high, ones, here.multipliers, stiffness, *known)
            seen = self._run(self._scaled(lanes) if self.is_default else lanes, MOST_TURNS)

            end = seen.least_merit[1]
            end = np.select([end < low + _NEAR_AN_END, end > high - _NEAR_AN_END], [low, high], end)
            positions = box.nearest(np.stack([end, seen.least_rank[1]], axis=1))
            scores = problem.score(here.case, positions)
            gained = rank(scores).min(axis=1, keepdims=True) < here.rank[:, None]
            history = here.history + listed(np.where(gained, seen.history[:, 1:], np.nan))
            after = here._replace(history=history).moved(positions, scores, rank(scores), here.rank)

            excess = scores[:, 0, 1:] + MARGIN
            multipliers = np.maximum(here.multipliers + stiffness[:, None] * excess, 0)
            # The Lagrangian tells how low the objective can get within the limits.
            floor = scores[:, 0, 0] + np.vecdot(multipliers, excess)
            with np.errstate(invalid="ignore"):
                this_side = np.maximum(here.rank - after.rank, after.rank - floor)
            reduction = np.maximum(this_side, np.where(on_kink, other_side, 0.0))
            runs = runs.put(live, after._replace(multipliers=multipliers, reduction=reduction))
            going = (reduction > GAIN) & sieve(MOST_TURNS, runs)[live]
            live, position, other_side = live[going], positions[going, 0], this_side[going]
        return runs

    def _scaled(self, lanes: Lane) -> Lane:
        """In units of the root of each number's curvature, which the slopes nearby show."""
        moves = _PROBE * np.random.default_rng(0).choice([-1, 1], (4, lanes.start.shape[1]))
        soft = lanes._replace(stiffness=np.ones_like(lanes.stiffness))
        slopes = [self._run(soft._replace(start=lanes.start + move), 1).slopes for move in moves]
        curvature = np.std(slopes, axis=0) / _PROBE + np.abs(slopes).mean(axis=0)
        return lanes._replace(units=np.sqrt(curvature + 1e-8 * curvature.max(1)[:, None] + 1e-30))

    def _run(self, lanes: Lane, turns: int) -> Seen:
        box = self.problem.box

        def call(solver: Solver, model: Model, lanes: Lane) -> tuple[Seen, Numbers]:
            seen = self.round(Setting(solver, model, box.least, box.free, box.scale), lanes, turns)
            return seen, seen.status

        seen = self.problem.meter.run(call, 4 if self.is_default else 8, lanes)[0]
        self.problem.evaluations += int(seen.turns.sum())
        return seen

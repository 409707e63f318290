"""The choice between the search's policies and the baselines."""

import functools
from collections.abc import Callable
from typing import NamedTuple

from jaxqueue.model.model import Model
from jaxqueue.policy.advice.baselines import along_frontier, single_speeds, sleep_delays
from jaxqueue.policy.advice.outcome import Outcome, least_power
from jaxqueue.policy.advice.stages import Request, guarded, searched
from jaxqueue.policy.frontier import frontier_policies
from jaxqueue.simulation.recording import Recording


class Choice(NamedTuple):
    best: Outcome
    top_speed: Outcome
    best_single_speed: Outcome | None
    candidates: tuple[Outcome, ...]


def choose(trace: Recording, request: Request, advance: Callable[[float], None]) -> Choice:
    """The policy of least power that meets the target, or else the top speed."""
    model, target, max_speeds = request
    speeds, trial = model.costs.active.speeds, functools.partial(target.tried, trace)
    singles = single_speeds(model, speeds, sleep_delays(model, trace.times[-1]), trial)
    top, single = singles[-1], least_power(singles)
    if not is_within_reach(top, trace, request):
        return Choice(top, top, single, (top,))

    paper = Model(model.arrival_rate, model.jobs, model.speed, 0.0, model.costs)
    starts = [solution.model for solution in frontier_policies(paper, speeds)]
    baselines = singles
    if model.is_paper and model.costs.standby is None and not (target.headroom or max_speeds):
        # Then the frontier's policies are answers in their own right.
        baselines = singles + along_frontier(starts, speeds, trial)
    baseline = _least_within(baselines, single or top)
    # A saved policy keeps a price of backlog near its own, for the commands that need one.
    holding = (baseline or top).model.costs.holding or starts[len(starts) // 2].costs.holding
    priced = request._replace(model=model.replace(holding=holding))
    starts = [o.model for o in (baseline, single) if o is not None] + starts
    found = searched(trace, priced, starts, advance)
    if baseline is not None:
        found.append(trial(guarded(baseline.model, trace, max_speeds)))
    best = _least_within(found, baseline or top) or baseline or top
    return Choice(best, top, single, (*baselines, *found))


def is_within_reach(top_speed: Outcome, trace: Recording, request: Request) -> bool:
    """No policy answers any job sooner than the top speed does, if it wakes at once.

    With a wake time a slower one can, by being still awake when the job comes.
    """
    if top_speed.meets_target or request.model.wake_time is None:
        return top_speed.meets_target
    return request.target.tried(trace, top_speed.model.replace(wake_time=None)).meets_target


def _least_within(outcomes: list[Outcome], baseline: Outcome) -> Outcome | None:
    """On a short trace, less energy could still be more mean power than the baseline's."""
    ceiling = baseline.mean_power if baseline.meets_target else float("inf")
    return least_power(o for o in outcomes if o.mean_power <= ceiling)

"""The choice between the search's policies and the baselines."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxqueue.advice.baselines import along_frontier, single_speeds, sleep_delays
from jaxqueue.advice.outcome import Outcome, least_power
from jaxqueue.advice.request import Request, power_table
from jaxqueue.advice.space import waking_costs
from jaxqueue.advice.stages import guarded, sampled, searched
from jaxqueue.model.model import Model
from jaxqueue.simulation.recording import Recording
from jaxqueue.tuning.optimal.choices import allowed_speeds
from jaxqueue.tuning.optimal.frontier import rough_frontier

# The share of the time that goes to the search for the best single speed.
_FOR_ONE_SPEED = 0.2
# Of the frontier's policies that do best on a sample, this many are replayed on the whole trace.
_FROM_SAMPLE = 3


class Choice(NamedTuple):
    best: Outcome
    top_speed: Outcome
    best_single_speed: Outcome | None
    candidates: tuple[Outcome, ...]


def choose(trace: Recording, request: Request, advance: Callable[[float], None]) -> Choice:
    """The policy of least power that meets the target, or else the top speed."""
    model, target, trials = request.model, request.target, request.trials(trace)
    speeds = power_table(model.costs).speeds

    def trial(policy: Model, traces: Sequence[Recording] = trials) -> Outcome:
        timer = (policy.wake_timer or request.longest_timer) if policy.wake_threshold else None
        return target.tried(traces, policy.replace(wake_timer=timer))

    singles = single_speeds(model, speeds, sleep_delays(model, trace.times[-1]), trial)
    top, single = singles[-1], least_power(singles)
    if not is_within_reach(top, trials, request):
        return Choice(top, top, single, (top,))
    if single is not None and waking_costs(model):
        # A threshold and a timer only delay jobs, so they make no slower speed enough.
        slowest = min(o.model.speed.steps().speeds[0] for o in singles if o.meets_target)
        one_speed = request._replace(max_speeds=1, slowest=slowest)
        singles += searched(trials, one_speed, [], lambda done: advance(_FOR_ONE_SPEED * done))
        single = _least_within(singles, single)
    else:
        advance(_FOR_ONE_SPEED)

    paper = Model(model.arrival_rate, model.jobs, model.speed, 0.0, model.costs)
    starts = [
        solution.model for solution in rough_frontier(paper, *allowed_speeds(paper, speeds, None))
    ]
    baselines, is_paper = singles, model.is_paper and model.costs.standby is None and trace.is_plain
    if is_paper and not (target.headroom or request.max_speeds):
        # Then the frontier's policies are answers in their own right.
        sample = sampled(trace, target.seconds)
        frontier = along_frontier(starts, speeds, lambda policy: trial(policy, [sample]))
        if sample is not trace:
            met = sorted((o for o in frontier if o.meets_target), key=Outcome._energy)
            frontier = [trial(outcome.model) for outcome in met[:_FROM_SAMPLE]]
        baselines = singles + frontier
    baseline = _least_within(baselines, single or top)
    # A saved policy keeps a price of backlog near its own, for the commands that need one.
    holding = (baseline or top).model.costs.holding or starts[len(starts) // 2].costs.holding
    priced = request._replace(model=model.replace(holding=holding))
    starts = [o.model for o in (baseline, single) if o is not None] + starts
    found = searched(trials, priced, starts, lambda done: advance((1 - _FOR_ONE_SPEED) * done))
    if baseline is not None:
        found.append(
            trial(guarded(baseline.model, trace, request.max_speeds).replace(holding=holding))
        )
    best = _least_within(found, baseline or top) or baseline or top
    return Choice(best, top, single, (*baselines, *found))


def is_within_reach(top_speed: Outcome, trials: Sequence[Recording], request: Request) -> bool:
    """No policy answers any job sooner than the top speed does, if it wakes at once.

    With a wake time a slower one can, by being still awake when the job comes.
    """
    if top_speed.meets_target or request.model.wake_time is None:
        return top_speed.meets_target
    return request.target.tried(trials, top_speed.model.replace(wake_time=None)).meets_target


def quick_choice(
    trace: Recording, request: Request, advance: Callable[[float], None]
) -> Outcome | None:
    """The search's best policy, with no baseline but the top speed. None if all miss."""
    trials = request.trials(trace)
    outcomes = [request.target.tried(trials, request.fastest(trace))]
    if is_within_reach(outcomes[0], trials, request):
        outcomes += searched(trials, request, [], advance)
    return least_power(outcomes)


def _least_within(outcomes: list[Outcome], baseline: Outcome) -> Outcome | None:
    """On a short trace, less energy could still be more mean power than the baseline's."""
    ceiling = baseline.mean_power if baseline.meets_target else float("inf")
    return least_power(o for o in outcomes if o.mean_power <= ceiling)

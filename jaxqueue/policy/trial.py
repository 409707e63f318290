"""Policies tried on a recorded trace, against a target for the response time."""

import bisect
import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxqueue.model.curves import Steps
from jaxqueue.model.model import Model
from jaxqueue.policy.frontier import frontier_policies
from jaxqueue.policy.optimal import improve
from jaxqueue.simulation.estimates import Estimates
from jaxqueue.simulation.replay import replay

_BISECTIONS, _MISSES = 6, 3


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a policy achieves. `latency` is the target's measure of the response time."""

    model: Model = field(repr=False)
    mean_power: float
    mean_workload: float
    latency: float
    meets_target: bool
    _duration: float = field(repr=False)

    def _energy(self, duration: float = 0.0) -> float:
        """The energy used if the server then sleeps until `duration`."""
        return self.mean_power * self._duration + self.model.costs.idle * (
            duration - self._duration
        )

    def saving_over(self, other: "Outcome") -> float:
        """The share of the other's energy that this saves, on the same trace and in the same time.

        A replay lasts until its last job is done, so mean powers alone would flatter a slow policy.
        """
        duration = max(self._duration, other._duration)
        return 1 - self._energy(duration) / other._energy(duration) if other.mean_power else 0.0


class Target(NamedTuple):
    seconds: float
    quantile: float | None  # None for the mean

    def outcome(self, model: Model, found: Estimates) -> Outcome:
        mean = self.quantile is None
        latency = found.mean_response_time if mean else found.response_time_quantile(self.quantile)
        power, workload = float(found.metrics.mean_power), float(found.metrics.mean_workload)
        met, duration = bool(latency <= self.seconds), found.cycles / (found.metrics.wake_rate or 1)
        return Outcome(model, power, workload, float(latency), met, float(duration))

    def replayed(self, times: np.ndarray, sizes: np.ndarray, model: Model) -> Outcome:
        return self.outcome(model, replay(model, times, sizes))


Trial = Callable[[Model], Outcome]


def least_power(outcomes: list[Outcome]) -> Outcome | None:
    """Of those that meet the target, the one of least power over a common time."""
    return min((o for o in outcomes if o.meets_target), key=Outcome._energy, default=None)


def single_speeds(model: Model, speeds: np.ndarray, trial: Trial) -> list[Outcome]:
    """Each speed that could be the best for a server that wakes at the first job, and the top."""

    @functools.cache
    def at(speed: float) -> Outcome:
        return trial(model.replace(speed=Steps([], [speed]), wake_threshold=0.0))

    # A faster server answers every job sooner.
    speeds = speeds[speeds > model.arrival_rate * model.jobs.mean]
    enough = speeds[bisect.bisect_left(speeds, True, key=lambda speed: at(speed).meets_target) :]
    # It also wakes more often, so it can win only by needing less energy for the same work.
    energy = (model.costs.power(enough) - model.costs.idle) / enough
    contenders = enough[energy <= np.minimum.accumulate(energy)]
    return [at(speed) for speed in np.union1d(contenders, speeds[-1:])]


def along_frontier(model: Model, speeds: np.ndarray, trial: Trial) -> list[Outcome]:
    """The frontier's policies, with more of them where they stop meeting the target.

    Each is also tried waking at the first job. In real traffic a lull can leave a job waiting for
    the threshold far longer than Poisson arrivals would.
    """
    policies = [solution.model for solution in frontier_policies(model, speeds)]
    outcomes = _refined(policies, speeds, trial)
    if any(policy.wake_threshold > 0 for policy in policies):
        outcomes += _refined(policies, speeds, lambda p: trial(p.replace(wake_threshold=0.0)))
    return outcomes


def _refined(policies: list[Model], speeds: np.ndarray, trial: Trial) -> list[Outcome]:
    outcomes = []
    for policy in policies:
        outcomes.append(trial(policy))
        # Later policies are slower still.
        if len(outcomes) > _MISSES and not any(o.meets_target for o in outcomes[-_MISSES:]):
            break
    best = least_power(outcomes)
    if best is None or best is outcomes[-1]:
        return outcomes
    index = outcomes.index(best)
    high, low = (policy.costs.holding for policy in policies[index : index + 2])
    for _ in range(_BISECTIONS):
        middle = np.sqrt(high * low)
        outcomes.append(
            trial(improve(policies[index].replace(holding=middle), speeds, False).model)
        )
        high, low = (middle, low) if outcomes[-1].meets_target else (high, middle)
    return outcomes

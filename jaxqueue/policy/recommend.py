"""From a trace, a power table and a latency target to a policy."""

import dataclasses
import warnings
from dataclasses import dataclass, field

import numpy as np

from jaxqueue.errors import ModelError
from jaxqueue.exact.evaluate import evaluate
from jaxqueue.model.costs import Costs, PowerTable
from jaxqueue.model.curves import Steps
from jaxqueue.model.jobs import PhaseType
from jaxqueue.model.model import Model
from jaxqueue.model.trace import Trace, checked_trace
from jaxqueue.model.value import enforce, non_negative, numbers, positive, probability
from jaxqueue.numerics.precision import Real
from jaxqueue.policy.trial import Outcome, Target, along_frontier, least_power, single_speeds
from jaxqueue.progress import progress
from jaxqueue.simulation.simulate import simulate

_LEAST_JOBS = 10
# Prediction and replay have parted ways when they differ by more than this share.
_AGREEMENT = 0.1


@dataclass(frozen=True, eq=False)
class Recommendation:
    """The policy of least power that meets the target in replay, or else the top speed.

    Attributes:
        replayed: the policy on the whole trace.
        predicted: the policy under Poisson arrivals and the fitted jobs.
        halves: the policy on the first half of the jobs, and on the second.
        top_speed: the baseline that runs at the top speed and wakes at the first job.
        best_single_speed: the same at the speed of least power that meets the target, if any does.
        candidates: every policy that was compared.
        notes: sentences on what to doubt.
    """

    replayed: Outcome
    predicted: Outcome
    halves: tuple[Outcome, Outcome]
    top_speed: Outcome
    best_single_speed: Outcome | None
    candidates: tuple[Outcome, ...] = field(repr=False)
    notes: tuple[str, ...]

    @property
    def model(self) -> Model:
        """The policy, with the fitted jobs and the trace's arrival rate."""
        return self.replayed.model

    @property
    def meets_target(self) -> bool:
        return self.replayed.meets_target


def recommend(
    times: Real,
    sizes: Real,
    power: PowerTable,
    *,
    target: float,
    quantile: float | None = 0.99,
    idle_power: float = 0.0,
    wake_energy: float = 0.0,
    phases: int | None = None,
) -> Recommendation:
    """Fit the jobs, replay the trace through the optimal policies, and pick the least power.

    Args:
        times: when each job arrives.
        sizes: each job's work, in the table's unit of speed times the unit of time.
        power: the speeds to choose from, and the power at each.
        target: the longest response time allowed.
        quantile: the share of jobs that must meet the target, or None to hold the mean to it.
        idle_power: the power while asleep.
        wake_energy: the energy of one waking, in the unit of power times the unit of time.
        phases: for the fit of the sizes, as in `PhaseType.fit`.
    """
    goal, (_, trace) = _target(target, quantile), checked_trace(times, sizes)
    model = _model(trace, power, idle_power, wake_energy, phases)
    with progress("Replaying the trace"):

        def trial(policy: Model) -> Outcome:
            return goal.replayed(*trace, policy)

        singles = single_speeds(model, power.speeds, trial)
        # No policy answers any job sooner than the top speed does.
        possible = singles[-1].meets_target
        candidates = singles + (along_frontier(model, power.speeds, trial) if possible else [])
        single = least_power(singles)
        # On a short trace, less energy could still be more mean power than the baseline's.
        ceiling = (single or singles[-1]).mean_power
        best = least_power([c for c in candidates if c.mean_power <= ceiling]) or singles[-1]
        middle = len(trace.sizes) // 2
        first, second = (
            goal.replayed(trace.times[half], trace.sizes[half], best.model)
            for half in (slice(middle), slice(middle, None))
        )
        predicted, rough = _predicted(best.model, goal)
    notes = (*_verdict(best, (first, second), goal), *_disagreement(predicted, best, trace), *rough)
    return Recommendation(
        best, predicted, (first, second), singles[-1], single, (*candidates,), notes
    )


def _target(seconds: float, quantile: float | None) -> Target:
    goal = Target(
        numbers("target", seconds), None if quantile is None else numbers("quantile", quantile)
    )
    enforce(positive("target", goal.seconds), probability("quantile", goal.quantile or 0.0))
    return goal


def _model(trace: Trace, power: PowerTable, idle: float, wake: float, phases: int | None) -> Model:
    """The trace as a Poisson model, at the top speed."""
    if not isinstance(power, PowerTable):
        raise ModelError("power must be a PowerTable, such as read_power_table(path).table.")
    enforce(
        *(
            non_negative(n, numbers(n, v))
            for n, v in {"idle_power": idle, "wake_energy": wake}.items()
        )
    )
    count, span, top = len(trace.sizes), trace.times[-1], power.speeds[-1]
    if count < _LEAST_JOBS or span == 0:
        raise ModelError(
            f"The trace needs at least {_LEAST_JOBS} jobs, not all at one time, but has {count} "
            f"over a time of {span:g}."
        )
    rate = (count - 1) / span
    if (work := rate * trace.sizes.mean()) >= top * (1 - 1e-6):
        raise ModelError(
            f"No policy is stable: work arrives at {work:.6g} per unit of time and the table's top "
            f"speed is {top:.6g}, a load of {work / top:.4g}. Check the work for each unit of size "
            "(--work-per-unit) and the unit of the times."
        )
    if idle > power.power.max():
        warnings.warn("The idle power is above all of the table's. Check its unit.", stacklevel=3)
    jobs = PhaseType.fit(trace.sizes, phases)
    return Model(rate, jobs, Steps([], [top]), 0.0, Costs(0.0, power, idle, wake))


def _predicted(model: Model, goal: Target) -> tuple[Outcome, list[str]]:
    """Power and workload exactly. The response time has no formula, so it is simulated."""
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", UserWarning)
        simulated = goal.outcome(model, simulate(model))
    exact = evaluate(model)
    outcome = dataclasses.replace(
        simulated, mean_power=float(exact.mean_power), mean_workload=float(exact.mean_workload)
    )
    return outcome, ["The predicted latency is rough: its simulation was short."] if doubts else []


def _verdict(best: Outcome, halves: tuple[Outcome, Outcome], goal: Target) -> list[str]:
    if not best.meets_target:
        return [
            f"No policy meets the target of {goal.seconds:g}. The top speed, waking at the first "
            f"job, achieves {best.latency:.6g} at a mean power of {best.mean_power:.6g}."
        ]
    return [
        f"The {name} half of the trace, taken alone, misses the target ({half.latency:.4g}). "
        "Other traffic may too: for a margin, ask for a lower target."
        for name, half in zip(("first", "second"), halves, strict=True)
        if not half.meets_target
    ]


def _disagreement(predicted: Outcome, replayed: Outcome, trace: Trace) -> list[str]:
    gaps, found = np.diff(trace.times), []
    for name in ("mean_workload", "latency", "mean_power"):
        guess, real = getattr(predicted, name), getattr(replayed, name)
        if abs(guess - real) > _AGREEMENT * real:
            found.append(
                f"{name.replace('_', ' ')} {_miss(guess, real)} ({guess:.4g}, not {real:.4g})"
            )
    if not found:
        return []
    return [
        f"The Poisson prediction does not fit this trace: {'; '.join(found)}. The gaps between "
        f"arrivals have an SCV of {np.var(gaps / gaps.mean()):.3g}, where Poisson arrivals have 1 "
        "and a steady rate. The policy was chosen by replay, so go by the replayed figures."
    ]


def _miss(guess: float, real: float) -> str:
    side, (small, large) = "low" if guess < real else "high", sorted((guess, real))
    if small == 0:
        return f"is too {side}"
    if large > 2 * small:
        return f"is {large / small:.3g} times too {side}"
    return f"is {abs(guess / real - 1):.0%} {side}"

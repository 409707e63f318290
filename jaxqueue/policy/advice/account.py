"""A recommendation in words and tables, for a terminal, a notebook or a report."""

from typing import NamedTuple

import numpy as np

from jaxqueue.model.jobs import PhaseType
from jaxqueue.policy.advice.document import Section, Table
from jaxqueue.policy.advice.findings import Findings
from jaxqueue.policy.advice.notes import HALVES
from jaxqueue.policy.advice.outcome import Outcome

_FIGURES = ("mean power", "latency", "mean workload", "meets target")


class Units(NamedTuple):
    """What the user's files call things. Their times are in seconds."""

    size: str
    speed: str
    power: str
    work_per_unit: float


def account(found: Findings, units: Units | None = None) -> list[Section]:
    """The held-out check comes first, since the other figures flatter the policy."""
    others = [note for note in found.notes if note not in found._verdict]
    aim = _aim(found, " s" if units else "")
    if not found.meets_target:
        missed = Section("The target cannot be met", [aim, *others[:1]])
        return [missed, _in_sample(found), *_notes(others[1:])]
    held_out = Section("Does it hold on other traffic?", [aim, *found._verdict, *_held_out(found)])
    return [held_out, _policy(found, units), _in_sample(found), *_notes(others)]


def assumptions(found: Findings) -> Section:
    model, servers = found.model, found.replayed._servers
    costs, wake_time = model.costs, model.wake_time or 0.0
    if isinstance(wake_time, PhaseType):
        waking = f"{wake_time.mean:g} s on average"
    else:
        waking = f"{wake_time:g} s"
    standby = "" if costs.standby is None else f", and {costs.standby:g} while awake and empty"
    sharing = f"Jobs are dealt in turn to {servers:,} equal servers. Each" if servers > 1 else "One"
    return Section(
        "What was assumed",
        [
            f"The trace has {found._jobs:,} jobs. {sharing} server works on one job at a time, in "
            "order of arrival.",
            f"The power is {costs.idle:g} while asleep or waking{standby}. One waking takes "
            f"{waking}, and an energy of {costs.switching:g}. Changing speed is instant and free.",
            "The controller knows the backlog, and so each job's size when it arrives. A job's "
            "time is its work over the speed, which overstates the gain from a higher speed for "
            "work that waits on memory.",
        ],
    )


def _aim(found: Findings, unit: str) -> str:
    target = found._target
    sentence = f"The target is a {target.measure} (latency) of at most {target.seconds:g}{unit}"
    if not target.headroom:
        return sentence + "."
    return f"{sentence}, also with every job {1 + target.headroom:g} times as large or as small."


def _held_out(found: Findings) -> list[Table]:
    rows = [
        (f"{seen} half", f"{unseen} half", *_figures(outcome))
        for outcome, (seen, unseen) in zip(found.held_out, HALVES, strict=False)
    ]
    return [Table(("chosen on", "replayed on", *_FIGURES), rows)] if rows else []


def _policy(found: Findings, units: Units | None) -> Section:
    model, outcome = found.model, found.replayed
    steps = model.speed.steps()
    levels, time = np.append(0.0, steps.edges), outcome._duration * outcome._servers
    columns = [
        ("above backlog", levels),
        *([(f"in {units.size}", levels / units.work_per_unit)] if units else []),
        (units.speed if units else "speed", steps.speeds),
        (units.power if units else "power", model.costs.power(steps.speeds)),
    ]
    shares = (_share(share) for share in found._usage.time_in_step / time)
    rows = zip(*([_number(v) for v in values] for _, values in columns), shares, strict=True)
    table = Table([*(name for name, _ in columns), "share of time"], list(rows))

    level, second = model.wake_threshold, "a second" if units else "in a unit of time"
    in_sizes = f" ({_number(level / units.work_per_unit)} in {units.size})" if units else ""
    wake = f"when the backlog passes {_number(level)}{in_sizes}" if level else "at the first job"
    sleep = "as soon as no work is left"
    if model.sleep_delay:
        sleep = f"after {_number(model.sleep_delay)}{' s' if units else ''} with no work"
    rules = f"Wake {wake}, and sleep {sleep}."
    each = " on each server" if outcome._servers > 1 else ""
    changes = f"The speed changes {found._speed_change_rate:.3g} times {second}{each}."
    return Section("The policy", [table, rules, changes])


def _in_sample(found: Findings) -> Section:
    own = {
        "replayed": found.replayed,
        "first half": found.halves[0],
        "second half": found.halves[1],
        "predicted": found.predicted,
    }
    baselines = {"top speed": found.top_speed, "best single speed": found.best_single_speed}
    shown = (own if found.meets_target else {}) | baselines
    rows = [(name, *_figures(outcome)) for name, outcome in shown.items() if outcome]
    savings = [
        f"Saving over the {name} ({baseline.model.speed.steps().speeds[0]:g}): "
        f"{found.replayed.saving_over(baseline):.1%} of the energy."
        for name, baseline in baselines.items()
        if baseline and found.meets_target
    ]
    title = "In sample: on the trace that the policy was chosen on"
    return Section(title, [Table(("", *_FIGURES), rows), *savings])


def _notes(sentences: list[str]) -> list[Section]:
    return [Section("Notes", sentences)] if sentences else []


def _figures(outcome: Outcome) -> tuple[str, ...]:
    numbers = outcome.mean_power, outcome.latency, outcome.mean_workload
    return *map(_number, numbers), "yes" if outcome.meets_target else "no"


def _number(value: float) -> str:
    return f"{value:.6g}"


def _share(share: float) -> str:
    return "never reached" if share == 0 else "under 0.1%" if share < 1e-3 else f"{share:.1%}"

"""From the sizes in a trace file to work, for the commands that replay one."""

from typing import Annotated, Any

from typer import Option

from jaxqueue.cli.output import note
from jaxqueue.errors import ModelError

WorkPerUnit = Annotated[
    float | None, Option(help="The work in one unit of size: speed times seconds.")
]
Load = Annotated[
    float | None, Option(help="Or choose that work so that the top speed has this load.")
]
# Another day's jobs may differ in size, but seldom by this factor.
_SUSPECT = 3.0


def work_and_load(
    trace: Any, capacity: float, work: float | None, load: float | None
) -> tuple[float, float]:
    """The work in a unit of size, and the load of servers whose top speeds add up to `capacity`."""
    from jaxqueue.model.value import Rule, enforce, positive

    if trace.times is None:
        raise ModelError("A replay needs arrival times. Name their column with --time-column.")
    if work is not None and load is not None:
        raise ModelError("Give either --work-per-unit or --load, not both.")
    load_per_work = trace.arrival_rate * trace.mean / capacity
    if load is not None:
        enforce(Rule("--load", load, 0 < load < 1, "above 0 and below 1"))
        work = load / load_per_work
    else:
        work = 1.0 if work is None else work
        enforce(positive("--work-per-unit", work))
        load = work * load_per_work
    note(f"A unit of size is {work:.6g} of work, so the load at the top speed is {load:.3g}.")
    return work, load


def work_for_study(
    study: Any, trace: Any, work: float | None, load: float | None = None, servers: int = 1
) -> tuple[float, float]:
    """The same for a saved policy. By default the work is what the policy was chosen with."""
    model = study.model
    if work is None and load is None:
        work = study.replay.get("work_per_unit")
        if (
            work is None
            and not model.jobs.mean / _SUSPECT < trace.mean < model.jobs.mean * _SUSPECT
        ):
            note(
                f"Warning: The trace's mean size is {trace.mean:.6g}, but the study's jobs have a "
                f"mean of {model.jobs.mean:.6g}. If their units differ, give --work-per-unit."
            )
    speeds = (model.costs.table or model.speed.steps()).speeds
    return work_and_load(trace, servers * float(speeds.max()), work, load)

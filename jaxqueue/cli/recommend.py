from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

from jaxqueue.cli import options
from jaxqueue.cli.output import note, print_json, print_table, printable
from jaxqueue.errors import ModelError

_FIGURES = ("mean_power", "latency", "mean_workload", "meets_target")


def command(
    path: options.TracePath,
    power: Annotated[Path, Option(metavar="TABLE", help="Speeds, and the power at each.")],
    target: Annotated[float, Option(metavar="SECONDS", help="The longest response time allowed.")],
    quantile: Annotated[
        float | None,
        Option(metavar="P", help="The share of jobs that must meet the target.  [default: 0.99]"),
    ] = None,
    mean: Annotated[
        bool, Option("--mean", help="Hold the mean response time to the target instead.")
    ] = False,
    work_per_unit: Annotated[
        float | None,
        Option(help="The work in one unit of size: speed times seconds.  [default: 1]"),
    ] = None,
    load: Annotated[
        float | None, Option(help="Or choose that work so that the top speed has this load.")
    ] = None,
    idle_power: Annotated[float, Option(help="The power while asleep, in the table's unit.")] = 0,
    wake_energy: Annotated[float, Option(help="For one waking: that unit times seconds.")] = 0,
    size_column: options.SizeColumn = None,
    time_column: options.TimeColumn = None,
    time_unit: options.TimeUnit = None,
    day_first: options.DayFirst = None,
    speed_column: Annotated[str | None, Option(metavar="NAME", help="In the power table.")] = None,
    power_column: Annotated[str | None, Option(metavar="NAME", help="In the power table.")] = None,
    decimal: options.Decimal = None,
    phases: options.Phases = None,
    out: options.Save = None,
    plot: options.Plot = None,
    as_json: options.AsJson = False,
    device: options.Device = "auto",
) -> None:
    """The policy of least power that meets a latency target when the trace is replayed.

    It exits 1 if no policy does.

    \b
    Example:
      jaxqueue recommend examples/generated_trace.csv --power examples/power.csv \\
        --work-per-unit 2 --idle-power 50 --wake-energy 20 --target 4 \\
        --out policy.toml --plot policy.png
    """
    import jaxqueue as jq
    from jaxqueue.cli import report
    from jaxqueue.cli.setup import check_outputs, start

    if mean and quantile is not None:
        raise ModelError("Give either --quantile or --mean, not both.")
    quantile = None if mean else 0.99 if quantile is None else quantile
    check_outputs(plot, out, [path, power])
    start(device)
    measured = jq.read_power_table(
        power, speed_column=speed_column, power_column=power_column, decimal=decimal
    )
    trace = jq.read_trace(
        path,
        size_column=size_column,
        time_column=time_column,
        time_unit=time_unit,
        day_first=day_first,
        decimal=decimal,
    )
    note(*trace.notes, *measured.notes)
    work, load = _work_and_load(trace, measured.table.speeds[-1], work_per_unit, load)
    note(
        f"A unit of size is {work:.6g} of work, so the load at the top speed is {load:.3g}. "
        f"Idle power is {idle_power:g}, and one waking takes {wake_energy:g}."
    )
    found = jq.recommend(
        trace.times,
        trace.sizes * work,
        measured.table,
        target=target,
        quantile=quantile,
        idle_power=idle_power,
        wake_energy=wake_energy,
        phases=phases,
    )
    measure = "mean response time" if quantile is None else f"response time quantile {quantile:g}"
    if as_json:
        asked = {"target": target, "quantile": quantile, "work_per_unit": work, "load": load}
        print_json(asked | _content(found))
        note(*found.notes)
    else:
        _show(found, f"Target: {measure} (latency, below) of at most {target:g} s.")
    if plot:
        from jaxqueue.plots.policy import recommendation_figure

        report.save_figure(
            recommendation_figure(found, target, measure, printable(path.name)), plot
        )
    if not found.meets_target:
        raise Exit(1)
    report.save_policy(found.model, out)


def _work_and_load(
    trace: Any, top: float, work: float | None, load: float | None
) -> tuple[float, float]:
    from jaxqueue.model.value import Rule, enforce, positive

    if trace.times is None:
        raise ModelError("A replay needs arrival times. Name their column with --time-column.")
    if work is not None and load is not None:
        raise ModelError("Give either --work-per-unit or --load, not both.")
    load_per_work = trace.arrival_rate * trace.mean / top
    if load is not None:
        enforce(Rule("--load", load, 0 < load < 1, "above 0 and below 1"))
        return load / load_per_work, load
    work = 1.0 if work is None else work
    enforce(positive("--work-per-unit", work))
    return work, work * load_per_work


def _outcomes(found: Any) -> dict[str, Any]:
    own = {"replayed": found.replayed, "predicted": found.predicted}
    return own | {"first_half": found.halves[0], "second_half": found.halves[1]}


def _baselines(found: Any) -> dict[str, Any]:
    return {"top_speed": found.top_speed, "best_single_speed": found.best_single_speed}


def _figures(outcome: Any) -> dict[str, Any]:
    return {name: getattr(outcome, name) for name in _FIGURES}


def _content(found: Any) -> dict[str, Any]:
    from jaxqueue.cli.report import policy_content

    content = {"meets_target": found.meets_target, "policy": policy_content(found.model)}
    content |= {name: _figures(outcome) for name, outcome in _outcomes(found).items()}
    for name, baseline in _baselines(found).items():
        content[name] = baseline and _figures(baseline) | {
            "speed": baseline.model.speed.speeds[0],
            "saving": found.replayed.saving_over(baseline),
        }
    return content | {"notes": found.notes}


def _show(found: Any, target: str) -> None:
    from jaxqueue.cli.report import policy_rows

    content = _content(found)
    print_table([*policy_rows(found.model), ()], digits=6)
    print(target)
    rows = [
        (name.replace("_", " "), *(content[name][figure] for figure in _FIGURES))
        for name in (*_outcomes(found), *_baselines(found))
        if content[name]
    ]
    print_table([("", *(figure.replace("_", " ") for figure in _FIGURES)), *rows, ()], digits=6)
    for name in _baselines(found):
        if found.meets_target and (baseline := content[name])["saving"] is not None:
            words = f"{name.replace('_', ' ')} ({baseline['speed']:g})"
            print(f"Saving over the {words}: {baseline['saving']:.1%} of the energy.")
    for sentence in found.notes:
        print(sentence)

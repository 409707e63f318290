from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

from jaxqueue.cli import options
from jaxqueue.cli.output import note, print_json, printable
from jaxqueue.cli.work import Load, WorkPerUnit, work_and_load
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
    headroom: Annotated[
        float, Option(help="Also meet it with jobs 1 + this times as large, and as small.")
    ] = 0,
    work_per_unit: WorkPerUnit = None,
    load: Load = None,
    servers: Annotated[
        int, Option(metavar="N", help="Deal the jobs in turn to this many servers.")
    ] = 1,
    max_speeds: Annotated[
        int | None, Option(metavar="N", help="Use at most this many of the table's speeds.")
    ] = None,
    idle_power: Annotated[float, Option(help="The power while asleep, in the table's unit.")] = 0,
    wake_energy: Annotated[float, Option(help="For one waking: that unit times seconds.")] = 0,
    wake_time: Annotated[
        float | None, Option(metavar="SECONDS", help="How long waking takes.")
    ] = None,
    standby_power: Annotated[
        float | None, Option(help="The power while awake and empty. A sleep delay is then chosen.")
    ] = None,
    size_column: options.SizeColumn = None,
    time_column: options.TimeColumn = None,
    end_column: options.EndColumn = None,
    where: options.Where = None,
    time_unit: options.TimeUnit = None,
    day_first: options.DayFirst = None,
    speed_column: Annotated[str | None, Option(metavar="NAME", help="In the power table.")] = None,
    power_column: Annotated[str | None, Option(metavar="NAME", help="In the power table.")] = None,
    decimal: options.Decimal = None,
    phases: options.Phases = None,
    out: options.Save = None,
    plot: options.Plot = None,
    report: Annotated[
        Path | None, Option(metavar="FILE", help="Write it all as one .html page.")
    ] = None,
    as_json: options.AsJson = False,
    device: options.Device = "auto",
) -> None:
    """The policy of least power that meets a latency target when the trace is replayed.

    It leads with a check on held-out traffic, and exits 1 if no policy meets the target.

    \b
    Example:
      jaxqueue recommend generated_trace.csv --power power.csv \\
        --work-per-unit 2 --idle-power 50 --wake-energy 20 --target 4 \\
        --headroom 0.2 --out policy.toml --report policy.html
    """
    import jaxqueue as jq
    from jaxqueue.cli.report import save_figure
    from jaxqueue.cli.setup import check_outputs, refuse_overwriting, start
    from jaxqueue.files.atomic import require_writable, whole_file
    from jaxqueue.files.study import save_study
    from jaxqueue.model.value import whole_number
    from jaxqueue.policy.advice.account import Units, account
    from jaxqueue.policy.advice.document import as_text
    from jaxqueue.tables.pair import read_trace_and_power

    if mean and quantile is not None:
        raise ModelError("Give either --quantile or --mean, not both.")
    quantile = None if mean else 0.99 if quantile is None else quantile
    check_outputs(plot, out, [path, power])
    if report is not None:
        refuse_overwriting([path, power], [report])
        require_writable(report, (".html", ".htm"))
    start(device)
    trace, measured = read_trace_and_power(
        path,
        power,
        where=options.conditions(where),
        decimal=decimal,
        speed_column=speed_column,
        power_column=power_column,
        size_column=size_column,
        time_column=time_column,
        end_column=end_column,
        time_unit=time_unit,
        day_first=day_first,
    )
    note(*trace.notes, *measured.notes)
    capacity = whole_number("servers", servers, 1) * measured.table.speeds[-1]
    work, load = work_and_load(trace, capacity, work_per_unit, load)
    note(f"Idle power is {idle_power:g}, and one waking takes {wake_energy:g}.")
    found = jq.recommend(
        trace.times,
        trace.sizes * work,
        measured.table,
        target=target,
        quantile=quantile,
        idle_power=idle_power,
        wake_energy=wake_energy,
        phases=phases,
        headroom=headroom,
        max_speeds=max_speeds,
        servers=servers,
        wake_time=wake_time,
        standby_power=standby_power,
    )
    asked = {"target": target, "quantile": quantile, "work_per_unit": work, "servers": servers}
    units = Units(trace.size_column, measured.speed_column, measured.power_column, work)
    if as_json:
        print_json(asked | {"load": load, "headroom": headroom} | _content(found))
        note(*found.notes)
    else:
        print(as_text(account(found, units)))
    if out and found.meets_target:
        save_study(found.model, out, replay={k: v for k, v in asked.items() if v is not None})
        note(f"Wrote {out}.")
    if plot:
        from jaxqueue.plots.recommendation import recommendation_figure

        save_figure(recommendation_figure(found, printable(path.name)), plot)
    if report:
        from jaxqueue.plots.page import page

        scale = f"A unit of size is {work:.6g} of work, a load of {load:.3g} at the top speed."
        text = page(found, units, path.name, [*trace.notes, *measured.notes, scale])
        with whole_file(report) as draft:
            draft.write_text(text, encoding="utf-8")
        note(f"Wrote {report}.")
    if not found.meets_target:
        raise Exit(1)


def _content(found: Any) -> dict[str, Any]:
    from jaxqueue.cli.report import policy_content

    def figures(outcome: Any) -> dict[str, Any]:
        return {name: getattr(outcome, name) for name in _FIGURES}

    def policy(model: Any) -> dict[str, Any]:
        delay = {} if model.sleep_delay is None else {"sleep_delay": model.sleep_delay}
        return policy_content(model) | delay

    content = {
        "meets_target": found.meets_target,
        "held_out": [figures(o) | {"policy": policy(o.model)} for o in found.held_out],
        "policy": policy(found.model),
        "speed_change_rate": found._speed_change_rate,
        "replayed": figures(found.replayed),
        "predicted": figures(found.predicted),
        "first_half": figures(found.halves[0]),
        "second_half": figures(found.halves[1]),
    }
    for name in ("top_speed", "best_single_speed"):
        baseline = getattr(found, name)
        content[name] = baseline and figures(baseline) | {
            "speed": baseline.model.speed.speeds[0],
            "saving": found.replayed.saving_over(baseline),
        }
    return content | {"notes": found.notes}

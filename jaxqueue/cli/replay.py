from typing import Annotated

from typer import Option

from jaxqueue.cli import options
from jaxqueue.cli.output import note, print_json, print_table
from jaxqueue.cli.simulate import QUANTILES
from jaxqueue.cli.work import Load, WorkPerUnit, work_for_study


def command(
    study_path: options.StudyPath,
    path: options.TracePath,
    settings: options.Settings = None,
    work_per_unit: WorkPerUnit = None,
    load: Load = None,
    servers: Annotated[
        int | None, Option(metavar="N", help="Deal the jobs in turn to this many servers.")
    ] = None,
    size_column: options.SizeColumn = None,
    time_column: options.TimeColumn = None,
    end_column: options.EndColumn = None,
    where: options.Where = None,
    time_unit: options.TimeUnit = None,
    day_first: options.DayFirst = None,
    decimal: options.Decimal = None,
    seed: options.Seed = 0,
    as_json: options.AsJson = False,
    device: options.Device = "auto",
) -> None:
    """A saved policy on a trace, such as another day's.

    A policy that recommend saved brings its work for each unit of size, its servers and its target.

    \b
    Example:
      jaxqueue replay policy.toml generated_trace.csv
    """
    import jaxqueue as jq
    from jaxqueue.cli.setup import open_study, start
    from jaxqueue.model.metrics import METRIC_NAMES
    from jaxqueue.model.value import whole_number
    from jaxqueue.policy.advice.outcome import Target
    from jaxqueue.simulation.recording import Recording
    from jaxqueue.simulation.replay import refuse_unused, replayed

    start(device)
    study = open_study(study_path, settings)
    refuse_unused(study.model, (setting.partition("=")[0].strip() for setting in settings or ()))
    trace = jq.read_trace(
        path,
        size_column=size_column,
        time_column=time_column,
        end_column=end_column,
        where=options.conditions(where),
        time_unit=time_unit,
        day_first=day_first,
        decimal=decimal,
    )
    note(*trace.notes)
    saved = study.replay
    servers = whole_number("servers", saved.get("servers", 1) if servers is None else servers, 1)
    work, load = work_for_study(study, trace, work_per_unit, load, servers)
    found = replayed(study.model, Recording.of(trace.times, work * trace.sizes, servers), seed)

    metrics = dict(zip(METRIC_NAMES, found.metrics, strict=False))
    metrics |= {name: servers * metrics[name] for name in ("cost", "mean_power")}
    metrics["mean_response_time"] = found.mean_response_time
    quantiles = {str(p): found.response_time_quantile(p) for p in QUANTILES}
    check, sentences = {}, [f"Replayed {found.arrivals:,} jobs."]
    if servers > 1:
        sentences += [
            f"Cost and power are totals for {servers:,} servers, and the rest is for one."
        ]
    if "target" in saved:
        target = Target(saved["target"], saved.get("quantile"))
        outcome = target.outcome(study.model, found, servers)
        check = {"target": target.seconds, "quantile": target.quantile}
        check |= {"latency": outcome.latency, "meets_target": outcome.meets_target}
        sentences += [
            f"The policy {'meets' if outcome.meets_target else 'misses'} its target: the "
            f"{target.measure} is {outcome.latency:.6g} s, against {target.seconds:g} s."
        ]
    if as_json:
        counts = {"arrivals": found.arrivals, "cycles": found.cycles, "servers": servers}
        asked = {"work_per_unit": work, "load": load}
        print_json(metrics | {"response_time_quantiles": quantiles} | counts | asked | check)
        return
    rows = [*metrics.items(), *((f"response time quantile {p}", q) for p, q in quantiles.items())]
    print_table([*rows, ()], digits=6)
    print(*sentences, sep="\n")

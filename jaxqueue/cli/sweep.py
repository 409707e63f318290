import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from typer import Exit, Option

from jaxqueue.cli import options, replaying
from jaxqueue.cli.output import note, print_json, print_table, save_figure
from jaxqueue.cli.reading import Reading, with_reading
from jaxqueue.errors import ModelError, import_extra


@with_reading
def command(
    study: options.StudyPath,
    settings: options.Settings = None,
    points: Annotated[
        Path | None,
        Option(
            metavar="FILE", help="A table with a column for each parameter and a row per point."
        ),
    ] = None,
    out: Annotated[
        Path | None,
        Option(metavar="FILE", help="Every result: .csv, .parquet, .nc, or .zarr, which resumes."),
    ] = None,
    plot: options.Plot = None,
    metrics: Annotated[
        str | None,
        Option(metavar="A,B", help="Keep only these metrics, beside the cost and the status."),
    ] = None,
    objective: Annotated[
        str | None, Option(metavar="METRIC", help="The best has the least of this, not of cost.")
    ] = None,
    limit: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUE", help=f"The best has at most this. {options.MORE_LIMITS}"),
    ] = None,
    trace: Annotated[
        Path | None, Option(metavar="FILE", help="Replay every configuration on this trace.")
    ] = None,
    work_per_unit: replaying.WorkPerUnit = None,
    servers: replaying.Servers = None,
    discipline: replaying.Discipline = None,
    control: replaying.Control = None,
    *,
    reading: Reading,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
    ] = None,
    as_json: options.AsJson = False,
    device: options.Device = "auto",
) -> None:
    """Evaluate the study's [sweep] grid, and print the best configuration.

    A parameter that --set or --points gives is taken out of the grid. Every point is tried with
    all of the grid that is left. It exits 1 if no configuration is within the limits.

    Without --out or --plot only the best is kept, so the grid may be of any size. If [sweep] has
    an axis of limits, such as max_mean_workload, it gives the best at each limit.

    \b
    Example:
      jaxqueue sweep paper.toml --out costs.csv --plot cost.png
      jaxqueue sweep paper.toml --limit "workload_quantile(0.99)=20"
    """
    from jaxqueue.batch.sizing import provide_devices
    from jaxqueue.cli import setup
    from jaxqueue.model.limits import limit_axes
    from jaxqueue.model.metrics import METRIC_NAMES

    store = out if out and out.suffix.lower() == ".zarr" else None
    setup.check_outputs(plot)
    setup.refuse_overwriting([points, trace], [plot, out])
    if out and not store:
        from jaxqueue.files.results import require_result_path

        require_result_path(out)
    provide_devices()
    setup.start(device)
    opened = setup.open_study(study, settings, plot, out, replays=trace is not None)
    fixed = setup.parsed_settings(settings)
    grid, rows = _axes(study, opened, fixed, points, reading.get("decimal"))
    objective = objective or opened.objective or "cost"
    limits = opened.limits | setup.parsed_limits(limit)
    rules = {"servers": servers, "discipline": discipline, "control": control}
    replay = _replay(trace, opened, fixed, work_per_unit, reading, rules)
    named = [name.strip() for name in metrics.split(",")] if metrics else METRIC_NAMES
    wanted = ["cost", *named, objective, *limits]
    axes = limit_axes(opened.model, grid)
    grid = {name: values for name, values in grid.items() if name not in axes}
    if axes and store:
        raise ModelError(
            f"With {next(iter(axes))} in [sweep], only the best at each limit is kept, which needs "
            "no store. Give --out a .csv, .parquet or .nc file."
        )
    if axes and not (grid or rows):
        raise ModelError(f"There is nothing to choose. Add a parameter to [sweep] in {study}.")
    asked = _Asked(opened.model, grid, rows, wanted, objective, limits, replay, scheduler)
    try:
        if axes:
            is_met = _best_at_each_limit(asked, axes, out, plot, as_json)
        elif out or plot:
            is_met = _every_result(asked, out, store, plot, as_json)
        else:
            is_met = _best_alone(asked, as_json)
    except KeyboardInterrupt:
        resume = "Run the same command again to resume"
        note(f"Stopped. {resume}." if store else "Stopped. To be able to resume, use --out x.zarr.")
        raise Exit(130) from None
    if not is_met:
        raise Exit(1)


class _Asked(NamedTuple):
    model: Any
    grid: dict
    points: dict
    metrics: list[str]
    objective: str
    limits: dict
    replay: dict  # the arguments of `sweep` that give it a trace
    scheduler: str | None


# Its parameters, and its metrics with the status.
_Configuration = tuple[dict, dict]


class _Outcome(NamedTuple):
    counts: dict  # by status
    allowed: int
    best: _Configuration | None
    edges: dict[str, str]
    last: Callable[[], _Configuration]


def _axes(
    path: Path, study: Any, fixed: dict, points: Path | None, decimal: str | None
) -> tuple[dict, dict]:
    """The grid and the points."""
    rows: dict = {}
    if points:
        from jaxqueue.tables.points import read_points

        rows, notes = read_points(points, study.model, decimal)
        note(*notes)
    if twice := sorted(rows.keys() & fixed):
        raise ModelError(f"{twice[0]} is in both --set and --points. Keep one.")
    grid = {name: values for name, values in study.grid.items() if name not in {*rows, *fixed}}
    if not grid and not rows:
        raise ModelError(f"There is nothing to sweep. Add to [sweep] in {path}, or give --points.")
    return grid, rows


def _replay(
    path: Path | None, study: Any, fixed: dict, work: float | None, reading: Reading, rules: dict
) -> dict:
    """The arguments of `sweep` that give it a trace, with its sizes as work."""
    if path is None:
        for name in options.given(work_per_unit=work, **reading, **rules):
            if name != "decimal":  # It is for --points too.
                raise ModelError(f"--{name.replace('_', '-')} is for a trace. Give --trace too.")
        return {}
    from jaxqueue.simulation.replay import refuse_unused

    refuse_unused(study.model, fixed)
    trace = replaying.read_for(study, path, reading)
    rules = replaying.rules_for(study, **rules)
    if (servers := rules["servers"]) > 1:
        note(f"Cost and power are totals for {servers:,} servers, and the rest is for one.")
    work = replaying.work_for_study(study, trace, work, servers=servers)[0]
    return {"trace": (trace.times, trace.sizes * work), **rules}


def _every_result(
    asked: _Asked, out: Path | None, store: Path | None, plot: Path | None, as_json: bool
) -> bool:
    from jaxqueue.batch.summary import configuration, grid_edges, summarise
    from jaxqueue.batch.sweep import sweep

    with _client(asked.scheduler) as client:
        arguments = asked.model, asked.grid, asked.points, asked.metrics
        result = sweep(*arguments, store, client, **asked.replay)
    summary = summarise(result, asked.objective, asked.limits)
    outcome = _Outcome(
        summary.counts,
        summary.allowed,
        configuration(result, summary.best) if summary.best else None,
        grid_edges(result, summary),
        lambda: configuration(result, (-1,) * result.status.ndim),
    )
    _show(asked, outcome, as_json)
    is_met = _explain(asked, outcome)
    if out:
        _write(None if store else result, out)
    if plot and summary.best:
        from jaxqueue.plots.sweep import sweep_figure

        save_figure(sweep_figure(result, summary), plot)
    elif plot:
        note(f"{plot} was not drawn: there is no best configuration.")
    return is_met


def _best_alone(asked: _Asked, as_json: bool) -> bool:
    search = _searched(asked, {})
    ((_, best),) = search.winners()
    counts, allowed = search.counts
    outcome = _Outcome(counts, allowed, best, search.edges(), search.last)
    _show(asked, outcome, as_json)
    return _explain(asked, outcome)


def _best_at_each_limit(
    asked: _Asked, axes: dict, out: Path | None, plot: Path | None, as_json: bool
) -> bool:
    search = _searched(asked, axes)
    counts = search.counts[0]
    winners = list(search.winners())
    found = [best for _, best in winners if best]
    best = min(found, key=lambda one: one[1][asked.objective], default=None)
    if as_json:
        each = [{"limits": limits, "best": _named(own)} for limits, own in winners]
        print_json(_totals(counts) | {"best": _named(best), "at_each_limit": each})
    else:
        limited = [key.removeprefix("max_") for key in axes]
        shown = [*best[0], *dict.fromkeys([asked.objective, *limited])] if best else []
        rows = [
            [*limits.values(), *((own[0] | own[1])[name] if own else None for name in shown)]
            for limits, own in winners
        ]
        print_table([[*axes, *shown], *rows], digits=6)
    loosest = {key.removeprefix("max_"): float(values.max()) for key, values in axes.items()}
    outcome = _Outcome(counts, 0, best, {}, search.last)
    is_met = _explain(asked._replace(limits=loosest | asked.limits), outcome)
    if out:
        _write(search.dataset(), out)
    if plot and best:
        from jaxqueue.plots.optima import optima_figure

        save_figure(optima_figure(search.dataset()), plot)
    elif plot:
        note(f"{plot} was not drawn: there is no best configuration.")
    return is_met


def _searched(asked: _Asked, axes: dict) -> Any:
    from jaxqueue.batch.search import Search
    from jaxqueue.batch.sweep import recording_of

    trace = recording_of(**asked.replay) if asked.replay else None
    question = axes, asked.objective, asked.limits, asked.metrics
    search = Search(
        asked.model, asked.grid, *question, points=asked.points, trace=trace, counts=True
    )
    with _client(asked.scheduler) as client:
        search.run(client)
    return search


def _show(asked: _Asked, outcome: _Outcome, as_json: bool) -> None:
    totals = _totals(outcome.counts)
    allowed = {"within_limits": outcome.allowed} if asked.limits else {}
    if as_json:
        print_json(totals | {"best": _named(outcome.best)} | allowed)
        return
    rows: list = []
    if outcome.best:
        parameters, metrics = outcome.best
        rows = [("Best configuration",), *parameters.items(), (), *metrics.items(), ()]
    counts = totals.pop("counts")
    print_table([*rows, *(totals | counts | allowed).items()])


def _totals(counts: dict) -> dict:
    by_name = {status.name.lower(): count for status, count in counts.items()}
    return {"configurations": sum(counts.values()), "counts": by_name}


def _named(best: _Configuration | None) -> dict | None:
    return None if best is None else {"parameters": best[0], "metrics": best[1]}


def _explain(asked: _Asked, outcome: _Outcome) -> bool:
    """Say why there is no best, or why it may not be the best. False if the limits are to blame."""
    from jaxqueue.batch.summary import edge_notes
    from jaxqueue.model.limits import in_words
    from jaxqueue.model.metrics import Status

    if not outcome.counts[Status.OK]:
        note("No configuration has the status ok.", _why_not(asked, *outcome.last()))
    elif asked.limits and not outcome.best:
        note(f"No configuration has {in_words(asked.limits)}. Loosen a limit, or widen the grid.")
        return False
    note(*edge_notes(outcome.edges))
    return True


def _why_not(asked: _Asked, parameters: dict, metrics: dict) -> str:
    from jaxqueue.exact.evaluate import evaluate
    from jaxqueue.exact.response.metrics import TOO_COARSE
    from jaxqueue.exact.solver import explain
    from jaxqueue.model.metric_names import RESPONSES
    from jaxqueue.model.metrics import Status

    on_grid = not asked.replay and any(name.startswith(RESPONSES) for name in metrics)
    try:
        last = asked.model.replace(**parameters)
        if on_grid and evaluate(last).status == Status.OK:
            return f"In the last one: {TOO_COARSE.format(what='the response times')}"
        return f"In the last one: {explain(last, metrics['status'])}"
    except ModelError as error:
        return f"In the last one: {error}"


def _write(result: Any, out: Path) -> None:
    """A store has been written already, and has no `result`."""
    if result is not None:
        from jaxqueue.files.results import write_result

        write_result(result, out)
    note(f"Wrote {out}.")


@contextmanager
def _client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    distributed = import_extra("distributed", "cluster")

    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError):
        raise ModelError(
            f"No Dask scheduler answers at {address}. Start one with `dask scheduler`, and give "
            "the address that it prints."
        ) from None
    # Dask logs tracebacks when the scheduler is lost. The sweep says so in one message.
    logging.getLogger("distributed").setLevel(logging.CRITICAL + 1)
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL + 1)
    with client:
        if not client.nthreads():
            worker = f"dask worker {address} --nthreads 1 --memory-limit 0"
            note(f"Waiting for a worker. Start one with: {worker}")
        yield client

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

from jaxqueue.cli.options import AsJson, Decimal, Device, Plot, Settings, StudyPath
from jaxqueue.cli.output import note, print_json, print_table
from jaxqueue.errors import ModelError, import_extra


def command(
    study: StudyPath,
    settings: Settings = None,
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
    plot: Plot = None,
    metrics: Annotated[
        str | None,
        Option(metavar="A,B", help="Keep only these metrics, beside the cost and the status."),
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
    ] = None,
    decimal: Decimal = None,
    as_json: AsJson = False,
    device: Device = "auto",
) -> None:
    """Evaluate the study's [sweep] grid, and print the best configuration.

    A parameter that --set or --points gives is taken out of the grid. Every point is tried with
    all of the grid that is left.

    \b
    Example:
      jaxqueue sweep examples/paper.toml --out costs.csv --plot cost.png
    """
    import jaxqueue as jq
    from jaxqueue.batch.summary import summarise
    from jaxqueue.cli.report import save_figure
    from jaxqueue.cli.setup import (
        check_outputs,
        open_study,
        parsed_settings,
        refuse_overwriting,
        start,
    )
    from jaxqueue.files.results import require_result_path, write_result
    from jaxqueue.tables.points import read_points

    store = out if out and out.suffix.lower() == ".zarr" else None
    check_outputs(plot)
    refuse_overwriting([points], [plot, out])
    if out and not store:
        require_result_path(out)
    start(device)
    opened = open_study(study, settings, plot, out)
    rows, notes = read_points(points, opened.model, decimal) if points else ({}, [])
    note(*notes)
    fixed = parsed_settings(settings)
    if twice := sorted(rows.keys() & fixed):
        raise ModelError(f"{twice[0]} is in both --set and --points. Keep one.")
    given = {*rows, *fixed}
    grid = {name: values for name, values in opened.grid.items() if name not in given}
    if not grid and not rows:
        raise ModelError(f"There is nothing to sweep. Add to [sweep] in {study}, or give --points.")
    wanted = metrics and ["cost", *(name.strip() for name in metrics.split(","))]
    try:
        with _client(scheduler) as client:
            result = jq.sweep(opened.model, grid, rows, wanted or None, store, client)
        summary = summarise(result)
    except KeyboardInterrupt:
        resume = "Run the same command again to resume"
        note(f"Stopped. {resume}." if store else "Stopped. To be able to resume, use --out x.zarr.")
        raise Exit(130) from None
    _show(result, summary, opened.model, as_json)
    if out:
        if not store:
            write_result(result, out)
        note(f"Wrote {out}.")
    if plot and summary.best:
        from jaxqueue.plots.sweep import sweep_figure

        save_figure(sweep_figure(result, summary), plot)
    elif plot:
        note(f"{plot} was not drawn: no configuration has a cost.")


def _show(result: Any, summary: Any, model: Any, as_json: bool) -> None:
    from jaxqueue.batch.summary import configuration

    counts = {status.name.lower(): count for status, count in summary.counts.items()}
    parameters, metrics = configuration(result, summary.best) if summary.best else ({}, {})
    if as_json:
        best = {"parameters": parameters, "metrics": metrics} if summary.best else None
        print_json({"configurations": result.status.size, "counts": counts, "best": best})
    else:
        rows = [("Best configuration",), *parameters.items(), (), *metrics.items(), ()]
        total = ("configurations", result.status.size)
        print_table([*(rows if summary.best else []), total, *counts.items()])
    if not summary.best:
        note("No configuration has the status ok.", *_why_not(result, model))


def _why_not(result: Any, model: Any) -> list[str]:
    from jaxqueue.batch.summary import configuration
    from jaxqueue.exact.evaluate import explain

    parameters, metrics = configuration(result, (-1,) * result.status.ndim)
    try:
        return [f"In the last one: {explain(model.replace(**parameters), metrics['status'])}"]
    except ModelError as error:
        return [f"In the last one: {error}"]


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
    with client:
        if not client.nthreads():
            note(f"Waiting for a worker. Start one with: dask worker {address} --nthreads 1")
        yield client

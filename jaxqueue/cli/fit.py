from jaxqueue.cli import options
from jaxqueue.cli.output import note, print_json, print_table, printable


def command(
    path: options.TracePath,
    size_column: options.SizeColumn = None,
    time_column: options.TimeColumn = None,
    time_unit: options.TimeUnit = None,
    day_first: options.DayFirst = None,
    decimal: options.Decimal = None,
    phases: options.Phases = None,
    plot: options.Plot = None,
    as_json: options.AsJson = False,
    device: options.Device = "auto",
) -> None:
    """A trace's statistics, and a phase-type fit of its job sizes. --plot draws both tails.

    \b
    Example:
      jaxqueue fit examples/generated_trace.csv --size-column tokens --plot fit.png
    """
    import jaxqueue as jq
    from jaxqueue.cli.report import save_figure
    from jaxqueue.cli.setup import check_outputs, start
    from jaxqueue.model.samples import mean_log_likelihood

    check_outputs(plot, inputs=[path])
    start(device)
    trace = jq.read_trace(
        path,
        size_column=size_column,
        time_column=time_column,
        time_unit=time_unit,
        day_first=day_first,
        decimal=decimal,
    )
    note(*trace.notes)
    jobs = jq.PhaseType.fit(trace.sizes, phases)
    names = ("count", "left_out", "mean", "scv", "arrival_rate", "interarrival_scv")
    facts = {name: getattr(trace, name) for name in names}
    fit = {
        "mean": jobs.mean,
        "scv": jobs.scv,
        "log_likelihood": mean_log_likelihood(jobs.pdf, trace.sizes),
    }
    if as_json:
        print_json(facts | {"fit": {"initial": jobs.initial, "generator": jobs.generator, **fit}})
    else:
        rows = [("Trace",), *facts.items(), (), ("Fit",), ("phases", len(jobs.initial))]
        print_table([*rows, *fit.items()], digits=6)
        note("--json gives the fit's initial vector and generator.")
    if plot:
        from jaxqueue.plots.distributions import fit_figure

        save_figure(fit_figure(trace.sizes, jobs, printable(trace.size_column)), plot)

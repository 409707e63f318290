from typing import Annotated, Any

from typer import Exit, Option

from jaxqueue.cli.options import AsJson, Device, Plot, Save, Seed, Settings, StudyPath
from jaxqueue.cli.output import note, print_json, print_table
from jaxqueue.errors import ModelError


def command(
    study: StudyPath,
    settings: Settings = None,
    starts: Annotated[int, Option(help="How many starts to search from.")] = 6,
    seed: Seed = 0,
    max_mean_workload: Annotated[
        float | None, Option(help="Hold the mean workload to at most this.")
    ] = None,
    max_tail: Annotated[
        str | None, Option(metavar="X,P", help="Hold P(workload > X) to at most P.")
    ] = None,
    out: Save = None,
    plot: Plot = None,
    as_json: AsJson = False,
    device: Device = "auto",
) -> None:
    """Tune the parameters in the study's [tune] table, by gradient.

    It exits 1 if the constraints cannot be met.

    \b
    Example:
      jaxqueue tune examples/paper.toml --out tuned.toml --plot tuned.png
    """
    import jaxqueue as jq
    from jaxqueue.cli import report
    from jaxqueue.cli.setup import check_outputs, number_list, open_study, start
    from jaxqueue.policy.box import tunable

    check_outputs(plot, out)
    start(device)
    opened = open_study(study, settings, plot, out)
    if not opened.bounds:
        raise ModelError(
            f"{study} has nothing to tune. Add a table [tune] with name = [low, high]."
        )
    tail = None if max_tail is None else number_list("--max-tail", max_tail)
    found = jq.tune(opened.model, opened.bounds, starts, seed, max_mean_workload, tail)
    before, old, new = jq.evaluate(opened.model), tunable(opened.model), tunable(found.model)
    span, best = _best_policy(found.model) if found.feasible else (None, None)
    gap = None if best is None else found.metrics.cost / best.metrics.cost - 1
    if as_json:
        print_json(
            {
                "parameters": {name: new[name] for name in opened.bounds},
                "metrics": found.metrics,
                "start": before,
                "saving": report.saving(before.cost, found.metrics.cost),
                "converged": found.converged,
                "feasible": found.feasible,
                "message": found.message,
                "speed_range": span,
                "gap_to_best_policy": gap,
            }
        )
    else:
        moved = [(name, old[name], new[name]) for name in opened.bounds]
        print_table(
            [("", "start", "result"), *moved, *report.comparison_rows(before, found.metrics)]
        )
        if found.feasible:
            print("", found.message, report.saving_sentence(before, found.metrics), sep="\n")
        if span and best is not None:
            free = " without the constraints" if max_mean_workload or tail else ""
            print(
                f"Gap: {gap:.3%} above the best policy{free} on speeds from {span[0]:.6g} to "
                f"{span[1]:.6g}, which costs {best.metrics.cost:.8g}."
            )
    if plot:
        from jaxqueue.plots.policy import search_figure

        others = {"start": opened.model} | ({"best policy": best.model} if best else {})
        report.save_figure(search_figure(found, others, None), plot)
    if not found.feasible:
        raise Exit(1)
    report.save_policy(found.model, out)


def _best_policy(model: Any) -> tuple[list[float], Any]:
    """The span of the model's speeds, and the best policy within it."""
    import jaxqueue as jq

    speeds = model.speed.steps().speeds
    span = [speeds.min(), speeds.max()]
    allowed = {"speed_range": span} if span[0] < span[1] else {"speeds": span[:1]}
    try:
        best = jq.optimal_policy(model, **allowed)
    except ModelError as error:
        note(f"There is no gap to give. {error}")
        return span, None
    if not best.converged:
        note("There is no gap to give: the search for the best policy did not settle.")
    return span, best if best.converged else None

import dataclasses
from typing import Annotated, Any

from typer import Exit, Option

from jaxqueue.cli.options import MORE_LIMITS, AsJson, Device, Plot, Save, Seed, Settings, StudyPath
from jaxqueue.cli.output import note, print_json, print_table, save_figure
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
    objective: Annotated[
        str | None, Option(metavar="METRIC", help="Minimise this metric instead of the cost.")
    ] = None,
    limit: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUE", help=f"Hold a metric to at most this. {MORE_LIMITS}"),
    ] = None,
    out: Save = None,
    plot: Plot = None,
    as_json: AsJson = False,
    device: Device = "auto",
) -> None:
    """Tune the parameters in the study's [tune] table.

    The options --objective and --limit take the place of what the table [goal] says of the same
    things. It exits 1 if the constraints cannot be met.

    \b
    Example:
      jaxqueue tune paper.toml --out tuned.toml --plot tuned.png
      jaxqueue tune paper.toml --objective mean_power --limit "workload_quantile(0.99)=30"
    """
    import jaxqueue as jq
    from jaxqueue.cli import policy
    from jaxqueue.cli.setup import check_outputs, open_study, start
    from jaxqueue.model.limits import in_words
    from jaxqueue.tuning.optimal.iteration import compile_for
    from jaxqueue.tuning.search.ahead import meanwhile
    from jaxqueue.tuning.search.bounds import tunable

    check_outputs(plot, out)
    start(device)
    opened = open_study(study, settings, plot, out)
    if not opened.bounds:
        raise ModelError(
            f"{study} has nothing to tune. Add a table [tune] with name = [low, high]."
        )
    limits = opened.limits | _limits(limit or [], max_mean_workload, max_tail)
    objective = opened.objective if objective is None else objective
    on_cost, model = objective in (None, "cost"), opened.model
    with meanwhile(lambda: compile_for(model) if on_cost and model.is_paper else None):
        found = jq.tune(model, opened.bounds, starts, seed, objective=objective, limits=limits)
    before = jq.evaluate(model)
    old, new = tunable(model), tunable(found.model)
    span, best = _best_policy(found.model) if found.feasible and on_cost else (None, None)
    gap = None if best is None else found.metrics.cost / best.metrics.cost - 1
    if as_json:
        print_json(
            {
                "parameters": {name: new[name] for name in opened.bounds},
                "metrics": found.metrics,
                "start": before,
                "saving": policy.saving(before.cost, found.metrics.cost),
                "objective": {objective or "cost": found.objective},
                "limits": limits,
                "converged": found.converged,
                "feasible": found.feasible,
                "message": found.message,
                "notes": found.notes,
                "speed_range": span,
                "gap_to_best_policy": gap,
            }
        )
    else:
        moved = [(name, old.get(name), new[name]) for name in opened.bounds]
        rows = policy.comparison_rows(before, found.metrics, also=[objective, *limits])
        print_table([("", "start", "result"), *moved, *rows])
        if found.feasible:
            reached = f"The least {objective} is {found.objective:.8g}."
            saving = policy.saving_sentence(before, found.metrics)
            if limits:
                print(f"\nIt meets the limits: {in_words(limits)}.")
            print("", found.message, saving if on_cost else reached, sep="\n")
        if span and best is not None:
            free = " without the constraints" if limits else ""
            print(
                f"Gap: {gap:.3%} above the best policy{free} on speeds from {span[0]:.6g} to "
                f"{span[1]:.6g}, which costs {best.metrics.cost:.8g}."
            )
        note(*found.notes)
    if plot:
        from jaxqueue.plots.policy import solution_figure

        others = {"start": opened.model} | ({"best policy": best.model} if best else {})
        save_figure(solution_figure(found, others), plot)
    if not found.feasible:
        raise Exit(1)
    asked = dataclasses.replace(opened, objective=objective, limits=limits)
    policy.save(found.model, out, like=asked)


def _limits(given: list[str], mean_workload: float | None, tail: str | None) -> dict:
    """The limits that the options set, by metric."""
    from jaxqueue.cli.setup import number_list, parsed_limits
    from jaxqueue.tuning.search.goal import Goal

    pair = None if tail is None else number_list("--max-tail", tail)
    Goal.of(None, None, mean_workload, pair)  # Its errors name these two options.
    own = [] if mean_workload is None else [f"mean_workload={mean_workload!r}"]
    own += [] if pair is None else [f"workload_sf({pair[0]!r})={pair[1]!r}"]
    return parsed_limits([*own, *given])


def _best_policy(model: Any) -> tuple[list[float] | None, Any]:
    """The span of the model's speeds, and the best policy within it."""
    import jaxqueue as jq

    if not model.is_paper:
        note(
            "There is no gap to give: the best policy of all is not known for a model with bursts, "
            "a wake time or a sleep delay. jaxqueue optimal searches for it."
        )
        return None, None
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

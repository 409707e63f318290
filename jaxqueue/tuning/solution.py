"""What a search for a policy returns."""

import html
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxqueue.model.metrics import Metrics
from jaxqueue.model.model import Model
from jaxqueue.tuning.search.bounds import tunable

POLICY = ("edges", "speeds", "wake_threshold")


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The policy found, and how far it can be trusted.

    Attributes:
        model: the given model with the policy in place.
        metrics: those of `model`.
        converged: whether the search's optimality test holds, and every constraint with it.
        feasible: whether `model` meets the constraints.
        message: the outcome in a sentence.
        history: the objective after each iteration, from the start that won.
        evaluations: how many models were solved, over all starts.
        objective: the value that was minimised: the cost, unless another was asked for.
        notes: sentences on what to doubt.
    """

    model: Model
    metrics: Metrics
    converged: bool
    feasible: bool
    message: str
    history: np.ndarray
    evaluations: int
    objective: float = field(default=np.nan, kw_only=True)
    notes: tuple[str, ...] = field(default=(), kw_only=True)
    # The parameters that the search chose, if not a whole policy of steps.
    _chosen: tuple[str, ...] = field(default=POLICY, kw_only=True)
    _minimised: str = field(default="cost", kw_only=True)

    def __repr__(self) -> str:
        rows = self._rows()
        width = max(map(len, rows))
        table = (f"  {name:{width}}  {text}" for name, text in rows.items())
        return "\n".join([self.message, *table, *(f"Note: {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        left = 'style="text-align: left"'
        rows = "".join(
            f"<tr><th {left}>{html.escape(name)}</th><td {left}>{html.escape(text)}</td></tr>"
            for name, text in self._rows().items()
        )
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self.notes)
        return f"<p>{html.escape(self.message)}</p><table>{rows}</table><ul>{notes}</ul>"

    def _rows(self) -> dict[str, str]:
        values = tunable(self.model)
        shown = {name: values[name] for name in self._chosen if name in values}
        shown |= {} if self._minimised == "cost" else {"objective": self.objective}
        shown |= {n: getattr(self.metrics, n) for n in ("cost", "mean_workload", "mean_power")}
        verdicts = {n: "yes" if getattr(self, n) else "no" for n in ("converged", "feasible")}
        return {name: _text(value) for name, value in shown.items()} | verdicts


def _text(value: Any) -> str:
    if not np.ndim(value):
        return f"{value:.8g}"
    items = [f"{item:.6g}" for item in np.ravel(value)]
    if len(items) <= 8:
        return f"[{', '.join(items)}]"
    return f"[{', '.join(items[:3])}, ..., {', '.join(items[-2:])}] ({len(items):,} values)"

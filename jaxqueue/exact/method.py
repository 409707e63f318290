"""What a way of solving models has to offer. `solver.py` chooses one, and is its only caller.

A method is a pytree that holds sizes, and whatever a batch is known to share. Its functions are
pure JAX. They take one model in float64, whose curve is the package's own, and suit `vmap`.
"""

from typing import Any, NamedTuple, Protocol

from jax import Array
from jaxtyping import Float

from jaxqueue.exact.quantiles import Local
from jaxqueue.model.metrics import Averages
from jaxqueue.model.model import Model

# The status of a row that an attempt could not solve. Users never see it.
TRY_AGAIN = -2


class Found(NamedTuple):
    averages: Averages
    sf: Float[Array, "levels"]  # P(Z > x) at each of the levels that were asked for


class Distribution(Protocol):
    """A pytree that holds the stationary workload. Its numbers are NaN if there is no answer."""

    @property
    def atom(self) -> Array:
        """P(Z = 0)."""

    @property
    def size(self) -> int:
        """About the side of the largest matrix that one level needs."""

    @property
    def working_above(self) -> Array:
        """For each edge, the probability that the server is at work above it."""

    def averages(self, status: Array) -> Averages: ...

    def local(self, x: Array) -> Local: ...

    def near_quantile(self, p: Array) -> Array:
        """A positive level from which to search for a quantile."""

    def moment(self, n: Array, order: int) -> Array:
        """E[Z**n], for n up to `order`."""


class Method(Protocol):
    @property
    def shares_tails(self) -> bool:
        """Whether `one_pass` takes levels. If not, tails need a pass for each threshold."""

    @property
    def thresholds_at_once(self) -> int:
        """How many of a grid's thresholds to give `after_pass` together, for a batch of rows."""

    @property
    def attempts(self) -> tuple["Method", ...]:
        """Forms of it for a caller that can try again, each quicker and less able than the next."""

    def screen(self, model: Model) -> Array:
        """The status, as far as it is known before any pass."""

    def solve(self, model: Model, status: Array, levels: Array) -> Found:
        """At the threshold that the model has. This is the function to differentiate."""

    def one_pass(self, model: Model, status: Array, levels: Array) -> Any:
        """The work that all thresholds share. It needs no derivative."""

    def after_pass(self, model: Model, done: Any, levels: Array, threshold: Array) -> Found:
        """At a threshold that may be malformed, from what `one_pass` gave."""

    def distribution(self, model: Model, status: Array) -> Distribution: ...

    def step_work(self, model: Model) -> int:
        """Roughly the entries of the matrices that one step takes."""

    def explain(self, model: Model) -> str:
        """Why a stable model is out of range, and what would give it an answer."""

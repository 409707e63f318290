"""A user's curve and functions, which may have been edited since the last call of `tune`."""

import contextlib
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from jaxqueue.errors import ModelError
from jaxqueue.model.curves import Steps
from jaxqueue.model.model import Model, with_fields
from jaxqueue.model.standard import has_own_curve, in_double
from jaxqueue.numerics.attempts import quick_forms_only
from jaxqueue.numerics.precision import Real, float64, float64_on_host, is_traced
from jaxqueue.tuning.search.bounds import curve_fields, in_shape
from jaxqueue.tuning.search.goal import Function

Rows = dict[str, Any]  # parameters by name, with a row for each trial, in NumPy or traced
# From the parameters that are tuned and those that are fixed, the same for the `stepped` model.
Curve = Callable[[Rows, Rows], tuple[Rows, Rows]]


class Code:
    """A function of a row's tuned and fixed parameters, as a static argument of a program.

    A loop on the device has to hold the user's code. That is traced afresh, and equals an earlier
    one only if its values and slopes lower to the same text. The loop only proposes positions:
    every number that is reported comes from running the code again.
    """

    def __init__(self, function: Callable[[Rows, Rows], Any], tuned: Rows, fixed: Rows) -> None:
        def with_slopes(tuned: Rows, fixed: Rows) -> tuple:
            found, pull_back = jax.vjp(lambda tuned: function(tuned, fixed), tuned)
            return found, pull_back(found)

        row = jax.tree.map(lambda rows: rows[0], (tuned, fixed))
        with float64():
            lowered = jax.jit(with_slopes, keep_unused=True).lower(*row)
        text = f"{lowered.in_tree} {lowered.out_tree} {lowered.as_text()}"
        # The text leaves out the body of a callback, and arrays that JAX makes further arguments.
        arguments = text.partition("@main(")[2].partition("\n")[0].count("%arg")
        is_whole = "callback" not in text and arguments == len(jax.tree.leaves(row))
        self.function = function
        self._key = hashlib.sha256(text.encode()).digest() if is_whole else object()

    def __call__(self, tuned: Rows, fixed: Rows) -> Any:
        return self.function(tuned, fixed)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def trial(model: Model, row: Rows) -> Model:
    """The model with one row's values."""
    return model.replace(**{name: in_shape(model, name, value) for name, value in row.items()})


def curve_of(model: Model, tuned: Rows, fixed: Rows) -> Curve:
    """It turns the fields of a user's curve into speeds, and into edges if those move."""
    if not (has_own_curve(model) and curve_fields(model).keys() & (tuned | fixed)):
        return renamed
    arrays = ["speeds", "edges"] if _moves_edges(model, tuned | fixed) else ["speeds"]

    def curve(tuned: Rows, fixed: Rows) -> tuple[Rows, Rows]:
        steps = vars(_steps(model, tuned | fixed))
        return _others(model, tuned) | {n: steps[n] for n in arrays}, _others(model, fixed)

    return curve


def spanning(model: Model, varying: Rows) -> Rows:
    """The values that the solver is to expect, with a formula's fields as its steps."""
    if type(model.speed) is Steps:
        return varying
    with float64_on_host():
        speeds = [_steps(model, {}).speeds]
        for end in (np.min, np.max):
            with contextlib.suppress(ModelError):
                speeds.append(_steps(model, {n: end(v, axis=0) for n, v in varying.items()}).speeds)
    unknown = {"edges": np.zeros(0)} if _moves_edges(model, varying) else {}
    return _others(model, varying) | {"speeds": np.array(speeds)} | unknown


def _moves_edges(model: Model, rows: Rows) -> bool:
    """Edges that no field moves are worth knowing of: the trials can share work on them."""
    if not has_own_curve(model):
        return False
    traced = []
    first = {name: values[:1] for name, values in rows.items()}
    with float64_on_host():
        jax.vmap(lambda row: traced.append(is_traced(_steps(model, row).edges)))(first)
    return traced[0]


def _steps(model: Model, row: Rows) -> Steps:
    # Not by way of the model, whose checks would run the curve once more.
    own = {_plain(n): in_shape(model, n, row[n]) for n in curve_fields(model) if n in row}
    return in_double(with_fields(model.speed, own)).steps()


def _others(model: Model, rows: Rows) -> Rows:
    return {_plain(name): row for name, row in rows.items() if name not in curve_fields(model)}


def renamed(tuned: Rows, fixed: Rows) -> tuple[Rows, Rows]:
    return {_plain(n): v for n, v in tuned.items()}, {_plain(n): v for n, v in fixed.items()}


def _plain(name: str) -> str:
    """Without the curve's fields, no other name needs its part in front."""
    return name.rpartition(".")[2]


def replayed(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that is traced at its first call, and then runs one operation at a time.

    `jax.jit` would compile the solver again with it. This way a call of `evaluate` within it is
    one operation, whose program is kept. All calls must have the same shapes.
    """
    traced: list[tuple] = []

    def call(*rows: Rows) -> Any:
        if not traced:
            with _advice():
                jaxpr, result = jax.make_jaxpr(function, return_shape=True)(*rows)
            traced.append((jaxpr_as_fun(jaxpr), jax.tree.structure(result)))
        run, structure = traced[0]
        return jax.tree.unflatten(structure, run(*jax.tree.leaves(rows)))

    return call


def replayed_by_row(function: Callable[..., Any], transform: Callable) -> Callable[..., Any]:
    """`vmap(transform(function))`, replayed with the solver's quick forms until a row fails them.

    `transform` takes a function that has a second result, and passes that result on.
    """

    def quickly(*row: Rows) -> tuple[Array, Array]:
        with quick_forms_only() as failures:
            return function(*row), jnp.array(failures, bool)

    def surely(*row: Rows) -> tuple[Array, Array]:
        return function(*row), jnp.zeros(0, bool)

    forms = [replayed(jax.vmap(transform(form))) for form in (quickly, surely)]

    def call(*rows: Rows) -> Any:
        found, failures = forms[0](*rows)
        return forms[1](*rows)[0] if np.asarray(failures).any() else found

    return call


@contextlib.contextmanager
def _advice() -> Iterator[None]:
    try:
        yield
    except ModelError:
        raise
    except (TypeError, ValueError, IndexError, NotImplementedError) as error:
        first_line = str(error).partition("\n")[0]
        raise ModelError(
            "JAX cannot differentiate the objective or a limit's function. It must take a Model, "
            "and be built from evaluate, workload and jax.numpy, with no float(), NumPy function, "
            f"callback or `if` on the model's numbers. It raised: {first_line}"
        ) from error


def value_of(function: Function, model: Model) -> Real:
    value = function(model)
    if not isinstance(value, jax.Array | np.ndarray | np.floating | float):
        found = f"a value of type {type(value).__name__}"
    elif np.ndim(value):
        found = f"an array of shape {np.shape(value)}"
    elif not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        found = f"a value of type {jnp.result_type(value)}, which has no derivative"
    else:
        return jnp.asarray(value, float)
    raise ModelError(
        "An objective or a limit's function must return one real number, such as "
        f"evaluate(model).mean_power, but {getattr(function, '__name__', 'one')} returned {found}."
    )

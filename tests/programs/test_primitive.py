"""A program under JAX's transformations, beside the same function without one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxqueue.numerics.attempts import first_that_serves, quick_forms_only
from jaxqueue.programs.computation import Guarded
from jaxqueue.programs.program import Program
from tests.processes import python

pytestmark = pytest.mark.usefixtures("x64")
ROWS = np.array([[0.5, 2.0], [1.5, 0.3], [0.7, 0.9]])


def plain(x, shared):
    total = lax.scan(lambda total, item: (jnp.sin(total * item) + shared, None), 1.0, x)[0]
    return {"value": total * jnp.sqrt(x[0]), "count": jnp.sum(x > 1), "fixed": jnp.ones(2)}


PROGRAM = Program(plain)


def over_rows(f):
    return lambda rows, shared: jax.vmap(f, (0, None))(rows, shared).sum()


def in_a_scan(f):
    return lambda rows, shared: lax.map(lambda x: f(x, shared), rows).sum()


NESTINGS = {
    "vmap of grad": lambda f: jax.vmap(jax.grad(f, (0, 1)), (0, None)),
    "grad of vmap": lambda f: jax.grad(over_rows(f), (0, 1)),
    "along the last axis": lambda f: lambda x, s: jax.vmap(f, (1, None))(x.T, s),
    "two vmaps": lambda f: jax.grad(
        lambda x, s: jax.vmap(over_rows(f), (None, 0))(x, s * np.arange(4)).sum(), (0, 1)
    ),
    "forward": lambda f: jax.jacfwd(over_rows(f), (0, 1)),
    "forward twice": lambda f: jax.jacfwd(jax.jacfwd(over_rows(f), (0, 1)), 1),
    "Hessian": lambda f: jax.hessian(over_rows(f), (0, 1)),
    "reverse of forward": lambda f: jax.grad(jax.jacfwd(over_rows(f), 1), (0, 1)),
    "third order": lambda f: jax.grad(jax.grad(jax.grad(over_rows(f), 1), 1), (0, 1)),
    "twice through a scan": lambda f: jax.grad(jax.grad(in_a_scan(f), 1), (0, 1)),
    "grad of jit of checkpoint": lambda f: jax.grad(jax.jit(jax.checkpoint(over_rows(f))), 1),
    "twice through a checkpoint": lambda f: jax.grad(jax.checkpoint(jax.grad(over_rows(f), 1)), 1),
    "jit of it all": lambda f: jax.jit(jax.hessian(over_rows(f), 1)),
}


@pytest.mark.parametrize("name", NESTINGS)
def test_every_nesting_gives_what_jax_gives(name):
    found = NESTINGS[name](lambda *both: PROGRAM(*both)["value"])(ROWS, 0.4)
    expected = jax.jit(NESTINGS[name](lambda *both: plain(*both)["value"]))(ROWS, 0.4)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-12), found, expected)


def test_forward_mode_stores_no_residuals():
    hessian = jax.hessian(lambda x: PROGRAM(x, 0.4)["value"])
    operations = jax.make_jaxpr(hessian)(ROWS[0]).eqns
    found = [repr(each.params["computation"]) for each in operations if "maps" in each.params]
    assert found == ["Forward", "Forward"]


@pytest.mark.parametrize("derive", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_row_that_is_not_sound_leaves_a_shared_derivative_alone(order, derive):
    @Program
    def root(x, shared):
        value = jnp.sqrt(x * jnp.exp(shared))
        return Guarded(value, ~jnp.isnan(value))

    def derivative(shared):
        return jnp.nansum(jax.vmap(root, (0, None))(np.array([4.0, -1.0]), shared))

    for _ in range(order):
        derivative = derive(derivative)
    assert derivative(0.0) == pytest.approx(2 * 0.5**order, rel=1e-14)


def test_the_able_form_runs_only_if_a_row_needs_it():
    def call(x):
        def form(name):
            taken.append(name)
            return 2 * x

        return first_that_serves(["quick", "able"], form, lambda y: y > 5, under_jit="either")

    def hoping(x):
        with quick_forms_only() as failures:
            return call(x), jax.jit(lambda y: call(y))(x), failures

    taken = []
    jax.vmap(jax.grad(call))(np.array([1.0, 2.0]))
    jax.vmap(jax.grad(call))(np.array([1.0, 3.0]))
    jax.jit(call)(1.0)
    assert taken == ["quick", "quick", "able", "either"]
    taken = []
    *_, (failed,) = jax.jit(jax.vmap(hoping))(np.array([1.0, 3.0]))
    assert taken == ["quick", "either"]
    assert failed.tolist() == [False, True]


SHARDED = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
from jax.sharding import NamedSharding, PartitionSpec as P
import jaxqueue as jq
from tests.fluid_models import BURSTY
from tests.models import THREE_SPEEDS

model = {model}
mesh = jax.make_mesh((4,), ("rows",))
rates = np.linspace(0.3, 2.2, 8)  # The last is unstable.
rows = jax.device_put(rates, NamedSharding(mesh, P("rows")))
expected = np.array([jq.evaluate(model.replace(arrival_rate=rate)).cost for rate in rates])

def cost(rate, level=model.wake_threshold):
    return jq.evaluate(model.replace(arrival_rate=rate, wake_threshold=level)).cost

def check(found):
    assert [shard.data.shape for shard in found.addressable_shards] == [(2,)] * 4
    np.testing.assert_allclose(found, expected, rtol=1e-12)

compiled = jax.jit(jax.vmap(cost)).lower(rows).compile()
assert "all-gather" not in compiled.as_text() and "all-reduce" not in compiled.as_text()
check(compiled(rows))
with jax.set_mesh(mesh):
    check(jax.jit(jax.shard_map(jax.vmap(cost), out_specs=P("rows")))(rows))
    assert cost(rates[0]) == expected[0]

# The rules for derivatives are those of any program, so a small one will do.
def total(mean, x):
    return jax.vmap(jq.PhaseType.exponential(mean).cdf)(x).sum()

slope = -np.sum(rates * np.exp(-rates / 2)) / 4
with jax.set_mesh(mesh):
    np.testing.assert_allclose(jax.grad(total)(2.0, rows), slope, rtol=1e-12)
    summed = jax.shard_map(lambda mean, x: jax.lax.psum(total(mean, x), "rows"), out_specs=P())
    np.testing.assert_allclose(jax.jit(jax.grad(summed))(2.0, rows), slope, rtol=1e-12)
"""


@pytest.mark.slow
@pytest.mark.parametrize("model", ["THREE_SPEEDS.replace(wake_threshold=1.6)", "BURSTY"])
def test_rows_that_are_sharded_stay_so(model):
    done = python("-c", SHARDED.format(model=model))
    assert done.returncode == 0, done.stderr

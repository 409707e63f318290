"""A store of a user's own curve, whose code may have changed."""

import shutil
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxqueue as jq
from jaxqueue.batch import line
from jaxqueue.batch.ends import checksum
from jaxqueue.batch.plan import Plan
from tests import user_curves
from tests.batch.test_store import files, sweep, ten_chunks  # noqa: F401
from tests.models import ROOT, THREE_SPEEDS
from tests.user_curves import Boosted, Geared, LookedUp

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("small_batches")]


def capped_curve(top):
    """The same class, with another constant in its closure."""

    @jax.tree_util.register_dataclass
    @dataclass(frozen=True)
    class Capped:
        high: float

        def steps(self):
            near = jnp.abs(self.high - 4.5) < 0.01
            return jq.Steps(
                [1.0], jnp.array([3.0, jnp.where(near, jnp.minimum(self.high, top), 5)])
            )

    return THREE_SPEEDS.replace(speed=Capped(3.0))


def test_an_edited_curve_is_judged_by_what_it_computes(tmp_path):
    # Of 31 chunks the edit changes one, and it leaves the base model alone.
    path, grid = tmp_path / "a.zarr", {"high": np.linspace(3, 6, 31), "idle": [1, 2, 3]}
    expected = sweep(path, capped_curve(9.0), grid).load()
    before = files(path)
    with pytest.raises(jq.ModelError, match="the speed curve now gives another"):
        sweep(path, capped_curve(4.4), grid)
    assert files(path) == before
    xr.testing.assert_equal(sweep(path, capped_curve(8.0), grid), expected)


@pytest.fixture
def computed(monkeypatch):
    """How many chunks each run of the line was asked for."""
    counts, run = [], line.run

    def counted(plan, kernel, end, advance):
        counts.append(len(end.regions))
        run(plan, kernel, end, advance)

    monkeypatch.setattr(line, "run", counted)
    return counts


def plain_costs(model, highs):
    return [jq.evaluate(model.replace(high=high)).cost for high in highs]


HIGH = {"high": np.linspace(3, 6, 31), "idle": [1, 2, 3]}
HIDDEN_EDITS = {
    "static branch": (Geared(3.0), {"gears": [2, 3], "idle": [1, 2, 3]}),
    "callback": (LookedUp(3.0), HIGH),
    "swept curve": (THREE_SPEEDS.speed, {"speed": [Boosted(3.0), LookedUp(3.0), Boosted(5.0)]}),
}


@pytest.mark.parametrize("name", HIDDEN_EDITS)
def test_an_edit_that_the_base_model_does_not_show_is_refused(tmp_path, monkeypatch, name):
    curve, grid = HIDDEN_EDITS[name]
    path, model = tmp_path / "a.zarr", THREE_SPEEDS.replace(speed=curve)
    sweep(path, model, grid)
    before = files(path)
    monkeypatch.setattr(user_curves, "BOOST", 4.0)
    with pytest.raises(jq.ModelError, match="holds another sweep"):
        sweep(path, model, grid)
    assert files(path) == before


def test_an_unchanged_curve_resumes_without_computing_anything_twice(tmp_path, computed):
    path, model = tmp_path / "a.zarr", THREE_SPEEDS.replace(speed=LookedUp(3.0))
    expected = sweep(path, model, HIGH).load()
    (path / "cost/c/7/0").unlink()
    xr.testing.assert_identical(sweep(path, model, HIGH), expected)
    assert computed == [31, 1]


def test_an_edit_that_touches_only_unfinished_chunks_resumes(tmp_path, monkeypatch):
    path, model = tmp_path / "a.zarr", THREE_SPEEDS.replace(speed=Boosted(3.0))
    sweep(path, model, HIGH)
    (path / "cost/c/20/0").unlink()
    monkeypatch.setattr(user_curves, "BOOST", 4.0)
    found = sweep(path, model, HIGH).cost.sel(idle=1)
    np.testing.assert_allclose(found, plain_costs(model.replace(idle=1), HIGH["high"]), rtol=1e-9)
    monkeypatch.setattr(user_curves, "BOOST", 1.0)
    with pytest.raises(jq.ModelError, match="the speed curve now gives another"):
        sweep(path, model, HIGH)


# Each has `high` at 3, 5 and 6, and lacks the last chunk. Only the newest has a checksum.
@pytest.mark.parametrize(
    ("name", "again"), [("format1_own_curve", 2), ("format2_own_curve", 2), ("format2_checksum", 0)]
)
def test_an_unfinished_store_of_every_version_is_checked_once(
    tmp_path, monkeypatch, computed, name, again
):
    path = shutil.copytree(ROOT / f"tests/data/{name}.zarr", tmp_path / "a.zarr")
    model, highs = THREE_SPEEDS.replace(speed=Boosted(3.0)), [3.0, 5.0, 6.0]
    before = files(path)
    with monkeypatch.context() as edit:
        edit.setattr(user_curves, "BOOST", 4.0)
        with pytest.raises(jq.ModelError, match="the speed curve now gives another cost"):
            sweep(path, model, {"high": highs}, ["cost"])
    assert files(path) == before
    computed.clear()
    for _ in range(2):
        found = sweep(path, model, {"high": highs}, ["cost"])
        np.testing.assert_allclose(found.cost, plain_costs(model, highs), rtol=1e-9)
    assert found.attrs["complete"]
    assert sum(computed) == again + 1


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Scaled:
    """Row `row` of `FACTORS` scales 100 edges and 101 speeds."""

    row: float

    def steps(self):
        numbers = jnp.arange(1.0, 202.0) * jnp.asarray(FACTORS)[jnp.int32(self.row)]
        return jq.Steps(numbers[:100], numbers[100:])


FACTORS = np.ones((2000, 201))


def test_the_checksum_sees_one_number_among_many_but_not_rounding(monkeypatch):
    def summed(factors):
        monkeypatch.setitem(globals(), "FACTORS", factors)
        model = THREE_SPEEDS.replace(speed=Scaled(0.0))
        plan = Plan.of(model, {"arrival_rate": [1, 2], "row": np.arange(2000.0)}, None, None)
        return checksum.of(checksum.own_curves(plan))

    rng, same = np.random.default_rng(0), FACTORS
    first = summed(same)
    assert checksum.agree(first, summed(same + 2e-16 * rng.integers(-2, 3, same.shape)))
    for change in (1e-9, -1e-9, 1.0, np.nan):
        edited = same.copy()
        edited[rng.integers(1, 2000), rng.integers(201)] += change
        assert not checksum.agree(first, summed(edited))
    # Two rows that swap their curves hold the same numbers as before.
    ramp = same * np.linspace(1, 2, 2000)[:, None]
    assert not checksum.agree(summed(ramp), summed(ramp[[0, 2, 1, *range(3, 2000)]]))

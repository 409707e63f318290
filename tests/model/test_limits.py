from dataclasses import dataclass

import jax
import numpy as np
import pytest

import jaxqueue as jq
from jaxqueue.model.limits import limit_axes, limited_metric
from tests.models import PAPER


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Capped:
    max_speed: float
    max_cost: float

    def steps(self):
        return jq.Steps([], [self.max_speed])


def test_axes_of_limits_are_told_from_parameters():
    grid = {"max_late(5)": [0.1, np.inf], "idle": [1], "max_speed": [3], "max_cost": [2]}
    model = PAPER.replace(speed=Capped(3.0, 1.0))
    assert [limited_metric(model, key) for key in grid] == ["late(5)", None, None, None]
    assert {key: list(values) for key, values in limit_axes(model, grid).items()} == {
        "max_late(5)": [0.1, np.inf]
    }


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"max_mean_pwer": [1]}, "neither a parameter nor a limit.*Did you mean 'mean_power'"),
        ({"max_cost": 3}, "must be a list with at least one limit"),
        ({"max_cost": []}, "must be a list with at least one limit"),
        ({"max_cost": [1, np.nan]}, r"max_cost\[1\] must be a finite number"),
    ],
)
def test_a_bad_axis_of_limits(grid, message):
    with pytest.raises(jq.ModelError, match=message):
        limit_axes(PAPER, grid)

import jax
import numpy as np
import pytest
import xarray as xr

import jaxqueue as jq
from jaxqueue.batch import kernels
from jaxqueue.exact.cycle import averages
from tests.models import PAPER, THREE_SPEEDS
from tests.processes import STUDY, python, strict_json

RATES = {"arrival_rate": np.linspace(0.1, 2.5, 2051)}
SWEEPS = {
    "points": {"points": RATES},
    "few": {"points": {"arrival_rate": [0.5, 1.0, 1.5]}},
    "grid": {"grid": RATES | {"wake_threshold": np.linspace(0, 5, 19)}},
}

ON_FOUR = """
import json, sys, jax
jax.config.update("jax_num_cpu_devices", 4)
import jaxqueue as jq
from jaxqueue.batch import kernels
from tests.test_devices import SWEEPS, THREE_SPEEDS

finish, rates = kernels.finish, {}

def watched(cycles):
    for shard in cycles.arrival_rate.addressable_shards:
        rates.setdefault(shard.device.id, set()).update(jax.device_get(shard.data).ravel())
    return finish(cycles)

kernels.finish = watched
for name, arguments in SWEEPS.items():
    jq.sweep(THREE_SPEEDS, **arguments).to_netcdf(f"{sys.argv[1]}/{name}.nc")
print(json.dumps([len(seen) for seen in rates.values()]))
"""

# Stand-ins for a CUDA plugin with no working driver, which can fail at either of two points.
PLUGINS = {
    "loading": "def initialize():\n    raise RuntimeError('no driver')\n",
    "starting": """
from jax.extend.backend import register_backend_factory

def start():
    raise RuntimeError('no driver')

def initialize():
    register_backend_factory('pretend', start, priority=500, fail_quietly=False)
""",
}


def test_four_devices_match_one_and_each_gets_work(tmp_path):
    done = python("-c", ON_FOUR, tmp_path)
    assert done.returncode == 0, done.stderr
    shares = strict_json(done.stdout)
    assert len(shares) == 4
    assert all(500 < share < 530 for share in shares)
    for name, arguments in SWEEPS.items():
        expected = jq.sweep(THREE_SPEEDS, **arguments)
        xr.testing.assert_allclose(
            xr.load_dataset(tmp_path / f"{name}.nc"), expected, rtol=1e-12, atol=0
        )


def test_the_sweep_kernels_and_the_gradient_lower_for_cuda(x64):
    device, rows = tuple(jax.devices()), {"alpha": np.ones(8), "r1": np.ones(8)}
    whole, first, second = (
        kernels.batched(k, device) for k in (kernels.whole, kernels.one_pass, kernels.after_pass)
    )
    gradient = jax.jit(jax.grad(lambda rows: averages(whole(PAPER, rows)).mean_workload.sum()))
    programs = {
        whole: (PAPER, rows),
        first: (PAPER, rows),
        second: ((PAPER, np.ones(4)), (rows, first.eval_shape(PAPER, rows))),
        gradient: (rows,),
    }
    for program, arguments in programs.items():
        exported = jax.export.export(program, platforms=["cuda"])(*arguments)
        assert exported.platforms == ("cuda",)
        assert "f32" not in exported.mlir_module()
        assert "callback" not in exported.mlir_module()


@pytest.mark.parametrize("failure", PLUGINS)
def test_a_plugin_that_cannot_start_is_reported_once(tmp_path, failure):
    (tmp_path / "jax_plugins").mkdir()
    (tmp_path / "jax_plugins" / "pretend.py").write_text(PLUGINS[failure])
    environment = {"PYTHONPATH": str(tmp_path), "JAX_PLATFORMS": ""}
    done = python("-m", "jaxqueue", "evaluate", STUDY, "--json", env=environment)
    assert strict_json(done.stdout)["cost"] == pytest.approx(5.547288212979787, rel=1e-12)
    (line,) = done.stderr.splitlines()
    assert "runs on the CPU" in line
    assert "no driver" in line


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="needs a machine with no GPU")
def test_a_gpu_that_is_not_there():
    found = strict_json(python("-m", "jaxqueue", "devices", "--json").stdout)
    assert found["platform"] == "cpu"
    assert 'pip install ".[cuda]"' in found["advice"]
    forced = python("-m", "jaxqueue", "evaluate", STUDY, "--device", "gpu")
    assert (forced.returncode, forced.stdout) == (2, "")
    assert "no GPU" in forced.stderr

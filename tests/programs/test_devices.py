import os
from dataclasses import dataclass
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import xarray as xr

import jaxqueue as jq
from benchmarks import gpu_programs
from benchmarks.launches import counted
from jaxqueue.batch.sizing import provide_devices
from jaxqueue.numerics.precision import in_float64
from jaxqueue.programs import devices
from jaxqueue.programs.program import Program
from tests.models import PAPER, THREE_SPEEDS, Ramp
from tests.processes import STUDY, messages, python, strict_json

pytestmark = pytest.mark.slow
RATES = {"arrival_rate": np.linspace(0.1, 2.5, 4 * 1032)}
SWEEPS = {
    "points": {"points": RATES},
    "grid": {"grid": {"arrival_rate": np.linspace(0.1, 2.5, 300), "wake_threshold": [0, 1, 5]}},
}
SEARCH = RATES | {"idle": [5, 1, 1]}, {"holding": [0, 1, 9], "max_p_empty": [0, 0.3, 1]}

ON_FOUR = """
import json, sys, jax
jax.config.update("jax_num_cpu_devices", 4)
import jaxqueue as jq
from jaxqueue.batch.kernels import exact
from jaxqueue.programs.program import Program
from tests.programs.test_devices import SEARCH, SWEEPS, THREE_SPEEDS

call, rows, reducing = Program.__call__, {}, set()

def watched(self, *arguments, **static):
    found = call(self, *arguments, **static)
    if self is exact._whole:
        rows.setdefault(found.least_status.device.id, set()).update(arguments[2]["arrival_rate"])
    if self.function.__name__ == "_winners":
        reducing.add(found.least.device.id)
    return found

Program.__call__ = watched
for name, arguments in SWEEPS.items():
    jq.sweep(THREE_SPEEDS, **arguments).to_netcdf(f"{sys.argv[1]}/{name}.nc")
jq.search(THREE_SPEEDS, *SEARCH).to_netcdf(f"{sys.argv[1]}/search.nc")
assert len(reducing) == 4
print(json.dumps([len(seen) for seen in rows.values()]))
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
    assert strict_json(done.stdout) == [1032] * 4
    for name, arguments in SWEEPS.items():
        expected = jq.sweep(THREE_SPEEDS, **arguments)
        xr.testing.assert_allclose(
            xr.load_dataset(tmp_path / f"{name}.nc"), expected, rtol=1e-12, atol=0
        )
    swept = jq.sweep(THREE_SPEEDS, SEARCH[0] | {"holding": SEARCH[1]["holding"]})
    found = xr.load_dataset(tmp_path / "search.nc")
    least = swept.cost.where(swept.p_empty <= found.max_p_empty).min(list(SEARCH[0]))
    np.testing.assert_allclose(found.cost, least, rtol=1e-12)


def test_the_sweep_kernels_and_the_gradient_lower_for_cuda(x64):
    for function, arguments in gpu_programs.programs(8).values():
        exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
        assert exported.platforms == ("cuda",)
        assert "f32" not in exported.mlir_module()
        assert "callback" not in exported.mlir_module()


def test_launches_and_waits_are_counted_through_loops_and_branches():
    text = """
%two (p: f64[]) -> f64[] {
  %a = f64[] fusion(%p), kind=kLoop, calls=%unseen
  ROOT %b = (f64[], s8[4]{0}) custom-call(%a), custom_call_target="gemm"
}
%one (p: f64[]) -> f64[] {
  ROOT %a = f64[] copy(%p)
}
ENTRY %main (p: f64[]) -> f64[] {
  %w = f64[] while(%p), condition=%one, body=%two, backend_config={"known_trip_count":{"n":"10"}}
  %u = f64[] while(%w), condition=%one, body=%two
  ROOT %c = f64[] conditional(%i, %u, %u), branch_computations={%two, %one}
}
"""
    assert counted(text, turns=3) == (10 * 2 + (3 * 2 + 4) + 1, 4 + 1)


DEFAULT_DEVICES = []


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Watched:
    high: float

    def steps(self):
        DEFAULT_DEVICES.append(jax.config.jax_default_device)
        return Ramp(1.0, self.high).steps()


def test_a_device_without_float64_gives_way_to_the_cpu(monkeypatch):
    expected, real = jq.evaluate(PAPER).cost, jax.local_devices
    tpu = [SimpleNamespace(platform="tpu")]
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: real() if backend else tpu)
    with pytest.warns(UserWarning, match="tpu device has no float64") as said:
        assert jq.evaluate(PAPER).cost == expected
        assert jq.sweep(PAPER, {"idle": [0.6]}).cost.item() == pytest.approx(expected, rel=1e-12)
        # What runs outside the programs, such as a user's curve, is on the CPU too.
        assert in_float64(lambda: jax.config.jax_default_device)() == "cpu"
        jq.evaluate(PAPER.replace(speed=Watched(3.0)))
        jq.search(PAPER.replace(speed=Watched(3.0)), {"idle": [1]})
    assert set(DEFAULT_DEVICES) - {real()[0]} == {"cpu"}
    assert len(said) == 1
    try:
        found = devices.start_devices()
    finally:
        jax.config.update("jax_default_device", None)
    assert found == (real(), "The tpu device has no float64, so this runs on the CPU.")


def test_loops_over_jobs_run_on_the_cpu_whatever_the_default_device(monkeypatch):
    """Stand-ins cannot run a program, so the CPU is known by having been asked for by name."""
    cpu = jax.local_devices()[0]
    gpu = SimpleNamespace(platform="gpu")
    chosen = set()

    def noted(self, *arguments, call=Program.__call__, **static):
        chosen.add((self.function.__name__, jax.config.jax_default_device))
        return call(self, *arguments, **static)

    monkeypatch.setattr(jax, "local_devices", lambda backend=None: [cpu if backend else gpu])
    monkeypatch.setattr(Program, "__call__", noted)
    rng = np.random.default_rng(0)
    trace = np.cumsum(rng.exponential(1, 300)), rng.lognormal(0, 1, 300)
    jq.simulate(THREE_SPEEDS, 10_000)
    jq.PhaseType.fit(trace[1], 3)
    for discipline in ("fifo", "shared"):
        jq.replay(THREE_SPEEDS, *trace, discipline=discipline)
        jq.sweep(THREE_SPEEDS, {"idle": [1]}, trace=trace, discipline=discipline)
    loops = {"advance", "improve", "serve", "_one", "_many", "_scan_run"}
    assert chosen >= {(name, cpu) for name in loops}
    assert {device for _, device in chosen} == {cpu}


@pytest.mark.parametrize("given", [{}, {"XLA_PYTHON_CLIENT_MEM_FRACTION": ".3"}])
@pytest.mark.parametrize(
    "start", [devices.start_devices, provide_devices], ids=["command", "worker"]
)
def test_a_gpus_memory_is_taken_as_it_is_needed_unless_the_user_has_chosen(
    monkeypatch, start, given
):
    monkeypatch.setattr(os, "environ", dict(given))
    start()
    assert os.environ == (given or {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"})


@pytest.mark.parametrize("failure", PLUGINS)
def test_a_plugin_that_cannot_start_is_reported_once(tmp_path, failure):
    (tmp_path / "jax_plugins").mkdir()
    (tmp_path / "jax_plugins" / "pretend.py").write_text(PLUGINS[failure])
    environment = {"PYTHONPATH": str(tmp_path), "JAX_PLATFORMS": ""}
    done = python("-m", "jaxqueue", "evaluate", STUDY, "--json", env=environment)
    assert strict_json(done.stdout)["cost"] == pytest.approx(5.547288212979787, rel=1e-12)
    (line,) = messages(done)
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

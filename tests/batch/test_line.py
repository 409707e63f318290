"""The sweep's line: how it cuts its work, and what it does when a device fails."""

import collections
import itertools
import threading
from dataclasses import dataclass, replace
from types import MappingProxyType, SimpleNamespace

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxqueue as jq
from jaxqueue.batch import compute, line, machine, price, sizing
from jaxqueue.batch.ends import chunks, memory
from jaxqueue.batch.kernels import exact
from jaxqueue.batch.kernels.calls import bytes_needed, filled
from jaxqueue.batch.plan import Plan
from jaxqueue.batch.regions import regions
from jaxqueue.batch.stream import batches
from jaxqueue.batch.structures import Structures
from jaxqueue.batch.threads import thread_pool
from jaxqueue.model.metrics import Averages
from jaxqueue.programs.program import Program
from tests.models import PAPER, THREE_SPEEDS, Ramp


def values(count):
    return np.linspace(1, 2, count)


CURVES = {"alpha": values(1000), "r1": values(1000)}
FIFTY_PHASES = PAPER.replace(jobs=jq.PhaseType.erlang(50, 2.0))
SWEEPS = {
    "201 thresholds": (PAPER, {"wake_threshold": values(201)} | CURVES),
    "1,000 thresholds": (PAPER, {"wake_threshold": values(1000)} | CURVES),
    "20 weights": (PAPER, {"wake_threshold": values(201), "holding": values(20)} | CURVES),
    "50 phases": (FIFTY_PHASES, CURVES),
    "1,000 curves": (PAPER, {"wake_threshold": values(1000), "r1": values(1000)}),
    "three shapes": (PAPER, {"r1": values(10**5), "cap": [10, 20, 30]}),
}
GPU = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 80 * 10**9})
CPU = SimpleNamespace(platform="cpu", memory_stats=lambda: None)


@pytest.mark.parametrize("devices", [[CPU], [GPU], [GPU] * 4], ids=["CPU", "GPU", "4 GPUs"])
@pytest.mark.parametrize("name", SWEEPS)
def test_batches_into_a_store_are_full_and_evenly_spread(name, devices):
    plan = Plan.of(*SWEEPS[name], None, ["cost"])
    tiles = chunks.Chunks(plan, regions(plan.shape, chunks.chunk_shape(plan)), None).tiles
    structures = Structures(plan)
    rows = sizing.rows_for(plan, tiles, devices, exact.exact_kernel(plan)[1].pace)
    stream = [batch.curves for batch in batches(plan, structures, tiles, rows)]
    assert np.array_equal(np.sort(np.concatenate(stream)), np.arange(plan.curve_count))
    members = (np.unique(structures.of(curves), return_counts=True)[1] for curves in stream)
    calls = sum(np.sum(-(-counts // rows)) for counts in members)
    assert plan.curve_count >= 0.9 * calls * rows
    shares = [sum(map(len, stream[turn :: len(devices)])) for turn in range(len(devices))]
    assert min(shares) >= 0.9 * max(shares)


def test_batches_follow_the_devices_memory(monkeypatch):
    small = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 5 * 10**9})
    found = []
    for device in (GPU, small):
        monkeypatch.setattr(sizing, "usable_devices", lambda device=device: [device])
        found.append(sizing.fitted(2**16, lambda rows: 10**6 + 800_000 * rows))
    assert found == [8192, 512]
    assert sizing.fitted(2**16, lambda rows: 10**9 + rows) == 2**16


def test_batches_are_sized_by_the_compilers_figure(monkeypatch):
    grid = {"arrival_rate": values(40), "wake_threshold": values(40)}
    expected = jq.sweep(THREE_SPEEDS, grid)
    used = []

    def watched(self, *arguments, call=Program.__call__, **static):
        used.append((static["count"], bytes_needed(self, *arguments, **static)))
        return call(self, *arguments, **static)

    monkeypatch.setattr(Program, "__call__", watched)
    jq.sweep(THREE_SPEEDS, grid)
    (rows, for_pass), (_, for_thresholds) = used
    # The pass fits, but only half of the thresholds do at a time.
    used.clear()
    monkeypatch.setattr(sizing, "_CPU_BYTES", for_thresholds - 1)
    xr.testing.assert_allclose(jq.sweep(THREE_SPEEDS, grid), expected, rtol=1e-12)
    assert [count for count, _ in used] == [rows] * 3
    assert max(size for _, size in used) < for_thresholds

    plan, kernel = exact.exact_kernel(Plan.of(THREE_SPEEDS, grid, None, None))
    computer = compute.Computer(plan, kernel, Structures(plan), rows)
    monkeypatch.setattr(sizing, "_CPU_BYTES", for_pass / 3)
    computer.fit_to_memory(slice(0, 40))
    assert computer.rows == 128


@dataclass
class Echo:
    """A kernel whose mean workload is 1000 r1 + cap + threshold, and whose power is zero."""

    before: object = lambda rows: None
    place: object = np.asarray
    cap: float = 0.0
    about = MappingProxyType({})
    pace = "usual"

    def devices(self):
        return jax.local_devices()

    def calls(self, plan, model):
        return replace(self, cap=model.speed.cap)

    def bytes_for(self, rows):
        return 0

    def __call__(self, rows):
        self.before(rows)
        levels = np.zeros(1) if rows.thresholds is None else rows.thresholds
        size = min(2, len(levels))
        runs = (filled(levels[i : i + size], size) for i in range(0, len(levels), size))
        return [self.found(rows, run) for run in runs]

    def found(self, rows, levels):
        workload = 1000 * np.asarray(rows.values["r1"]) + self.cap + levels[:, None]
        found = dict.fromkeys(Averages._fields, 0 * workload)
        found |= {"mean_workload": workload, "status": np.zeros(workload.shape, np.int8)}
        return {name: self.place(values) for name, values in found.items()}


def run(grid, kernel):
    plan = Plan.of(PAPER, grid, None, ["cost", "mean_workload"])
    end, done = memory.Memory(plan), []
    line.run(plan, kernel, end, done.append)
    assert sum(done) == plan.size
    return end.arrays


AXES = {"r1": values(30), "wake_threshold": values(5), "holding": values(4), "cap": [3, 7]}


@pytest.mark.parametrize("is_on_device", [False, True], ids=["NumPy", "device"])
@pytest.mark.parametrize("order", list(itertools.permutations(AXES))[::3], ids="-".join)
def test_every_end_puts_each_value_in_its_place(order, is_on_device, monkeypatch, programs_run):
    kernel = Echo(place=jax.device_put if is_on_device else np.asarray)
    monkeypatch.setattr(price, "_MANY_CONFIGURATIONS", 0)
    monkeypatch.setattr(compute, "_MANY_CURVES", 0 if is_on_device else np.inf)
    monkeypatch.setattr(chunks, "CHUNK_CONFIGURATIONS", 70)
    monkeypatch.setattr(price, "_CPU_PIECE", 40)
    monkeypatch.setattr(sizing, "_CPU_ROWS", 8)
    monkeypatch.setattr(sizing, "_FEW_CURVES", 0)
    monkeypatch.setattr(sizing, "_BAND", 3)
    grid = {name: AXES[name] for name in order}
    at = dict(zip(order, np.ix_(*grid.values()), strict=True))
    expected = at["holding"] * (1000 * at["r1"] + at["cap"] + at["wake_threshold"])
    np.testing.assert_allclose(run(grid, kernel)["cost"], expected, rtol=1e-15)

    plan, found = Plan.of(PAPER, grid, None, ["cost"]), np.zeros_like(expected)
    wanted = list(regions(plan.shape, chunks.chunk_shape(plan)))
    for some in (wanted[::3], wanted[1::3] + wanted[2::3]):
        end = chunks.Chunks(plan, some, lambda region, new: found.__setitem__(region, new["cost"]))
        line.run(plan, kernel, end, lambda count: None)
    np.testing.assert_allclose(found, expected, rtol=1e-15)
    assert set(programs_run) == ({"_laid_out", "_values_on_device"} if is_on_device else set())


@pytest.mark.usefixtures("small_batches")
def test_only_the_variables_that_were_asked_for_leave_the_device(monkeypatch):
    grid = {"arrival_rate": [0.5, 3, -1], "wake_threshold": [0, 1.5, 5, -1], "idle": [1, -1, 1e308]}
    expected = jq.sweep(THREE_SPEEDS, grid)
    fetched = []

    def run_on(device, *arguments, run_on=price.run_on, **static):
        assert device is not None
        fetched.append(run_on(device, *arguments, **static))
        return fetched[-1]

    monkeypatch.setattr(price, "_MANY_CONFIGURATIONS", 0)
    monkeypatch.setattr(price, "run_on", run_on)
    xr.testing.assert_allclose(jq.sweep(THREE_SPEEDS, grid), expected, rtol=1e-14)
    jq.sweep(THREE_SPEEDS, grid, metrics=["cost"])
    assert {name: v.shape for name, v in fetched[-1].items()} == dict.fromkeys(
        ("cost", "status"), (3, 4, 3)
    )


def test_64_cores_each_get_a_batch_at_once(monkeypatch):
    monkeypatch.setattr(machine, "cpu_cores", lambda: 64)
    together, by_thread = threading.Barrier(64, timeout=60), collections.Counter()

    def meet(rows):
        by_thread[threading.get_ident()] += 1
        together.wait()

    run({"wake_threshold": values(9), "r1": values(2 * 64 * 1032)}, Echo(meet))
    assert list(by_thread.values()) == [2] * 64


def test_cost_weights_give_the_kernel_no_more_work():
    calls, weights = [], {"holding": values(50), "switching": values(50)}
    run({"wake_threshold": values(201), "r1": values(8)} | weights, Echo(calls.append))
    assert [len(rows.thresholds) for rows in calls] == [201]


@pytest.mark.parametrize("first_call", [True, False])
def test_a_real_failed_allocation_is_retried_with_fewer_rows(first_call):
    """JAX raises one error on a program's first call, and another on later ones."""
    huge, counts = jax.jit(lambda x: jnp.sort(jnp.arange(2.0**48) * x)[5]), []

    def allocate(rows):
        counts.append(rows.count)
        if rows.count > 64:
            if not first_call:
                with pytest.raises((jax.errors.JaxRuntimeError, ValueError)):
                    huge(1.0).block_until_ready()
            huge(1.0).block_until_ready()

    found = run({"r1": values(200)}, Echo(allocate))["mean_workload"]
    np.testing.assert_allclose(found, 1000 * values(200) + 20)
    assert counts == [520, 260, 130, 65, *[32] * 7]


@pytest.mark.parametrize(("curves", "rows"), [(3, 8), (100, 50), (1024, 512), (1100, 288)])
def test_a_slow_kernels_batches_are_shared_equally_between_the_cores(monkeypatch, curves, rows):
    monkeypatch.setattr(machine, "cpu_cores", lambda: 2)
    plan = Plan.of(PAPER, {"r1": values(curves)}, None, ["cost"])
    assert sizing.rows_for(plan, memory.Memory(plan).tiles, [CPU], "slow") == rows


@pytest.mark.parametrize(("device", "rows"), [(CPU, 32), (GPU, 4096)])
def test_response_times_come_in_short_batches_on_a_cpu(monkeypatch, device, rows):
    monkeypatch.setattr(machine, "cpu_cores", lambda: 2)
    plan, kernel = exact.exact_kernel(Plan.of(PAPER, {"r1": values(4096)}, None, ["late(5)"]))
    assert sizing.rows_for(plan, memory.Memory(plan).tiles, [device], kernel.pace) == rows


def test_another_error_stops_the_line():
    counts = []

    def fail(rows):
        counts.append(rows.count)
        raise ValueError("broken")

    with pytest.raises(ValueError, match="broken"):
        run({"r1": values(10**6)}, Echo(fail))
    assert set(counts) == {520}
    assert len(counts) <= 2 * machine.cpu_cores()


def test_results_do_not_pile_up_behind_a_slow_reader():
    items = iter(range(100))
    with thread_pool(2) as in_order:
        results = in_order(str, items)
        assert [next(results), next(results)] == ["0", "1"]
    assert next(items) < 10


@pytest.mark.usefixtures("small_batches")
def test_a_sweep_is_traced_once_for_each_shape_and_without_guards(monkeypatch):
    chex.clear_trace_counter()
    traced = []

    def counted(function, most):
        def noted(*arguments, **static):
            traced.append(function)
            return function(*arguments, **static)

        # chex tells functions apart by their code, so it counts both programs together.
        return Program(chex.assert_max_traces(noted, n=most))

    for name in ("_one_pass", "_after_pass"):
        monkeypatch.setattr(exact, name, counted(getattr(exact, name).function, 3))
    # Up to 32 thresholds are one block. 300 and 320 both go five blocks at a time: a new shape.
    for curves, levels, traces in ((3, 2, 2), (3, 2, 2), (70, 30, 2), (40, 300, 3), (90, 320, 3)):
        grid = {"arrival_rate": values(curves), "wake_threshold": range(levels)}
        jq.sweep(THREE_SPEEDS.replace(holding=curves), grid | {"idle": range(levels % 7)})
        assert len(traced) == traces


SLOPE = [1.0]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sloped(Ramp):
    def steps(self):
        return Ramp(self.low, self.high * SLOPE[0]).steps()


@pytest.mark.usefixtures("small_batches")
def test_a_users_curve_that_changes_is_compiled_again(monkeypatch):
    model = PAPER.replace(speed=Sloped(1.0, 3.0))
    before = jq.sweep(model, {"high": [3.0, 6.0]}).cost.values
    monkeypatch.setitem(globals(), "SLOPE", [2.0])
    assert jq.sweep(model, {"high": [3.0]}).cost.item() == pytest.approx(before[1], rel=1e-12)

"""A real scheduler and two worker processes, on 127.0.0.1."""

import contextlib
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from dataclasses import dataclass
from pathlib import Path

import distributed
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
import zarr

import jaxqueue as jq
from jaxqueue.batch import machine
from jaxqueue.batch import sweep as sweeps
from jaxqueue.batch.ends import chunks
from tests import user_curves
from tests.models import PAPER, ROOT, THREE_SPEEDS, Ramp
from tests.processes import STUDY, strict_json

MODEL = PAPER.replace(speed=Ramp(1.0, 4.0))
GRID = {"arrival_rate": np.linspace(0.1, 2.4, 120), "wake_threshold": [0.0, 1.5, 3.0]}
# A killed worker's sockets are closed by the garbage collector.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::ResourceWarning")]


@contextlib.contextmanager
def new_client(workers):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
    with (
        distributed.LocalCluster(n_workers=workers, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def client():
    with new_client(2) as client:
        yield client


def assert_same(found, expected):
    assert found.cost.dtype == np.float64
    xr.testing.assert_allclose(found, expected, rtol=1e-12, atol=0)


def test_in_memory_with_a_users_curve(client, monkeypatch):
    expected = jq.sweep(MODEL, GRID)
    monkeypatch.setattr(chunks, "CHUNK_CONFIGURATIONS", 30)
    assert_same(jq.sweep(MODEL, GRID, client=client), expected)
    assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_a_search(client):
    axes = {"wake_threshold": [3.5, 1.5, 0.5, 1.5], "arrival_rate": np.repeat([0.5, 2.5, 0.3], 4)}
    limits = {"max_mean_workload": [0, 0.9, 9], "holding": [0, 9]}
    for name in (None, *axes):
        choices = {own: values for own, values in axes.items() if own != name} | {"idle": [2, 1, 1]}
        grid = name and limits | {name: axes[name]}
        with distributed.get_task_stream(client) as tasks:
            found = jq.search(MODEL, choices, grid, client=client)
        assert len(tasks.data) >= 8
        assert_same(found, jq.search(MODEL, choices, grid))


def test_the_command_line(client, cli):
    code, out, _ = cli("sweep", STUDY, "--scheduler", client.scheduler.address, "--json")
    assert code == 0
    assert strict_json(out)["counts"] == {
        "ok": 1809,
        "unstable": 603,
        "invalid": 0,
        "out_of_range": 0,
    }
    assert strict_json(out)["best"]["metrics"]["cost"] == pytest.approx(
        5.547288212979787, rel=1e-12
    )


def wait_until(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def is_idle(client):
    return not any(client.run(lambda dask_worker: len(dask_worker.state.executing)).values())


@dataclass
class Gated:
    """A kernel whose batches, after a worker's first few, wait for the file `open`."""

    kernel: object
    folder: Path
    pace = "usual"

    def __getattr__(self, name):
        return getattr(vars(self).get("kernel"), name)

    def calls(self, plan, model):
        return Gated(self.kernel.calls(plan, model), self.folder)

    def __call__(self, rows):
        found = self.kernel(rows)
        log = self.folder / f"{os.getpid()}.batches"
        with log.open("ab") as file:
            file.write(b".")
        if log.stat().st_size > FREE_BATCHES:
            (self.folder / f"{os.getpid()}.waiting").touch()
            wait_until((self.folder / "open").exists)
        return found


FREE_BATCHES = 2
# Eight shares of about a hundred batches each.
LONG = {"arrival_rate": np.linspace(0.1, 2.4, 400_000)}


def interrupt_a_sweep(client, folder, monkeypatch, out):
    """Ctrl-C once both workers are waiting at the gate."""

    def gated(*arguments, kernel_for=sweeps.kernel_for, **named):
        plan, kernel = kernel_for(*arguments, **named)
        return plan, Gated(kernel, folder)

    def interrupt():
        wait_until(lambda: len(list(folder.glob("*.waiting"))) == 2)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    # A shell starts its background jobs with the signal ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(sweeps, "kernel_for", gated)
        threading.Thread(target=interrupt, daemon=True).start()
        jq.sweep(THREE_SPEEDS, LONG, metrics=["cost"], out=out, client=client)


@pytest.mark.parametrize("name", [None, "a.zarr"])
def test_an_interrupted_sweep_stops_its_workers(client, tmp_path, monkeypatch, name):
    def is_told(dask_worker):
        return all(task.state == "cancelled" for task in dask_worker.state.tasks.values())

    monkeypatch.setattr(chunks, "CHUNK_CONFIGURATIONS", 50_000)
    interrupt_a_sweep(client, tmp_path, monkeypatch, name and tmp_path / name)
    wait_until(lambda: all(client.run(is_told).values()))
    (tmp_path / "open").touch()
    wait_until(lambda: is_idle(client))
    # Only the batches that were under way are finished.
    most = FREE_BATCHES + 2 * machine.cpu_cores() + 1
    assert max(log.stat().st_size for log in tmp_path.glob("*.batches")) <= most


def test_an_old_sweeps_workers_cannot_write_to_a_new_store(client, tmp_path, monkeypatch):
    path, other = tmp_path / "a.zarr", THREE_SPEEDS.replace(idle=5.0)
    monkeypatch.setattr(chunks, "CHUNK_CONFIGURATIONS", 5000)
    # Nothing tells these workers to stop, as when the network is down.
    monkeypatch.setattr(client, "cancel", (futures := []).extend)
    interrupt_a_sweep(client, tmp_path, monkeypatch, path)
    shutil.rmtree(path)
    found = jq.sweep(other, LONG, metrics=["cost"], out=path)
    expected = found.compute()
    (tmp_path / "open").touch()
    wait_until(lambda: all(future.done() for future in futures))
    assert_same(found, expected)
    assert all("not the store that this sweep began on" in str(f.exception()) for f in futures)


def test_a_driver_on_nfs_does_not_trust_its_memory_of_missing_files(client, tmp_path, monkeypatch):
    """As on NFS, a chunk stays missing for this process until it opens the chunk's folder."""
    path, missing, stat, listdir = tmp_path / "a.zarr", set(), os.stat, os.listdir

    def remembering(file, **options):
        if str(file) in missing:
            raise FileNotFoundError(2, "remembered")
        try:
            return stat(file, **options)
        except FileNotFoundError:
            missing.update([str(file)] if str(file).startswith(f"{path}/cost/c/") else [])
            raise

    def revalidating(folder):
        missing.difference_update([f for f in missing if Path(f).parent == Path(folder)])
        return listdir(folder)

    monkeypatch.setattr(os, "stat", remembering)
    monkeypatch.setattr(os, "listdir", revalidating)
    found = jq.sweep(MODEL, GRID, metrics=["cost"], out=path, client=client)
    assert_same(found, jq.sweep(MODEL, GRID, metrics=["cost"]))


def test_workers_with_another_version_of_a_users_curve_are_refused(client, monkeypatch):
    model, grid = THREE_SPEEDS.replace(speed=user_curves.Boosted(3.0)), {"high": [3.0, 5.0]}
    monkeypatch.setattr(user_curves, "BOOST", 4.0)
    with pytest.raises(jq.ModelError, match="gives other steps on the worker"):
        jq.sweep(model, grid, client=client)


def test_an_old_store_of_a_users_curve_is_checked_and_resumed(client, tmp_path):
    model, grid = THREE_SPEEDS.replace(speed=user_curves.Boosted(3.0)), {"high": [3.0, 5.0, 6.0]}
    right, wrong = (
        shutil.copytree(ROOT / "tests/data/format2_own_curve.zarr", tmp_path / name)
        for name in ("right.zarr", "wrong.zarr")
    )
    found = jq.sweep(model, grid, metrics=["cost"], out=right, client=client)
    assert_same(found, jq.sweep(model, grid, metrics=["cost"]))
    zarr.open_array(wrong / "cost", mode="r+")[1] *= 1 + 1e-7
    with pytest.raises(jq.ModelError, match="the speed curve now gives another cost"):
        jq.sweep(model, grid, metrics=["cost"], out=wrong, client=client)


def test_a_worker_on_many_cores_gets_a_device_for_each_32():
    def pretend_cores(count):
        machine.cpu_cores = lambda: count

    # Unpickling a JAX array starts JAX, after which no device can be added.
    model, grid = MODEL.replace(speed=Ramp(jnp.array(1.0), 4.0)), {"idle": [0.6]}
    with new_client(1) as client:
        client.run(pretend_cores, 80)
        assert_same(jq.sweep(model, grid, client=client), jq.sweep(model, grid))
        assert list(client.run(jax.local_device_count).values()) == [3]
        client.run(pretend_cores, 128)
        with pytest.warns(UserWarning, match="JAX_NUM_CPU_DEVICES=4") as said:
            jq.sweep(model, grid, client=client)
            wait_until(lambda: any("JAX_NUM" in str(warning.message) for warning in said))


def test_a_worker_killed_midway(client, monkeypatch, tmp_path):
    expected, victim, written = (
        jq.sweep(MODEL, GRID),
        min(client.run(os.getpid).values()),
        [],
    )

    def kill():
        deadline = time.monotonic() + 200
        while len(written) < 5 and time.monotonic() < deadline:
            written[:] = tmp_path.glob("a.zarr/status/c/*/0")
            time.sleep(0.005)
        os.kill(victim, signal.SIGKILL)

    monkeypatch.setattr(chunks, "CHUNK_CONFIGURATIONS", 3)
    killer = threading.Thread(target=kill)
    killer.start()
    found = jq.sweep(MODEL, GRID, out=tmp_path / "a.zarr", client=client)
    killer.join()
    assert 5 <= len(written) < 120
    assert_same(found, expected)


def test_a_scheduler_that_is_lost_midway(tmp_path):
    study, store = tmp_path / "big.toml", tmp_path / "a.zarr"
    study.write_text(STUDY.read_text().replace("num = 4,", "num = 400000,"))
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"tcp://127.0.0.1:{free.getsockname()[1]}"
    local = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = ["--nthreads", "1", "--memory-limit", "0", "--host", "127.0.0.1", "--no-nanny"]
    commands = [
        ["dask", "scheduler", "--host", address, *local],
        ["dask", "worker", address, *worker, *local],
        ["jaxqueue", "sweep", study, "--scheduler", address, "--out", store, "--metrics", "cost"],
    ]
    with contextlib.ExitStack() as stack:
        processes = []
        for command in commands:
            err = subprocess.PIPE if command[0] == "jaxqueue" else subprocess.DEVNULL
            process = subprocess.Popen([sys.executable, "-m", *command], stderr=err, cwd=ROOT)
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
        scheduler, _, sweeping = processes
        while sweeping.poll() is None and not (store / "status" / "c").exists():
            time.sleep(0.05)
        scheduler.kill()
        said = sweeping.communicate(timeout=200)[1].decode()
    assert sweeping.returncode == 2, said
    assert "Traceback" not in said
    assert "The Dask scheduler was lost" in said
    assert "run the same sweep again to resume" in said

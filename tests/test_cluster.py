"""A real scheduler and two worker processes, on 127.0.0.1."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import threading
import time

import distributed
import numpy as np
import pytest
import xarray as xr

import jaxqueue as jq
from jaxqueue.batch.ends import chunks
from tests.models import PAPER, ROOT, Ramp
from tests.processes import STUDY, strict_json

MODEL = PAPER.replace(speed=Ramp(1.0, 4.0))
GRID = {"arrival_rate": np.linspace(0.1, 2.4, 120), "wake_threshold": [0.0, 1.5, 3.0]}
# A killed worker's sockets are closed by the garbage collector.
pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def assert_same(found, expected):
    assert found.cost.dtype == np.float64
    xr.testing.assert_allclose(found, expected, rtol=1e-12, atol=0)


def test_in_memory_with_a_users_curve(client, monkeypatch):
    expected = jq.sweep(MODEL, GRID)
    monkeypatch.setattr(chunks, "CHUNK_CONFIGURATIONS", 30)
    assert_same(jq.sweep(MODEL, GRID, client=client), expected)
    assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_the_command_line(client, cli):
    code, out, _ = cli("sweep", STUDY, "--scheduler", client.scheduler.address, "--json")
    assert code == 0
    assert strict_json(out)["best"]["metrics"]["cost"] == pytest.approx(
        5.547288212979787, rel=1e-12
    )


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

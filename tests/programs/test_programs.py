"""The cache of compiled programs."""

import gc
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxqueue.numerics import algebra
from jaxqueue.programs import cache, kept, keys
from jaxqueue.programs.computation import Computation
from jaxqueue.programs.program import Program
from tests.models import PAPER, ROOT
from tests.processes import python
from tests.test_architecture import FILES, imported

pytestmark = pytest.mark.slow
MATRIX = np.array([[1.0, 2.0], [3.0, 4.0]], np.float32)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "folder", lambda: tmp_path)
    return tmp_path


def new_run(**options):
    """As in a new process, which knows only what is on the disk."""
    return Program(algebra.compensated_row_sums, **options)(MATRIX).tolist()


def test_a_second_run_traces_nothing(folder):
    assert new_run() == [3, 7]
    with jax.no_tracing():
        assert new_run() == [3, 7]


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-99], lambda b: b[:-9] + bytes([b[-9] ^ 1]) + b[-8:]]
)
def test_a_damaged_entry_is_replaced(folder, damage):
    new_run()
    entries = list(folder.iterdir())
    assert len(entries) == 2  # The machine code, and what tracing showed.
    for entry in entries:
        entry.write_bytes(damage(entry.read_bytes()))
        assert cache.read(entry.name) is None
        assert new_run() == [3, 7]
        assert cache.read(entry.name)


def test_another_version_of_jax_has_entries_of_its_own(folder, monkeypatch):
    new_run()
    monkeypatch.setattr(keys.jaxlib, "__version__", "99")
    new_run()
    assert len(list(folder.iterdir())) == 4


@pytest.mark.parametrize(
    "transform",
    [jax.vmap, lambda f: jax.vmap(jax.jacrev(f)), lambda f: jax.vmap(jax.hessian(f))],
    ids=["vmap", "gradient", "Hessian"],
)
def test_a_second_run_under_a_transformation_traces_nothing(folder, transform, monkeypatch):
    rows = np.array([[0.5, 2.0], [1.5, 3.0]], np.float32)
    expected = transform(lambda x: x ** np.arange(3.0)[:, None])(rows)

    def run():
        program = Program(algebra.powers)
        np.testing.assert_allclose(transform(lambda x: program(x, count=3))(rows), expected, 1e-6)

    run()
    monkeypatch.setattr(Computation, "tracing", None)
    run()


def test_a_program_is_keyed_on_just_the_code_that_it_can_reach(monkeypatch):
    for name in FILES:
        assert keys.reached_from([name]) >= set(imported(name))

    def after_editing(module):
        path, source = keys._AS_IMPORTED[module]
        with monkeypatch.context() as patch:
            patch.setitem(keys._AS_IMPORTED, module, (path, source + b"#"))
            patch.setattr(keys, "_read", lambda at: at.read_bytes() + b"#" * (at == path))
            return keys.name_of((algebra.powers, jax.tree.structure(PAPER)))

    before = keys.name_of((algebra.powers, jax.tree.structure(PAPER)))
    assert after_editing("jaxqueue.cli.main") == after_editing("jaxqueue.exact.solver") == before
    for module in ("numerics.algebra", "numerics.control", "model.jobs", "programs.primitive"):
        assert after_editing(f"jaxqueue.{module}") not in (None, before)


def test_a_users_code_is_never_kept_on_disk(folder):
    for factor in (2, 3, 2):
        assert Program(lambda x, factor=factor: factor * x)(MATRIX)[0, 0] == factor
    assert not list(folder.iterdir())


def test_an_option_that_xla_does_not_know_is_dropped(folder):
    assert new_run(cpu_options={"xla_cpu_of_another_version": True}) == [3, 7]


def test_the_cache_is_bounded_and_keeps_what_was_used_last(folder, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 3500)
    (folder / "killed.partial").write_bytes(bytes(1000))
    (folder / "notes.txt").write_bytes(bytes(9000))
    for age, name in enumerate(("killed.partial", "a.program", "b.program")):
        if name.endswith("program"):
            cache.write(name, np.random.default_rng(0).bytes(1000))
        os.utime(folder / name, (age, age))
    cache.read("a.program")
    for name in ("c.program", "d.program"):
        cache.write(name, np.random.default_rng(0).bytes(1000))
    assert sorted(os.listdir(folder)) == ["a.program", "c.program", "d.program", "notes.txt"]


def test_a_folder_that_others_can_write_to_is_not_used(tmp_path):
    before = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    try:
        assert cache.folder() == tmp_path / "jaxqueue"
        (tmp_path / "jaxqueue").chmod(0o777)
        assert cache.folder() is None
    finally:
        jax.config.update("jax_compilation_cache_dir", before)


def mappings():
    gc.collect()
    return len(Path("/proc/self/maps").read_text().splitlines())


SQUARES = Program(lambda x: jax.lax.fori_loop(0, 3, lambda _, x: x * x % 7, x))
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="counts Linux's memory mappings")


def run_shapes(sizes, call=SQUARES):
    for size in sizes:
        jax.block_until_ready(call(np.ones((2, size), np.float32)))


@on_linux
@pytest.mark.parametrize("call", [SQUARES, jax.vmap(SQUARES)], ids=["plain", "under vmap"])
def test_memory_stays_level_and_clear_caches_releases_it(folder, monkeypatch, call):
    monkeypatch.setattr(kept, "MAX_PROGRAMS", 8)
    run_shapes([1], call)
    jax.clear_caches()
    empty = mappings()
    run_shapes(range(2, 10), call)
    full = mappings() - empty
    assert full >= 16
    run_shapes(range(10, 34), call)
    assert mappings() - empty < 2 * full
    jax.clear_caches()
    assert mappings() - empty < full / 2


def test_the_programs_that_were_used_last_stay(monkeypatch):
    monkeypatch.setattr(kept, "MAX_PROGRAMS", 2)
    monkeypatch.setattr(cache, "folder", lambda: None)
    run_shapes([1, 2, 1, 3])
    with jax.no_tracing():
        run_shapes([1, 3])
        with pytest.raises(RuntimeError, match="no_tracing"):
            run_shapes([2])


@on_linux
def test_work_that_needs_more_programs_keeps_them_while_mappings_last(monkeypatch):
    monkeypatch.setattr(kept, "MAX_PROGRAMS", 2)
    monkeypatch.setattr(cache, "folder", lambda: None)
    jax.clear_caches()
    with kept.KEPT.all_in_use():
        run_shapes(range(1, 7))
        with jax.no_tracing():
            run_shapes(range(1, 7))
        monkeypatch.setattr(kept, "MAX_MAPPINGS", 0)
        run_shapes([7])
        assert len(SQUARES._calls) == 4
    assert len(SQUARES._calls) == 2


SUMS = """
import numpy as np
from jaxqueue.numerics.algebra import compensated_row_sums
from jaxqueue.programs.program import Program
print(Program(compensated_row_sums)(np.ones((1, 2), np.float32))[0])
"""


def test_two_processes_at_once_and_then_an_edited_package(tmp_path):
    package = shutil.copytree(ROOT / "jaxqueue", tmp_path / "jaxqueue")
    env = {"PYTHONPATH": str(tmp_path), "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}
    # JAX's own cache then has the program too, and what comes out of that cannot be saved again.
    env["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    options = {"env": os.environ | env, "cwd": tmp_path, "stdout": subprocess.PIPE}
    both = [subprocess.Popen([sys.executable, "-c", SUMS], **options) for _ in range(2)]
    assert [float(process.communicate()[0]) for process in both] == [2, 2]
    shutil.rmtree(tmp_path / "cache" / "jaxqueue")
    for _ in range(2):
        assert float(python("-c", SUMS, env=env, cwd=tmp_path).stdout) == 2
    source = package / "numerics" / "algebra.py"
    source.write_text(source.read_text().replace("return total + lost", "return -(total + lost)"))
    assert float(python("-c", SUMS, env=env, cwd=tmp_path).stdout) == -2

import pytest

from jaxqueue.batch import sizing
from jaxqueue.programs.program import Program


@pytest.fixture
def small_batches(monkeypatch):
    """Without XLA's optimiser, hundreds of rows of padding take longer than compiling."""
    monkeypatch.setattr(sizing, "_CPU_ROWS", 8)


@pytest.fixture
def programs_run(monkeypatch):
    """The name of each program that is called, to show which way a test has taken."""
    names = []

    def noted(self, *arguments, call=Program.__call__, **static):
        names.append(self.function.__name__)
        return call(self, *arguments, **static)

    monkeypatch.setattr(Program, "__call__", noted)
    return names

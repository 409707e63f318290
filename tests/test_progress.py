import sys
import threading

import numpy as np

from jaxqueue import progress
from jaxqueue.cli import main
from jaxqueue.programs.program import Program


def test_a_command_says_once_that_it_is_compiling(cli, monkeypatch):
    said = threading.Event()

    def note(sentence):
        print(sentence, file=sys.stderr)
        said.set()

    def slow_to_trace(x):
        assert said.wait(60)
        return x

    def command(prog_name):
        for size in (1, 2):
            Program(slow_to_trace)(np.ones(size))
        sys.exit(0)

    monkeypatch.setattr(progress, "PATIENCE_SECONDS", 0.0)
    monkeypatch.setattr(main, "note", note)
    monkeypatch.setattr(main, "app", command)
    assert cli() == (0, "", main.COMPILING + "\n")

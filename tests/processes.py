"""Running jaxqueue as its users do."""

import json
import os
import subprocess
import sys

from tests.models import ROOT

STUDY = ROOT / "examples" / "paper.toml"


def python(*arguments, env=None, cwd=ROOT):
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | (env or {})
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, capture_output=True, text=True, env=environment, cwd=cwd, timeout=500
    )


def strict_json(text):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(text, parse_constant=refuse)

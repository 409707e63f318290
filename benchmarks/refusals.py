"""How long the command takes to refuse extreme input, under a cap of 6 GB on its memory."""

import gzip
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.timing import timed

STUDY = Path(__file__).parents[1] / "examples" / "paper.toml"
CAP = 6 * 10**9
# By name: the command, and the content of the file that it is given.
FILES = {
    "a number of 6,000 digits": ("evaluate", b"arrival_rate = " + b"1" * 6000),
    "a key of 50,000 dots": ("evaluate", b"a." * 50_000 + b"a = 1"),
    "a gzip file of one line of 4 GB": ("fit", gzip.compress(b"1" * 2**20) * 4096),
    "300,000 columns": ("fit", b"c," * 299_999 + b"c\n" + (b"1," * 299_999 + b"1\n") * 9),
}


def run():
    found = {"9,000 brackets": _refused("evaluate", STUDY, "--set", "speeds=" + "[" * 9000)}
    with tempfile.TemporaryDirectory() as folder:
        for name, (command, content) in FILES.items():
            (path := Path(folder, "input")).write_bytes(content)
            found[name] = _refused(command, path)
    return found


def _refused(*arguments):
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))

    command = [sys.executable, "-m", "jaxqueue", *arguments]
    seconds, done = timed(
        lambda: subprocess.run(command, capture_output=True, text=True, preexec_fn=cap)
    )
    clear = done.returncode == 2 and done.stderr.startswith("Error: ")
    return {"seconds": seconds, "message": done.stderr.strip()[-200:], "all_ok": clear}

"""Reading a CSV trace with ISO times, against `pandas.read_csv`, and with ten times the rows."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jaxqueue as jq
from benchmarks.timing import race


def run(rows=2_000_000):
    with tempfile.TemporaryDirectory() as folder:
        short, long = Path(folder, "short.csv"), Path(folder, "long.csv")
        _write(short, rows // 10)
        _write(long, rows)
        calls = {
            "short": partial(jq.read_trace, short),
            "long": partial(jq.read_trace, long),
            # The baseline leaves the times as text, so it does less than read_trace.
            "pandas": partial(pd.read_csv, long),
        }
        found = race(calls, rounds=5)
    seconds = {name: result[0] for name, result in found.items()}
    trace, frame = found["long"][2], found["pandas"][2]
    stamps = pd.to_datetime(frame["timestamp"], format="ISO8601")
    times = (stamps - stamps[0]).dt.total_seconds()
    return {
        "rows": rows,
        "read_trace_seconds": seconds["long"],
        "read_csv_seconds": seconds["pandas"],
        "ratio_to_read_csv": seconds["long"] / seconds["pandas"],
        "tenth_of_the_rows_seconds": seconds["short"],
        "ratio_for_ten_times_the_rows": seconds["long"] / seconds["short"],
        "answers_agree": bool(
            np.array_equal(trace.sizes, frame["tokens"])
            and np.allclose(trace.times, times, rtol=0, atol=1e-7)
        ),
    }


def _write(path, rows):
    rng = np.random.default_rng(0)
    gaps = rng.exponential(250_000, rows).astype("m8[us]")
    times = np.datetime64("2024-01-01", "us") + np.cumsum(gaps)
    sizes = np.ceil(rng.lognormal(5.2, 0.7, rows)).astype(int)
    with path.open("w") as stream:
        stream.write("timestamp,tokens\n")
        stream.writelines(map("{},{}\n".format, times.astype(str), sizes))

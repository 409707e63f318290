"""Fitting 8 phases to 100,000 lognormal sizes, beside line-solver's G-FIT, from BuTools."""

import contextlib
import importlib.util
import io
import sys
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, cast

import numpy as np
import scipy.stats

import jaxqueue as jq
from benchmarks.timing import timed
from jaxqueue.model.samples import mean_log_likelihood


def run(count: int = 100_000, phases: int = 8) -> dict[str, Any]:
    """Each fitter's time, its shortfall from the true density's likelihood, and its moments."""
    their_fit = _line_solver_fitter()
    sizes = np.random.default_rng(0).lognormal(0, 1, count)
    truth = scipy.stats.lognorm(1).logpdf(sizes).mean()

    def quality(jobs: jq.PhaseType) -> dict[str, float]:
        return {
            "log_likelihood_gap": float(truth - mean_log_likelihood(jobs.pdf, sizes)),
            "mean_error": float(jobs.mean / np.mean(sizes) - 1),
            "second_moment_error": float(jobs.moment(2) / np.mean(sizes**2) - 1),
        }

    first, ours = timed(lambda: jq.PhaseType.fit(sizes, phases))
    warm = float(np.median([timed(lambda: jq.PhaseType.fit(sizes, phases))[0] for _ in range(3)]))
    with contextlib.redirect_stdout(io.StringIO()):
        rival, (initial, generator, _) = timed(lambda: their_fit(sizes, phases))
    theirs = jq.PhaseType(np.asarray(initial).ravel(), np.asarray(generator))
    return {
        "samples": count,
        "phases": phases,
        "true_log_likelihood": float(truth),
        "jaxqueue": {"seconds": warm, "compile_seconds": max(first - warm, 0.0), **quality(ours)},
        "line_solver": {"seconds": rival, **quality(theirs)},
        "speedup": rival / warm,
    }


def _line_solver_fitter() -> Callable[..., Any]:
    # It imports IPython, which line-solver does not install, only to clear a notebook's output.
    if importlib.util.find_spec("IPython") is None:
        display = SimpleNamespace(clear_output=lambda *_, **__: None)
        sys.modules["IPython.display"] = cast(Any, display)
    from line_solver.lib.thirdparty.butools.fitting.gfit import PHFromTrace

    return PHFromTrace

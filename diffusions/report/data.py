"""Results as plain data, for JSON. What does not exist is None."""

from typing import Any

import attrs
import numpy as np

from diffusions.engine.run import Run
from diffusions.harness.reports import Report
from diffusions.harness.settings import Settings


def run_data(run: Run | None, settings: Settings, seed: int) -> dict[str, Any]:
    given = {name: np.asarray(value).tolist() for name, value in attrs.asdict(settings).items()}
    tallies = ("backend", "steps", "boundary_events", "counts")
    return {
        **given,
        **{name: run and getattr(run, name) for name in tallies},
        "particles": run.particles if run else settings.particles,
        "seed": seed,
        "mean": run and run.mean[-1].tolist(),
        "covariance": run and run.covariance[-1].tolist(),
    }


def series_data(run: Run) -> dict[str, Any]:
    return {name: getattr(run, name).tolist() for name in ("times", "mean", "covariance")}


def report_data(report: Report) -> dict[str, Any]:
    exact = report.invariant_moments
    return {
        "label": report.label,
        "kind": report.kind,
        "integrator": report.integrator,
        "verdict": report.verdict,
        **run_data(report.run, report.settings, report.seed),
        "invariant_mean": None if exact is None else exact.mean.tolist(),
        "invariant_covariance": None if exact is None else exact.covariance.tolist(),
        "order": report.order and attrs.asdict(report.order),
        "relaxation_times": report.relaxation_times,
        "findings": [attrs.asdict(finding) for finding in report.findings],
    }

"""Results as plain data, for JSON. What does not exist is None."""

from typing import Any

import attrs
import numpy as np

from diffusions.engine.run import Run
from diffusions.harness.reports import Report
from diffusions.harness.settings import Settings


def run_data(run: Run, settings: Settings) -> dict[str, Any]:
    start = np.asarray(settings.start)
    return {
        "backend": run.backend,
        "mean": run.mean[-1].tolist(),
        "covariance": run.covariance[-1].tolist(),
        "start": start.tolist(),
        "t_end": settings.t_end,
        "dt": settings.dt,
        "particles": run.particles,
        "boundary": settings.boundary,
        "seed": run.seed,
        "steps": run.steps,
        "boundary_events": run.boundary_events,
        "counts": dict(run.counts),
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
        **run_data(report.run, report.settings),
        "invariant_mean": None if exact is None else exact.mean.tolist(),
        "invariant_covariance": None if exact is None else exact.covariance.tolist(),
        "order": attrs.asdict(report.order),
        "findings": [attrs.asdict(finding) for finding in report.findings],
    }

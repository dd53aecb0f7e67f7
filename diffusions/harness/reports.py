"""The results of `check` and `compare`."""

import attrs

from diffusions.engine.run import Run
from diffusions.harness.findings import Finding, Verdict, overall
from diffusions.harness.settings import Settings
from diffusions.integrators.base import Order
from diffusions.model.diffusion import Diffusion
from diffusions.model.moments import Moments


@attrs.frozen(eq=False, kw_only=True)
class Report:
    """One process under one integrator."""

    label: str
    kind: str
    integrator: str
    order: Order = attrs.field(repr=False)
    process: Diffusion = attrs.field(repr=False)
    settings: Settings = attrs.field(repr=False)
    run: Run = attrs.field(repr=False)
    invariant_moments: Moments | None = attrs.field(repr=False)
    findings: tuple[Finding, ...]

    @property
    def verdict(self) -> Verdict:
        """The worst of the findings: "pass", "fail" or "inconclusive"."""
        return overall(finding.verdict for finding in self.findings)


@attrs.frozen(eq=False)
class Comparison:
    """Reports process by process, and within each by integrator."""

    reports: tuple[Report, ...]

    @property
    def verdict(self) -> Verdict:
        return overall(report.verdict for report in self.reports)

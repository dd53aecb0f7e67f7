"""A finished run, with all that the checks on it share."""

import attrs
import numpy as np

from diffusions.arguments import Array
from diffusions.engine.planning.plan import Plan
from diffusions.harness.formulas.law import LawStudy
from diffusions.harness.settings import Settings, distance
from diffusions.locks import cached_property
from diffusions.model.moments import Moments
from diffusions.results.record import final_states
from diffusions.results.run import Run
from diffusions.theory.account import Account
from diffusions.theory.curves import exact_curves

_KEPT_SHARES = (0.03, 0.1, 0.25, 0.5)


def records_to_keep(times: Array) -> list[int]:
    """Those at which every state is kept, early ones above all. The last is halfway."""
    return sorted({round(share * (len(times) - 1)) for share in _KEPT_SHARES})


@attrs.frozen(eq=False, slots=False)
class Evidence:
    account: Account
    study: LawStudy
    settings: Settings
    plan: Plan
    run: Run
    kept: dict[int, Array]
    biased_step: float | None
    """dt, unless the integrator has no step error."""

    @property
    def final(self) -> Array:
        return final_states(self.run)

    @cached_property
    def exact_curves(self) -> Moments | None:
        if self.account.equations is None or self.settings.start is None:
            return None
        return exact_curves(self.account, self.settings.start, self.run.times)

    @cached_property
    def slowest_rate(self) -> float:
        """That from the formulas, unless the run's own memory shows a slower one."""
        rate, (n, K) = self.account.rates.slowest, self.final.shape
        record = max(self.kept)
        halfway, final = (
            np.linalg.qr(y - y.mean(axis=0))[0] for y in (self.kept[record], self.final)
        )
        if not np.ptp(self.kept[record], axis=0).all():
            return rate
        # The largest correlation between any two combinations, less what chance alone gives.
        correlation = np.linalg.norm(halfway.T @ final, 2) - (2 * K**0.5 + 4) / n**0.5
        if correlation <= 0.05:
            return rate
        return min(
            rate, float(-np.log(correlation) / (self.run.times[-1] - self.run.times[record]))
        )

    @property
    def relaxation_times(self) -> tuple[float, float]:
        return 1 / self.slowest_rate, 1 / self.account.rates.fastest

    @property
    def memory(self) -> float:
        """How much of the start is left at t_end, in standard deviations."""
        left = np.exp(-self.slowest_rate * self.run.times[-1])
        return float(left * distance(self.account, self.plan.start))

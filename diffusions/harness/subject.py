"""A process under check, with what its optional hooks give."""

from functools import cached_property

import attrs
import numpy as np

from diffusions.arguments import Array
from diffusions.errors import InputError, NoInvariant, brief
from diffusions.harness.rates import Rates
from diffusions.model.diffusion import Diffusion
from diffusions.model.domains import interior_points
from diffusions.model.laws import Law
from diffusions.model.moments import Moments

_TYPICAL_POINTS = 4000


@attrs.frozen(eq=False, slots=False)
class Subject:
    process: Diffusion

    @cached_property
    def moments(self) -> Moments | None:
        try:
            moments = self.process.invariant_moments()
        except NoInvariant:
            return None
        if not isinstance(moments, Moments) or moments.mean.shape != (self.process.dim,):
            raise InputError(
                f"{type(self.process).__name__}.invariant_moments gave {brief(moments)}: it must "
                f"give a Moments with a mean of length K = {self.process.dim}."
            )
        return moments

    @cached_property
    def law(self) -> Law | None:
        try:
            return self.process.invariant()
        except NoInvariant:
            return None

    @cached_property
    def typical_points(self) -> Array:
        """States like those of a long run, strictly inside the domain; the same on every call."""
        domain, rng = self.process.domain, np.random.default_rng(0)
        if self.law is not None:
            y = np.asarray(self.law.rvs(_TYPICAL_POINTS, rng=rng))
        elif self.moments is not None:
            mean, covariance = self.moments.mean, self.moments.covariance
            y = rng.multivariate_normal(mean, covariance, _TYPICAL_POINTS, check_valid="ignore")
        else:
            y = np.empty((0, domain.dim))
        y = y[domain.margins(y).min(axis=-1) > 1e-9]
        return y if len(y) > 100 else interior_points(domain, _TYPICAL_POINTS)

    @cached_property
    def rates(self) -> Rates:
        return Rates.of(self.process, self.typical_points)

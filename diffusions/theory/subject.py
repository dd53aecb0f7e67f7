"""A process under study. Each fact about it is worked out once, when it is first needed."""

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np

from diffusions.arguments import Array
from diffusions.errors import InputError, NoInvariant, brief
from diffusions.model.diffusion import Diffusion
from diffusions.model.domains import names_in
from diffusions.model.laws import Law
from diffusions.model.moments import Moments
from diffusions.model.points import interior_points
from diffusions.theory.faces import Face, examine_faces
from diffusions.theory.moment_equations import MomentEquations, NotClosed
from diffusions.theory.rates import Rates

_TYPICAL_POINTS = 4000


@attrs.frozen(eq=False, slots=False)
class Subject:
    process: Diffusion
    given_names: Sequence[str] | None = None

    @cached_property
    def names(self) -> tuple[str, ...]:
        return names_in(self.process.domain, self.given_names)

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

    def why_not(self, hook: str) -> str:
        """What an invariant hook says when it has nothing to give."""
        try:
            getattr(self.process, hook)()
        except NoInvariant as reason:
            return str(reason)
        return ""

    @cached_property
    def law(self) -> Law | None:
        try:
            return self.process.invariant()
        except NoInvariant:
            return None

    @cached_property
    def equations(self) -> MomentEquations | str:
        """The moment equations, or why there are none."""
        try:
            return MomentEquations.of(self.process)
        except NotClosed as reason:
            return str(reason)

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
        y = y[domain.margins(y).min(axis=-1) > 1e-6]
        varied = len(y) > 100 and np.ptp(y, axis=0).all()
        return y if varied else interior_points(domain, _TYPICAL_POINTS)

    @cached_property
    def off_center(self) -> Array:
        """A start about one standard deviation from the mean, so that there is a way to go."""
        y = self.typical_points
        mean, scores = y.mean(axis=0), np.abs(y - y.mean(axis=0)) / y.std(axis=0)
        best = np.argmax(scores.min(axis=-1) / scores.max(axis=-1) * (scores.max(axis=-1) > 1))
        point: Array = mean + (y[best] - mean) / max(scores[best].max(), 1)
        return point

    @cached_property
    def rates(self) -> Rates:
        return Rates.of(self.process, self.typical_points)

    @cached_property
    def faces(self) -> list[Face]:
        return examine_faces(self.process, self.names)

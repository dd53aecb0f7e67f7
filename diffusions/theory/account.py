"""All that is known about a process. Each fact is worked out once, when it is first needed.

Integrators, the engine, fitting and the harness ask here, and none of them probes the hooks for a
fact of its own. An account is of the process as it is now: each run begins with a new one.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

import attrs
import numpy as np

from diffusions.arguments import Array
from diffusions.errors import DiffusionsError, InputError, NoInvariant, NoTransition, brief
from diffusions.locks import cached_property
from diffusions.model.calls import call, call_hook
from diffusions.model.diffusion import Diffusion
from diffusions.model.domains import names_in
from diffusions.model.equation import Equation
from diffusions.model.inheritance import checked_once, written
from diffusions.model.laws import Law
from diffusions.model.moments import Moments
from diffusions.model.points import interior_points
from diffusions.theory.faces import Face, absorbing_faces, examine_faces
from diffusions.theory.moment_equations import MomentEquations, NotClosed
from diffusions.theory.noise import NoiseForm, noise_form
from diffusions.theory.rates import Rates

Fact = TypeVar("Fact")

_TYPICAL_POINTS = 4000
_being_asked: ContextVar["Account | None"] = ContextVar("account", default=None)


@attrs.frozen(eq=False, slots=False)
class Account(Equation):
    given_names: Sequence[str] | None = None
    _reasons: dict[str, DiffusionsError] = attrs.field(init=False, factory=dict)

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.process, Diffusion):
            raise InputError(
                f"process = {brief(self.process)}: it must be an instance of a Diffusion, such as "
                "df.create gives."
            )
        names_in(self.domain, self.given_names)

    def __reduce__(self) -> tuple[Any, ...]:
        """Another machine works the facts out for itself."""
        return Account, (self.process, self.given_names)

    @staticmethod
    def of(process: Diffusion, names: Sequence[str] | None = None) -> "Account":
        """Of a process whose hooks give the right shapes."""
        account = _being_asked.get()
        if account is None or account.process is not process:
            account = Account(process, names)
            account.require_shapes()
        return account

    def ask(self, integrator: object, method: str) -> Any:
        """An integrator's methods take the bare process. Meanwhile `of` gives them this account."""
        token = _being_asked.set(self)
        try:
            return call_hook(integrator, method, self.process)
        finally:
            _being_asked.reset(token)

    def require_shapes(self) -> None:
        """Refuse a process whose hooks NumPy would broadcast into nonsense."""
        y = self.samples

        def require(hook: str, result: Array, *allowed: tuple[int, ...]) -> None:
            if np.shape(result) not in allowed:
                raise InputError(
                    f"{type(self.process).__name__}.{hook} gave shape {np.shape(result)} for y of "
                    f"shape {y.shape}: it must give {' or '.join(map(str, allowed))}."
                )
            if np.asarray(result).dtype.kind not in "biufO":
                raise InputError(
                    f"{type(self.process).__name__}.{hook} gave {brief(result)} for y = "
                    f"{brief(y)}: it must give real numbers."
                )

        require("drift", self.readings["drift"].values, y.shape)
        if any(written(self.process, "diffusion")):
            with np.errstate(all="ignore"):
                require("diffusion", self.diffusion(y), y.shape, (*y.shape, self.noise_dim))
        require("noise", self.readings["noise"].values, y.shape)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return names_in(self.domain, self.given_names)

    # What the process states. Each is None where it does not hold, and `why_no` has the reason.

    @cached_property
    def moments(self) -> Moments | None:
        stated = partial(call_hook, self.process, "invariant_moments")
        moments = self._unless(NoInvariant, "moments", stated)
        is_sound = isinstance(moments, Moments) and moments.mean.shape == (self.dim,)
        if not is_sound and "moments" not in self._reasons:
            raise InputError(
                f"{type(self.process).__name__}.invariant_moments gave {brief(moments)}: it must "
                f"give a Moments with a mean of length K = {self.dim}."
            )
        return moments

    @cached_property
    def law(self) -> Law | None:
        return self._unless(NoInvariant, "law", partial(call_hook, self.process, "invariant"))

    @cached_property
    def transition(self) -> Callable[[Array, float, np.random.Generator], Array] | None:
        def tried() -> Callable[..., Array]:
            hook = partial(
                call, self.process, "transition", checked_once(self.process, "transition")
            )
            hook(self.domain.center[None], 1.0, np.random.default_rng(0))
            return hook

        return self._unless(NoTransition, "transition", tried)

    @cached_property
    def equations(self) -> MomentEquations | None:
        """The closed equations of the means and covariances."""
        return self._unless(NotClosed, "equations", partial(MomentEquations.of, self))

    def why_no(self, fact: str) -> DiffusionsError:
        return self._reasons[fact]

    def _unless(
        self, refusal: type[DiffusionsError], fact: str, work_out: Callable[[], Fact]
    ) -> Fact | None:
        try:
            return work_out()
        except refusal as reason:
            self._reasons[fact] = reason
            return None

    # What follows from the drift and the noise.

    @cached_property
    def noise_form(self) -> NoiseForm:
        return noise_form(self)

    @cached_property
    def faces(self) -> list[Face]:
        """In the order of the domain's margins."""
        return examine_faces(self, self.names)

    @cached_property
    def absorbing(self) -> tuple[int, ...]:
        """The numbers of the faces that nothing moves a state off. Cheap at any K."""
        return absorbing_faces(self)

    @cached_property
    def rates(self) -> Rates:
        return Rates.of(self, self.typical_points)

    @cached_property
    def typical_points(self) -> Array:
        """States like those of a long run, strictly inside the domain; the same on every call."""
        domain, rng = self.domain, np.random.default_rng(0)
        if self.law is not None:
            y = np.asarray(call_hook(self.law, "rvs", _TYPICAL_POINTS, rng=rng))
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

"""All that is known about a process. Each fact is worked out once, when it is first needed.

Integrators, the engine, fitting and the harness ask here, and none of them probes the hooks for a
fact of its own. An account is of the process as it is now: each run begins with a new one.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar, cast

import attrs
import numpy as np
from numpy.typing import ArrayLike

from diffusions.arguments import Array
from diffusions.errors import (
    DiffusionsError,
    HookError,
    InputError,
    NoInvariant,
    NoTransition,
    brief,
    unknown,
)
from diffusions.locks import cached_property
from diffusions.model.calls import Hook, call, call_hook
from diffusions.model.density.law import DensityLaw, integrating, one_to_a_point, with_warning
from diffusions.model.diffusion import Diffusion
from diffusions.model.domains import names_in
from diffusions.model.equation import Equation
from diffusions.model.inheritance import CheckedHook, checked_once, written
from diffusions.model.laws import Law
from diffusions.model.moments import Moments
from diffusions.model.points import interior_points, points_inside
from diffusions.model.stated import Origin, as_law, has_draws, integrated, law_in, moments_of
from diffusions.theory.faces import (
    Face,
    absorbing_faces,
    examine_faces,
    is_crossed,
    repelling_faces,
)
from diffusions.theory.moment_equations import MomentEquations, NotClosed
from diffusions.theory.noise import NoiseForm, noise_forms
from diffusions.theory.potential import derived_law
from diffusions.theory.rates import Rates
from diffusions.theory.seen import Seen

Fact = TypeVar("Fact")

_TYPICAL_POINTS, _LARGEST_DERIVED_DIM = 4000, 5
# In standard deviations.
_CLEAR_OF_A_LEAK = 6
_being_asked: ContextVar["Account | None"] = ContextVar("account", default=None)


@attrs.frozen(eq=False, slots=False)
class Account(Equation):
    given_names: Sequence[str] | None = None
    integrates: bool = True
    """If False, it knows no law or moments that would take the integration of a density."""
    span: tuple[float, float] = attrs.field(default=(0.0, 0.0), kw_only=True)
    """The first and the last time of the run, as far as they are known."""
    crowd: Array | None = attrs.field(default=None, kw_only=True)
    """Evenly spaced rows of the starting states, if the hooks take averages."""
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
        return _made_again, (self.process, self.given_names, self.span, self.crowd)

    @staticmethod
    def of(process: Diffusion, names: Sequence[str] | None = None) -> "Account":
        """Of a process whose hooks give the right shapes."""
        account = process._account if isinstance(process, Seen) else _being_asked.get()
        if account is None or not (account.seen is process or isinstance(process, Seen)):
            account = Account.unchecked(process, names)
            account.require_shapes()
        return account

    @staticmethod
    def unchecked(
        process: Diffusion, names: Sequence[str] | None = None, span: tuple[float, float] = (0, 0)
    ) -> "Account":
        """Of the class that suits what the hooks depend on."""
        from diffusions.theory.changing.choice import suited

        return suited(Account(process, names, span=span))

    @staticmethod
    def for_steps(process: Diffusion) -> "Account":
        """For an integrator, which is not told the time or shown the other particles."""
        account = Account.of(process)
        if account.varies and account.seen is not process:
            raise InputError(
                f"{account.name} follows the time, an average, or a row for each particle, which "
                "only a run supplies. Use simulate or an Ensemble."
            )
        return account

    def ask(self, integrator: object, method: str) -> Any:
        """An integrator's methods take the bare process. Meanwhile `of` gives them this account."""
        token = _being_asked.set(self)
        try:
            return call_hook(integrator, method, self.seen)
        finally:
            _being_asked.reset(token)

    # What the hooks depend on beside the state. Here that is nothing; `changing` has the rest.

    @property
    def name(self) -> str:
        return self.process._account.name if isinstance(self.process, Seen) else super().name

    @property
    def seen(self) -> Diffusion:
        """The process as an integrator gets it, with hooks of the states alone."""
        return self.process

    @property
    def is_timed(self) -> bool:
        return False

    @property
    def has_averages(self) -> bool:
        return False

    @property
    def own_rows(self) -> int | None:
        """The number of particles, if the process holds a row for each."""
        return None

    @property
    def varies(self) -> bool:
        return self.is_timed or self.has_averages or self.own_rows is not None

    @property
    def epochs(self) -> Sequence["Account"]:
        """Of the processes that hold in turn, each with its own span. Most often there are none."""
        return ()

    @property
    def stages(self) -> Sequence["Account"]:
        """The epochs, or this account alone if it has none."""
        return self.epochs or [self]

    @property
    def changes(self) -> list[float]:
        """The times at which one epoch gives way to the next."""
        return [epoch.span[0] for epoch in self.epochs[1:]]

    @property
    def snapshots(self) -> Sequence["Account"]:
        """Of processes of the state alone, which this one is at some times or for some rows."""
        return [self]

    @property
    def resolving_step(self) -> float:
        """The longest step that follows the change of the coefficients with time."""
        return np.inf

    @property
    def may_jump(self) -> bool:
        """Whether the coefficients may jump at a time on which no step lands."""
        return False

    def scopes(self) -> list[AbstractContextManager[Any]]:
        """One for each snapshot, in which graphs that were made of the hooks can be run."""
        return [nullcontext()]

    def at(self, t: float, y: Array) -> AbstractContextManager["Account"]:
        """Gives an account whose hooks are meanwhile those of the first particles, y, at a time."""
        return nullcontext(self)

    def frozen_at(self, t: float) -> "Account":
        """Of the process as it is at this time, if it takes no averages and holds no rows."""
        return self

    def only(self, rows: Any) -> "Account":
        """For these particles alone."""
        return self

    def require_shapes(self) -> None:
        """Refuse a process whose hooks NumPy would broadcast into nonsense."""
        y = self.samples

        def require(hook: str, result: Array, *allowed: tuple[int, ...]) -> None:
            if np.shape(result) not in allowed:
                raise InputError(
                    f"{self.name}.{hook} gave shape {np.shape(result)} for y of "
                    f"shape {y.shape}: it must give {' or '.join(map(str, allowed))}."
                )
            if np.asarray(result).dtype.kind not in "biufO":
                raise InputError(
                    f"{self.name}.{hook} gave {brief(result)} for y = "
                    f"{brief(y)}: it must give real numbers."
                )

        try:
            require("drift", self.readings["drift"].values, y.shape)
            if any(written(self.process, "diffusion")):
                with np.errstate(all="ignore"):
                    require("diffusion", self.diffusion(y), y.shape, (*y.shape, self.noise_dim))
            require("noise", self.readings["noise"].values, y.shape)
        except HookError as error:
            if "broadcast" not in str(error):
                raise
            hint = "An array with a row for each particle must be an attribute of the process."
            raise HookError(f"{str(error).rstrip('. ')}. {hint}") from error.__cause__

    @cached_property
    def names(self) -> tuple[str, ...]:
        return names_in(self.domain, self.given_names)

    # What the process states. Each is None where it does not hold, and `why_no` has the reason.

    @cached_property
    def log_density(self) -> Callable[[Array], Array] | None:
        """Up to a constant. Unlike the law, it takes no integration, and so serves any K."""

        def tried() -> Callable[[Array], Array]:
            if self._states_a_density:
                hook = one_to_a_point(CheckedHook(self.process, "invariant_log_density"))
                with np.errstate(all="ignore"):
                    hook(self.samples)
                return hook
            if self.stated_law is None:
                raise self.why_no("stated law")
            return one_to_a_point(Hook(self.stated_law, "logpdf"))

        return self._unless(NoInvariant, "log density", tried)

    @cached_property
    def stated_law(self) -> Law | None:
        """It may lack a sampler."""

        def stated() -> Law:
            return as_law(call_hook(self.process, "invariant"), self.domain)

        return self._unless(NoInvariant, "stated law", stated)

    @cached_property
    def law(self) -> Law | None:
        def completed() -> Law:
            if (law := self.stated_law) is None:
                raise self.why_no("stated law")
            if not (self.integrates or has_draws(law)):
                raise NoInvariant
            return law if has_draws(law) else with_warning(integrated(law, self.domain))

        return self._unless(NoInvariant, "law", completed)

    @cached_property
    def moments(self) -> Moments | None:
        def stated() -> Moments:
            if any(written(self.process, "invariant_moments")):
                return call_hook(self.process, "invariant_moments")  # type: ignore[no-any-return]
            if self.law is None or not self.integrates:
                raise self._reasons.get("law", NoInvariant())
            return moments_of(self.law, self.domain)

        moments = self._unless(NoInvariant, "moments", stated)
        is_sound = isinstance(moments, Moments) and moments.mean.shape == (self.dim,)
        if not is_sound and "moments" not in self._reasons:
            raise InputError(
                f"{type(self.process).__name__}.invariant_moments gave {brief(moments)}: it must "
                f"give a Moments with a mean of length K = {self.dim}."
            )
        return moments

    @property
    def _states_a_density(self) -> bool:
        return any(written(self.process, "invariant_log_density"))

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

    def read_start(self, start: Origin) -> Array | Law:
        """Points in the domain, or a law with draws."""
        if isinstance(start, str):
            if start != "invariant":
                raise unknown("start", start, ["invariant"])
            if self.law is None:
                raise self.why_no("law")
            return self.law
        if (law := law_in(start, self.domain)) is not None:
            return law
        return points_inside(self.domain, "start", cast(ArrayLike, start), self.given_names)

    def why_no(self, fact: str) -> DiffusionsError:
        return self._reasons[fact]

    def _unless(
        self, refusal: type[DiffusionsError], fact: str, work_out: Callable[[], Fact]
    ) -> Fact | None:
        try:
            with integrating(self.integrates):
                return work_out()
        except refusal as reason:
            self._reasons[fact] = reason
            return None

    # What follows from the drift and the noise.

    @cached_property
    def noise_forms(self) -> list[NoiseForm]:
        """For each factor of the domain."""
        return noise_forms(self)

    @cached_property
    def faces(self) -> list[Face]:
        """In the order of the domain's margins."""
        return examine_faces(self, self.names)

    @cached_property
    def absorbing(self) -> tuple[int, ...]:
        """The numbers of the faces that nothing moves a state off. Cheap at any K."""
        return absorbing_faces(self)

    @cached_property
    def repelling(self) -> tuple[int, ...]:
        """The numbers of the faces that paths never reach, and on which the drift is not finite."""
        return repelling_faces(self)

    @cached_property
    def has_noise_across(self) -> bool:
        """At any face. Cheap at any K."""
        return is_crossed(self, lambda y: self.noise(y, self.increments(len(y))), both_ways=True)

    @cached_property
    def leaks(self) -> list[Face]:
        """The faces that paths cross, unless the boundary rule stops them."""
        may_leak = self.has_noise_across or is_crossed(self, self.drift, both_ways=False)
        return [face for face in self.faces if face.leaks] if may_leak else []

    def leak_near(self, moments: Moments) -> Face | None:
        """One that is too near these moments, at any time, for their equations to hold."""
        margins = self.domain.margins(moments.mean)
        for face in self.leaks:
            sd = np.sqrt(np.abs(moments.covariance @ face.normal @ face.normal))
            if np.any(margins[..., face.number] < _CLEAR_OF_A_LEAK * sd):
                return face
        return None

    @cached_property
    def derived(self) -> DensityLaw | None:
        """The invariant that the drift and the noise give, whatever the process states."""

        def derive() -> DensityLaw:
            # It reads the hooks many millions of times above K = 1.
            most = _LARGEST_DERIVED_DIM if self.is_traced else 1
            if not self.integrates or self.dim > most:
                raise NoInvariant(
                    f"For these hooks a check derives an invariant only up to K = {most}. "
                    "derive_invariant goes further."
                )
            try:
                return derived_law(self)
            except HookError as error:  # A run may never come so near a face, or go so far out.
                raise NoInvariant(f"No invariant can be derived: {error}") from error

        return self._unless(NoInvariant, "derived", derive)

    @cached_property
    def _closed_limit(self) -> Moments | None:
        limit = None if self.equations is None else self.equations.limit()
        # A mean on a face is that of paths that end there, and of no density.
        if limit is None or self.domain.margins(limit.mean).min() < 1e-14:
            return None
        return None if self.leak_near(limit) else limit

    def implied_moments(self) -> Moments:
        """In the long run, from the closed equations or else from the derived invariant."""
        if self._closed_limit is not None:
            return self._closed_limit
        if self.derived is None:
            raise self.why_no("derived")
        return self.derived.moments()

    @cached_property
    def rates(self) -> Rates:
        return self.rates_among(self.typical_points, self.integrates and bool(self.leaks))

    def rates_among(self, y: Array, has_mirrors: bool) -> Rates:
        return Rates.of(self, y, has_mirrors)

    @property
    def is_known_to_settle(self) -> bool:
        """Whether an invariant is stated or can be derived. If not, `typical_points` is a guess."""
        return any(getattr(self, fact) for fact in ("law", "moments", "_closed_limit", "derived"))

    @cached_property
    def typical_points(self) -> Array:
        """States like those of a long run, strictly inside the domain; the same on every call."""
        domain, rng = self.domain, np.random.default_rng(0)
        law, moments = self.law, None if self.law is not None else self.moments
        if law is None and self.integrates:
            moments = moments or self._closed_limit
            law = None if self._closed_limit else self.derived
        if law is not None:
            y = np.asarray(call_hook(law, "rvs", _TYPICAL_POINTS, rng=rng))
        elif moments is not None:
            mean, covariance = moments.mean, moments.covariance
            y = rng.multivariate_normal(mean, covariance, _TYPICAL_POINTS, check_valid="ignore")
        else:
            y = np.empty((0, domain.dim))
        margins = domain.margins(y)
        # A whole law may lie very near a face.
        least = 1e-6 * np.minimum(100 * margins.sum(axis=0) / max(len(y), 1), 1)
        y = y[np.all(margins > np.maximum(least, 0), axis=-1)]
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


def _made_again(
    process: Diffusion, names: Sequence[str] | None, span: tuple[float, float], crowd: Array | None
) -> Account:
    return attrs.evolve(Account.unchecked(process, names, span), crowd=crowd)

"""The facts about a process that changes are those that hold for all its snapshots."""

from collections.abc import Iterable, Sequence

import attrs
import numpy as np

from diffusions.arguments import Array
from diffusions.errors import NoInvariant
from diffusions.locks import cached_property
from diffusions.theory.account import Account
from diffusions.theory.faces import Face, Kind
from diffusions.theory.moment_equations import NotClosed
from diffusions.theory.noise import NoiseForm
from diffusions.theory.rates import Rates


@attrs.frozen(eq=False, slots=False)
class ChangingAccount(Account):
    @property
    def generics(self) -> Sequence[Account]:
        """Like snapshots, with arbitrary numbers in place of all that changes. What they share
        holds at times at which no snapshot was taken.
        """
        return ()

    @cached_property
    def absorbing(self) -> tuple[int, ...]:
        common = self.snapshots[0].absorbing
        for account in (*self.snapshots, *self.generics) if common else ():
            common = common and tuple(face for face in common if face in account.absorbing)
        return common

    @cached_property
    def repelling(self) -> tuple[int, ...]:
        return tuple(sorted({face for account in self.snapshots for face in account.repelling}))

    @cached_property
    def has_noise_across(self) -> bool:
        return any(account.has_noise_across for account in self.snapshots)

    @cached_property
    def leaks(self) -> list[Face]:
        may_leak = any(account.leaks for account in self.snapshots)
        return [face for face in self.faces if face.leaks] if may_leak else []

    @cached_property
    def faces(self) -> list[Face]:
        faces = list(map(_worst, zip(*(a.faces for a in self.snapshots), strict=True)))
        for i, face in enumerate(faces):
            if face.kind is Kind.SILENT and self.generics:  # The noise may set in later.
                later = _worst([account.faces[i] for account in self.generics])
                faces[i] = attrs.evolve(face, kind=later.kind, kinds=later.kinds)
        return faces

    @cached_property
    def noise_forms(self) -> list[NoiseForm]:
        if self.dim == 1:
            return [NoiseForm.DIAGONAL]
        accounts = (*self.snapshots, *self.generics)
        noisy = [account for account in accounts if account.readings["noise"].values.any()]
        each = zip(*(account.noise_forms for account in noisy or accounts[:1]), strict=True)
        return [forms[0] if len(set(forms)) == 1 else NoiseForm.GENERAL for forms in each]

    @cached_property
    def threshold_points(self) -> Array:
        return np.concatenate([account.threshold_points for account in self.snapshots[:8]])

    def rates_among(self, y: Array, has_mirrors: bool) -> Rates:
        """It is never at rest, so how fast the noise spreads it counts too, as beside a mirror."""
        with np.errstate(all="ignore"):
            each = [account.rates_among(y[:1000], has_mirrors=True) for account in self.snapshots]
        fastest = max(0.5 / self.resolving_step, *(rates.fastest for rates in each))
        extreme = max(fastest, *(rates.extreme for rates in each))
        return Rates(min(rates.slowest for rates in each), fastest, extreme)

    @cached_property
    def equations(self) -> None:
        self._reasons["equations"] = NotClosed(f"{self._why_it_changes}, so it has no fixed ones.")

    @cached_property
    def derived(self) -> None:
        self._reasons["derived"] = NoInvariant(f"{self._why_it_changes}, so none is derived.")

    @property
    def _why_it_changes(self) -> str:
        if self.has_averages:
            return f"{self.name} follows its ensemble"
        return f"{self.name} {'follows the time' if self.is_timed else 'differs by particle'}"


def _worst(faces: Sequence[Face]) -> Face:
    return attrs.evolve(
        faces[0],
        kind=_common(face.kind for face in faces),
        kinds={i: _common(face.kinds[i] for face in faces) for i in faces[0].kinds},
        noise_across=float(np.max([face.noise_across for face in faces])),
        drift_inward=float(np.min([face.drift_inward for face in faces])),
        shape=min(face.shape for face in faces),
        is_steep=any(face.is_steep for face in faces) and not any(face.is_open for face in faces),
    )


def _common(kinds: Iterable[Kind]) -> Kind:
    """A move that suits a noise also suits its absence."""
    first, *others = set(kinds) - {Kind.SILENT} or {Kind.SILENT}
    return Kind.OTHER if others else first

"""The move of one coordinate that is not resampled between its two faces.

The drift is taken to be linear, which gives the mean and the variance of the new distance from the
nearer face. That distance is drawn from a normal law or, where the noise can never take a path to
the face, from a lognormal one. Noise like a square root, opposite an infinite bound, gets the
transition of a Cox-Ingersoll-Ross process.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import attrs
import numpy as np
from numpy.typing import NDArray

from diffusions.arguments import Array
from diffusions.model.domains import Domain, window
from diffusions.model.points import from_margins, widths
from diffusions.theory.account import Account
from diffusions.theory.faces import Face, Kind

_SECANT = 1e-4
# Any less would need a Poisson draw too large to count.
_LEAST_NOISE = 1e-17


class _Local(NamedTuple):
    """A margin, its drift and its variance, and the slopes of those along it."""

    x: Array
    a: Array
    B: Array
    da: Array
    dB: Array


@attrs.frozen(eq=False)
class LinearMove:
    domain: Domain
    i: int
    coefficients: Callable[[Array], Array]
    """Gives a_i and B_ii."""

    @classmethod
    def of(cls, account: Account, i: int) -> Self:
        from diffusions.codegen.rowwise import compiled_if_possible

        def read(y: Array) -> Array:
            return np.stack([account.drift(y)[..., i], account.variance(y, i)], axis=-1)

        quick = compiled_if_possible(read, account.samples) if account.is_traced else read
        return cls(window(account.domain), i, quick)

    def apply(
        self,
        faces: tuple[Face, Face],
        margins: Array,
        overshoots: Array,
        rows: NDArray[np.intp],
        dt: float,
        rng: np.random.Generator,
    ) -> None:
        """Moves these rows between the near face and the far one."""
        if not rows.size:
            return
        (near, far), kind = (face.number for face in faces), faces[0].kinds[self.i]
        x, total = margins[rows, near], margins[rows, near] + margins[rows, far]
        least = -np.inf if kind is Kind.ABSENT else 0
        most = np.inf if faces[1].kind is Kind.ABSENT else total
        deeper, shift = margins.copy(), _SECANT * np.minimum(most, 1 + np.abs(x))
        deeper[rows, near] += shift
        deeper[rows, far] -= shift
        # The hooks see every particle, in case they take one's drift from the others.
        inward = (1 if near < far else -1) / widths(self.domain)[self.i]
        here, there = (
            self.coefficients(from_margins(self.domain, m))[rows].T * [[inward], [inward**2]]
            for m in (margins, deeper)
        )
        local = _Local(x, *here, *np.where(shift > 0, (there - here) / shift, 0))
        after = {Kind.ROOT: _feller, Kind.FAST: _lognormal}.get(kind, _normal)(local, dt, rng)
        inside = np.where(np.isfinite(after), np.clip(after, least, most), np.nan)
        margins[rows, near], margins[rows, far] = inside, total - inside
        overshoots[rows, near] += after - inside
        overshoots[rows, far] -= after - inside


def _span(rate: Array, dt: float) -> Array:
    """The integral of exp(rate t) over the step."""
    from scipy.special import exprel

    return dt * exprel(rate * dt)


def _normal(local: _Local, dt: float, rng: np.random.Generator) -> Array:
    # Only a pull back is followed within the step, which keeps a stiff drift stable.
    pull = np.minimum(local.da, 0)
    noise = np.sqrt(local.B * _span(2 * pull, dt)) * rng.standard_normal(len(pull))
    return local.x + local.a * _span(pull, dt) + noise


def _lognormal(local: _Local, dt: float, rng: np.random.Generator) -> Array:
    """Growth and noise in proportion to the distance are followed exactly."""
    x, a, B, da, _ = local
    growth = np.where(
        (x > 0) & (da > 0), np.clip(np.minimum(da, a / x), 0, 1 / dt), np.minimum(da, 0)
    )
    mean, inflow = x + a * _span(growth, dt), np.maximum(a - da * x, 0)
    spread = np.where(B > 0, B / x / x * _span(-2 * inflow / mean, dt), 0)
    after = mean * np.exp(np.sqrt(spread) * rng.standard_normal(len(x)) - spread / 2)
    return np.where(mean > 0, after, mean)


def _feller(local: _Local, dt: float, rng: np.random.Generator) -> Array:
    x, a, B, da, dB = local
    # What would be an outflow at the face is taken as a faster decay.
    inflow = np.maximum(a - np.minimum(da, 0) * x, 0)
    rate = np.where(inflow > 0, np.minimum(da, 0), np.where(x > 0, a / x, 0))
    span, left = _span(rate, dt), x * np.exp(rate * dt)
    scale = np.where(x > 0, B / x, dB) * span / 2
    scale = np.maximum(scale, _LEAST_NOISE * (left + inflow * span) + 1e-300)
    is_sound = np.isfinite(left + inflow + scale)
    shape = rng.poisson(np.where(is_sound, left / scale, 0)) + inflow * span / scale
    return np.where(is_sound, scale * rng.standard_gamma(np.where(is_sound, shape, 0)), np.nan)

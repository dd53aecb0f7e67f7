"""What a process does at the faces of its domain."""

import attrs
import numpy as np

from diffusions.arguments import Array, Mask
from diffusions.model.diffusion import Diffusion, dense_diffusion
from diffusions.model.points import faces

_POINTS_ON_A_FACE = 8
_DEPTH = 1e-7


@attrs.frozen
class Face:
    """The worst over some points of a face. Drift and noise are shares of their sizes inside."""

    name: str
    noise_across: float
    drift_inward: float
    shape: float
    """At a distance x the density goes like x^(shape - 1)."""

    @property
    def is_reachable(self) -> bool:
        """Feller's test."""
        return self.shape < 1 - 1e-4


def examine_faces(process: Diffusion, names: tuple[str, ...]) -> list[Face]:
    domain, found = process.domain, []
    for (i, bound), y, normal in faces(domain, _POINTS_ON_A_FACE):
        # On the face, just inside it, and halfway to the center.
        layers = np.concatenate([y + depth * (domain.center - y) for depth in (0, _DEPTH, 0.5)])
        with np.errstate(all="ignore"):
            inward = (process.drift(layers) @ normal).reshape(3, -1)
            across = np.sum((normal @ dense_diffusion(process, layers)) ** 2, axis=-1).reshape(
                3, -1
            )
            slope = (across[1] - across[0]) / (_DEPTH * (domain.center - y) @ normal)
            shape = np.where(slope > 1e-5 * across[2], 2 * inward[0] / slope, np.inf)
        size = np.abs(inward).max() + across[2].max() or 1
        noise, drift = across[0].max() / (across.max() or 1), inward[0].min() / size
        found.append(
            Face(f"{names[i]} = {bound:g}", float(noise), float(drift), float(shape.min()))
        )
    return found


def absorbing_faces(process: Diffusion) -> tuple[int, ...]:
    """The faces, numbered like the margins, that nothing ever moves a state off."""
    domain = process.domain
    _, points, normals = map(np.array, zip(*faces(domain, 1 + 64 // domain.dim), strict=True))
    with np.errstate(all="ignore"):
        drift = process.drift(points.reshape(-1, domain.dim)).reshape(points.shape)
        still = np.flatnonzero(_is_along(drift, normals))
        if not still.size:
            return ()
        y = points[still].reshape(-1, domain.dim)
        dW = np.random.default_rng(0).standard_normal((len(y), process.noise_dim))
        noise = process.noise(y, dW).reshape(points[still].shape)
        return tuple(still[_is_along(noise, normals[still])].tolist())


def _is_along(moves: Array, normals: Array) -> Mask:
    """Whether all the moves (faces, points, K) lie in their face, to rounding."""
    terms = moves * normals[:, None]
    along: Mask = np.all(np.abs(terms.sum(axis=-1)) <= 1e-12 * np.abs(terms).sum(axis=-1), axis=-1)
    return along

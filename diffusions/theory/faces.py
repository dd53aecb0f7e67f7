"""What a process does at the faces of its domain."""

import attrs
import numpy as np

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


def examine_faces(process: Diffusion) -> list[Face]:
    domain, found = process.domain, []
    for name, y, normal in faces(domain, _POINTS_ON_A_FACE):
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
        found.append(Face(name, float(noise), float(drift), float(shape.min())))
    return found

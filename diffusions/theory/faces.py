"""What a process does at the faces of its domain."""

from collections.abc import Mapping
from enum import Enum, auto

import attrs
import numpy as np

from diffusions.arguments import Array, Mask
from diffusions.model.equation import Equation
from diffusions.model.points import faces, near_corners, onto_face

_POINTS_ON_A_FACE, _MOST_POINTS_ON_A_FACE = 8, 128
# Shares of the way from a face to the center. The first two show how the variance vanishes.
_NEAR, _NEARER, _INSIDE = 1e-6, 1e-8, 0.5
_POWER_TOLERANCE = 0.03


class Kind(Enum):
    """How the variance across a face goes with the distance x from it."""

    ROOT = auto()
    """Like x, so the noise is like its square root. The face's shape says if paths reach it."""
    FAST = auto()
    """Like x^2, or faster. Noise never takes a path to the face."""
    SILENT = auto()
    """It is 0 near the face, and only the drift moves a path."""
    OPEN = auto()
    """It does not vanish. Paths cross the face, unless a mirror or a steep drift stops them."""
    OTHER = auto()
    """Like another power of x, or not alike all along the face."""


@attrs.frozen
class Face:
    """The worst over some points of a face. Drift and noise are shares of their sizes inside."""

    name: str
    noise_across: float
    drift_inward: float
    shape: float
    """At a distance x the density goes like x^(shape - 1)."""
    kind: Kind
    kinds: Mapping[int, Kind]
    """Of the own variance of each coordinate that moves across the face."""

    @property
    def is_reachable(self) -> bool:
        """Feller's test."""
        return self.shape < 1 - 1e-4


def examine_faces(equation: Equation, names: tuple[str, ...]) -> list[Face]:
    domain, found = equation.domain, []
    for number, ((i, bound), y, normal) in enumerate(faces(domain, _POINTS_ON_A_FACE)):
        more = onto_face(domain, equation.threshold_points[: 4 * _POINTS_ON_A_FACE], number)
        # Where two faces meet, the variance vanishes for both.
        y = np.vstack([y, more[np.sum(domain.margins(more) < 1e-3, axis=-1) == 1]])
        depths = (0, _NEARER, _NEAR, _INSIDE)
        layers = np.concatenate([y + depth * (domain.center - y) for depth in depths])
        with np.errstate(all="ignore"):
            inward = (equation.drift(layers) @ normal).reshape(len(depths), -1)
            sigma = equation.sigma(layers).reshape(len(depths), len(y), domain.dim, -1)
            across, own = np.sum((normal @ sigma) ** 2, axis=-1), np.sum(sigma**2, axis=-1)
            slope = (across[2] - across[0]) / (_NEAR * (domain.center - y) @ normal)
            shape = np.where(slope > 1e-5 * across[-1], 2 * inward[0] / slope, np.inf)
            kinds = {int(k): _kind(own[2, :, k], own[1, :, k]) for k in np.flatnonzero(normal)}
            kind = _kind(across[2], across[1])
        size = np.abs(inward).max() + across[-1].max() or 1
        noise, drift = across[0].max() / (across.max() or 1), inward[0].min() / size
        least = np.inf if kind in (Kind.FAST, Kind.SILENT) else float(shape.min())
        found.append(
            Face(f"{names[i]} = {bound:g}", float(noise), float(drift), least, kind, kinds)
        )
    return found


def _kind(near: Array, nearer: Array) -> Kind:
    """From the variances at two depths, over some points of a face."""
    powers = (np.log(near / nearer) / np.log(_NEAR / _NEARER))[(near != 0) | (nearer != 0)]
    if not powers.size:
        return Kind.SILENT
    if np.all(powers > 2 - _POWER_TOLERANCE):
        return Kind.FAST
    for kind, power in ((Kind.ROOT, 1), (Kind.OPEN, 0)):
        if np.all(np.abs(powers - power) < _POWER_TOLERANCE):
            return kind
    return Kind.OTHER


def absorbing_faces(equation: Equation) -> tuple[int, ...]:
    domain = equation.domain
    _, points, normals = map(np.array, zip(*faces(domain, 1 + 64 // domain.dim), strict=True))
    still = np.flatnonzero(_stay(equation, points, normals))
    # A threshold, seen or not, may open a part of the face.
    if still.size and domain.dim > 1 and (not equation.is_traced or equation.threshold_points.size):
        y = equation.test_points[:_MOST_POINTS_ON_A_FACE]
        points = np.array([onto_face(domain, y, face) for face in still.tolist()])
        still = still[_stay(equation, points, normals[still])]
    return tuple(still.tolist())


def _stay(equation: Equation, points: Array, normals: Array) -> Mask:
    """Whether all the points (faces, n, K) move only along their face, to rounding."""
    stay, K = np.ones(len(points), dtype=bool), equation.dim
    # Where particles affect each other, that must hold wherever the others are.
    crowds = near_corners(equation.domain, 1e-3) if equation.mixes_particles else [None]
    for move in (equation.drift, lambda y: equation.noise(y, equation.increments(len(y)))):
        for state in crowds:
            if not stay.any():
                return stay
            y = points[stay].reshape(-1, K)
            with np.errstate(all="ignore"):
                moves = move(
                    y if state is None else np.vstack([y, np.tile(state, (20 * len(y), 1))])
                )
                terms = moves[: len(y)].reshape(points[stay].shape) * normals[stay, None]
                stay[stay] = np.all(np.abs(terms.sum(-1)) <= 1e-12 * np.abs(terms).sum(-1), axis=-1)
    return stay

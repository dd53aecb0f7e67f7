"""Points of a domain: those that a caller gives, and those at which hooks are probed."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from diffusions.arguments import Array, require_within
from diffusions.errors import InputError, brief
from diffusions.limits import Need, require_room
from diffusions.model.domains import ROUNDING, Box, Domain, Simplex, as_numeric, undo_rounding
from diffusions.model.labels import in_order_of_names

_NUMBERS_AT_A_TIME = 2**15
_NEAR = 1e-6


def read_points(domain: Domain, name: str, value: Any) -> tuple[Array, Array]:
    """The coordinates and margins of a caller's points, which on a simplex may be all the parts."""
    points = as_numeric(name, value)
    if isinstance(points, np.ndarray):
        require_within(name, points)
    points = undo_rounding(domain, np.atleast_1d(points), value)
    K = domain.dim
    if points.shape[-1] == K:
        return points, domain.margins(points)
    if not isinstance(domain, Simplex) or points.shape[-1] != K + 1:
        or_parts = f", or all {K + 1} parts" if isinstance(domain, Simplex) else ""
        raise InputError(
            f"{name} has length {points.shape[-1]} for each point: {domain} needs "
            f"K = {K} coordinates{or_parts}."
        )
    sums = points.sum(axis=-1)
    wrong = np.abs(sums - 1) > ROUNDING
    if wrong.any():
        raise InputError(
            f"{name} gives all {K + 1} parts, so they must sum to 1, but "
            f"{brief(points[wrong][0])} sums to {brief(sums[wrong][0])}."
        )
    return points[..., :-1], points


def interior_points(domain: Domain, count: int) -> Array:
    """Points in general position, well clear of the faces; the same on every call."""
    rng = np.random.default_rng(0)
    if isinstance(domain, Box):
        return domain.low + (domain.high - domain.low) * rng.uniform(0.1, 0.9, (count, domain.dim))
    weights = rng.uniform(0.2, 1, (count, domain.dim + 1))
    points: Array = (weights / weights.sum(axis=-1, keepdims=True))[:, :-1]
    return points


def points_inside(
    domain: Domain, name: str, value: ArrayLike, names: Sequence[str] | None = None
) -> Array:
    """A checked copy of one point (K,), or of a point for each particle (particles, K).

    If `value` labels its parts, as a pandas Series does, they are matched with `names`.
    """
    given = undo_rounding(domain, in_order_of_names(domain, name, value, names), value)
    require_within(name, given)
    if given.ndim > 2 or (given.ndim == 2 and not len(given)):
        raise InputError(
            f"{name} has shape {given.shape}: it must be one point, or a row for each."
        )
    rows = np.atleast_2d(given)
    require_room(Need(rows.size, f"a copy of {name}", "Use fewer particles."))
    y = np.empty((len(rows), domain.dim), order="F")
    # A stretch at a time, so that the margins stay in cache and take no memory to speak of.
    stretch = max(256, _NUMBERS_AT_A_TIME // domain.dim)
    for first in range(0, len(rows), stretch):
        part = slice(first, first + stretch)
        y[part], margins = read_points(domain, name, np.asfortranarray(rows[part]))
        for row in first + np.flatnonzero(np.any(margins < -ROUNDING, axis=-1)):
            which = f"{name}[{row}]" if given.ndim == 2 else name
            rule = (
                "no part may be negative, and the coordinates may sum to at most 1"
                if isinstance(domain, Simplex)
                else "each coordinate must lie between its bounds"
            )
            raise InputError(f"{which} = {brief(y[row])} is outside the domain, {domain}: {rule}.")
    return y if given.ndim == 2 else y[0]


def scattered_points(domain: Domain, count: int) -> Array:
    """Points all over the inside, many of them near a face; the same on every call."""
    rng = np.random.default_rng(1)
    if isinstance(domain, Box):
        shares = np.clip(rng.beta(0.5, 0.5, (count, domain.dim)), 1e-6, 1 - 1e-6)
        return domain.low + (domain.high - domain.low) * shares
    weights = rng.gamma(0.5, size=(count, domain.dim + 1)) + 1e-6
    points: Array = (weights / weights.sum(axis=-1, keepdims=True))[:, :-1]
    return points


def faces(domain: Domain, count: int) -> Iterator[tuple[tuple[int, float], Array, Array]]:
    """For each face, its part and bound, points (count, K) on it, and its margin's gradient."""
    y, K = interior_points(domain, count), domain.dim
    if isinstance(domain, Box):
        for bounds, sign in ((domain.low, 1), (domain.high, -1)):
            for i, unit in enumerate(np.eye(K)):
                normal = sign * unit / (domain.high - domain.low)
                yield (i, bounds[i]), np.where(unit, bounds, y), normal
        return
    for i, unit in enumerate(np.eye(K + 1)):
        sums = np.cumsum(domain.margins(y) * (1 - unit), axis=-1)
        yield (i, 0), exact_parts(sums), unit[:-1] - unit[-1]


def onto_face(domain: Domain, y: Array, face: int) -> Array:
    """The points moved onto a face, numbered like the margins, with few coordinates changed."""
    K = domain.dim
    if isinstance(domain, Box):
        return np.where(np.arange(K) == face % K, (domain.low, domain.high)[face // K], y)
    parts = np.array(domain.margins(y))
    parts[:, K - (face == K)] += parts[:, face]
    parts[:, face] = 0
    return exact_parts(np.cumsum(parts, axis=-1))


def near_corners(domain: Domain, depth: float, most: int = 8) -> Array:
    """Points this share of the way to the center from some corners: of a box, two opposite ones,
    and those next to the lowest.
    """
    corners = np.vstack([np.zeros(domain.dim), np.eye(min(most - 2, domain.dim), domain.dim)])
    if isinstance(domain, Box):
        corners = domain.low + (domain.high - domain.low) * np.vstack([corners, 1 + corners[0]])
    return corners + depth * (domain.center - corners)


def near_the_boundary(domain: Domain) -> Array:
    """A point next to each face and corner, as near as rounding lets a formula be tested."""
    on_faces = np.concatenate([y for _, y, _ in faces(domain, 1)])
    inside = on_faces + _NEAR * (domain.center - on_faces)
    return np.concatenate([inside, near_corners(domain, _NEAR, domain.dim + 2)])


def exact_parts(sums: Array) -> Array:
    """Coordinates from the running sums of all the parts, scaled to total 1.

    Adding 1 rounds the sums to multiples of 2^-52. Sums of such parts are exact, so in whatever
    order a hook subtracts them from 1, it never sees a negative remainder.
    """
    edges = 1 + sums[..., :-1] / sums[..., -1:]
    return np.diff(edges, prepend=np.ones_like(edges[..., :1]))


def from_margins(domain: Domain, margins: Array) -> Array:
    """The inverse of `Domain.margins`. A point on a face is exactly on it."""
    shares = margins[..., : domain.dim]
    if isinstance(domain, Box):
        inside = domain.low + widths(domain) * shares
        return np.where(margins[..., domain.dim :] == 0, domain.high, inside)
    return shares


def widths(domain: Domain) -> Array:
    """The range of each coordinate."""
    return domain.high - domain.low if isinstance(domain, Box) else np.ones(domain.dim)


def to_cube(domain: Domain, y: Array) -> Array:
    """Coordinates that each range from 0 to 1 whatever the others are: on a simplex, the sticks."""
    if not isinstance(domain, Simplex):
        return domain.margins(y)[..., : domain.dim]
    R = domain.remainders(y)[..., :-1]
    # Rounding leaves nothing of a stick that is broken from so small a remainder.
    return np.divide(y, R, out=np.full_like(R, 0.5), where=R > 1e-6)


def from_cube(domain: Domain, v: Array) -> tuple[Array, Array]:
    """The inverse of `to_cube`, and the log of the factor by which it changes volumes."""
    if isinstance(domain, Box):
        width = domain.high - domain.low
        return domain.low + width * v, np.full(v.shape[:-1], np.log(width).sum())
    R = np.cumprod(np.concatenate([np.ones_like(v[..., :1]), 1 - v[..., :-1]], axis=-1), axis=-1)
    return v * R, np.log(R).sum(axis=-1)


def room(domain: Domain, y: Array) -> Array:
    """How far each coordinate can move either way and stay inside: (..., K)."""
    if isinstance(domain, Box):
        return np.minimum(y - domain.low, domain.high - y)
    return np.minimum(y, domain.margins(y)[..., -1:])

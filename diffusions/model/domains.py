"""Where a process lives: a simplex or a box."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import cast

import attrs
import numpy as np
from numpy.typing import ArrayLike

from diffusions.arguments import Array, Mask, as_array, as_count, as_floats, coarse_precision
from diffusions.errors import InputError, brief

ROUNDING = 1e-12
"""How far outside a point may be, as a share of the domain's size, and still count as inside."""

LARGEST_DIM = 5000
"""A covariance matrix of this size already takes 200 MB."""


def part_names(names: Sequence[str] | None, count: int, optional: int = 0) -> tuple[str, ...]:
    """`count` different names, of which the last `optional` may be left to their defaults."""
    defaults = tuple(f"y{i + 1}" for i in range(count))
    if names is None:
        return defaults
    given = () if isinstance(names, str) or not isinstance(names, Iterable) else tuple(names)
    full = (*given, *defaults[len(given) :])
    if not (
        count - optional <= len(given) <= count
        and all(isinstance(n, str) for n in given)
        and len(set(full)) == count
    ):
        raise InputError(f"names = {brief(names)}: it needs {count} different names.")
    return tuple(map(str, full))


def names_in(domain: "Domain", names: Sequence[str] | None) -> tuple[str, ...]:
    """One for each coordinate, and on a simplex one for the last part."""
    last = isinstance(domain, Simplex)
    return part_names(names, domain.dim + last, optional=last)


def _require_dim(dim: int) -> int:
    if dim > LARGEST_DIM:
        raise InputError(f"K = {dim:,} is over the limit of {LARGEST_DIM:,} coordinates.")
    return dim


def as_numeric(name: str, value: ArrayLike) -> Array:
    """A float64 array, unless `value` stands in for one, as the tracer's arrays do."""
    if hasattr(value, "__array_function__") and not isinstance(value, np.ndarray):
        return cast(Array, value)
    return as_floats(name, value)


def array_key(array: Array) -> tuple[tuple[int, ...], bytes]:
    """Lets attrs compare and hash an array."""
    return array.shape, array.tobytes()


class Domain(ABC):
    """What a simplex and a box have in common."""

    __slots__ = ()

    @property
    @abstractmethod
    def dim(self) -> int:
        """K, the number of free coordinates."""

    @property
    @abstractmethod
    def center(self) -> Array:
        """The point in the middle, (K,)."""

    @abstractmethod
    def margins(self, y: ArrayLike) -> Array:
        """How far inside each face `y` is, as a share of the domain's size: (..., faces)."""

    def contains(self, y: ArrayLike) -> Mask:
        """Whether each point is inside, or off by rounding only."""
        points = undo_rounding(self, self.coordinates(y), y)
        return np.asarray(np.all(self.margins(points) >= -ROUNDING, axis=-1))

    def coordinates(self, y: ArrayLike) -> Array:
        """`y` as an array, checked to have the K coordinates on its last axis."""
        array = as_numeric("y", y)
        if array.shape[-1:] != (self.dim,):
            raise InputError(
                f"y has shape {array.shape}: its last axis must hold the K = {self.dim} "
                "free coordinates."
            )
        return array


@attrs.frozen(init=False, repr=False)
class Simplex(Domain):
    """K + 1 parts that are not negative and sum to 1. The first K are the coordinates."""

    _dim: int

    def __init__(self, dim: int) -> None:
        object.__setattr__(self, "_dim", _require_dim(as_count("dim", dim)))

    def __repr__(self) -> str:
        return f"Simplex({self.dim})"

    @property
    def dim(self) -> int:
        return self._dim

    @property
    def center(self) -> Array:
        return np.full(self.dim, 1 / (self.dim + 1))

    def margins(self, y: ArrayLike) -> Array:
        first = _columns(self.coordinates(y))
        return from_columns([*first, 1 - sum(first[1:], first[0])])

    def parts(self, y: ArrayLike) -> Array:
        """All K + 1 parts, (..., K + 1). Rounding never makes the last one negative."""
        parts = self.margins(y)
        parts[..., -1] = np.maximum(parts[..., -1], 0)
        return parts

    def remainders(self, y: ArrayLike) -> Array:
        """R_0 to R_K, where R_i is what the first i parts leave: (..., K + 1)."""
        return tail_sums(self.parts(y))


@attrs.frozen(init=False, repr=False)
class Box(Domain):
    """Each coordinate lies between its own finite bounds."""

    low: Array = attrs.field(eq=array_key)
    high: Array = attrs.field(eq=array_key)

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        low, high = np.atleast_1d(as_array("low", low), as_array("high", high))
        if low.ndim != 1 or not low.size or low.shape != high.shape or np.any(low >= high):
            raise InputError(
                f"low = {brief(low)} and high = {brief(high)}: a box needs one of each for "
                "every coordinate, with low below high."
            )
        _require_dim(low.size)
        object.__setattr__(self, "low", low)
        object.__setattr__(self, "high", high)

    def __repr__(self) -> str:
        return f"Box({brief(self.low)}, {brief(self.high)})"

    @property
    def dim(self) -> int:
        return self.low.size

    @property
    def center(self) -> Array:
        return (self.low + self.high) / 2

    def margins(self, y: ArrayLike) -> Array:
        y, width = self.coordinates(y), self.high - self.low
        return np.concatenate([(y - self.low) / width, (self.high - y) / width], axis=-1)


def undo_rounding(domain: Domain, points: Array, given: object) -> Array:
    """Points given in less than double precision go back inside, if that rounding put them out."""
    if not isinstance(points, np.ndarray) or not (precision := coarse_precision(given)):
        return points
    if isinstance(domain, Box):
        if points.shape[-1:] != (domain.dim,):
            return points
        nearest = np.clip(points, domain.low, domain.high)
        return np.where(np.abs(points - nearest) <= precision * np.abs(nearest), nearest, points)
    # The parts may have been summed in that precision too.
    tolerance = precision * (2 + domain.dim**0.5)
    points = np.atleast_1d(np.where((-tolerance <= points) & (points < 0), 0, points))
    sums = points.sum(axis=-1, keepdims=True)
    is_whole = (np.abs(sums - 1) <= tolerance) & ((sums > 1) | (points.shape[-1] > domain.dim))
    return points / np.where(is_whole, sums, 1)


def tail_sums(terms: Array) -> Array:
    """Each term plus all after it. Unlike 1 - cumsum, no part can exceed its own tail."""
    return from_columns(list(accumulate(_columns(terms)[::-1]))[::-1])


def _columns(array: Array) -> list[Array]:
    """NumPy is slow along a short last axis, so the work is done one coordinate at a time."""
    return [array[..., i] for i in range(array.shape[-1])]


def from_columns(columns: list[Array]) -> Array:
    stacked = np.stack(columns)
    return stacked.transpose(*range(1, stacked.ndim), 0)

"""Checks on parameters that several of the processes share."""

from typing import Any, TypeAlias, TypeVar

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

import diffusions as df

Array: TypeAlias = NDArray[np.float64]
Process = TypeVar("Process", bound=df.Diffusion)

TOLERANCE = 1e-9
"""The relative difference up to which values that must be equal are taken to be so."""

TINY = 1e-150
"""A floor under the divisor of a ratio that lies in [0, 1]. It makes 0 / 0 come out as 0."""


def array_field() -> Any:
    """An attrs field for an array, which keeps the instance comparable and hashable."""
    return attrs.field(eq=lambda array: (array.shape, array.tobytes()), repr=_as_list)


def _as_list(array: Array) -> str:
    return repr(array.tolist())


def assign(process: Process, **fields: object) -> Process:
    """Set the fields of a frozen instance that is still being built."""
    for name, value in fields.items():
        object.__setattr__(process, name, value)
    return process


def scalar(name: str, value: ArrayLike, **bounds: float) -> float:
    array = df.as_array(name, value, **bounds)
    if array.ndim:
        raise df.InputError(f"{name} = {array.tolist()}: it must be one number.")
    return float(array)


def positive_vectors(**given: ArrayLike) -> list[Array]:
    """Vectors of one length, K. A scalar serves every component."""
    arrays = {name: df.as_array(name, value, above=0) for name, value in given.items()}
    for name, array in arrays.items():
        if array.ndim > 1 or not array.size:
            raise df.InputError(f"{name} has shape {array.shape}: it must be a list of K numbers.")
    lengths = {name: array.size for name, array in arrays.items() if array.ndim}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has length {length}" for name, length in lengths.items())
        raise df.InputError(f"The parameters need one entry for each component, but {found}.")
    # A domain refuses a K past the limit, before anything of size K^2 is made.
    K = df.Simplex(max(lengths.values(), default=1)).dim
    return [np.broadcast_to(array, K) for array in arrays.values()]


def coefficients(b: ArrayLike, S: ArrayLike, kappa: ArrayLike) -> list[Array]:
    return positive_vectors(b=b, S=df.as_array("S", S, above=0, below=1), kappa=kappa)


def shapes_from(b: Array, S: Array, kappa: Array) -> tuple[Array, Array]:
    """The two beta shapes that b, S and kappa give each component."""
    return b * S / kappa, b * (1 - S) / kappa


def coefficients_from(first: Array, second: ArrayLike, kappa: Array) -> tuple[Array, Array, Array]:
    """The inverse of `shapes_from`."""
    total = first + np.asarray(second)
    return kappa * total, first / total, kappa


def common_shape(name: str, b: Array, S: Array, kappa: Array) -> tuple[Array, float]:
    """Each component's first shape, and the second one, on which they must all agree."""
    first, second = shapes_from(b, S, kappa)
    # The rounding of S is magnified in 1 - S.
    slack = TOLERANCE * second + 4 * np.finfo(float).eps * first
    return first, common_value(f"{name} = b_i (1 - S_i) / kappa_i", "i", second, slack)


def common_value(formula: str, scope: str, values: Array, slack: Array) -> float:
    """The value that all of `values` stand for, each give or take its `slack`."""
    best = int(np.argmin(slack))
    wrong = np.abs(values - values[best]) > np.maximum(slack, slack[best])
    if wrong.any():
        i, j = sorted((best, int(np.argmax(wrong))))
        raise df.InputError(
            f"{formula} must be the same for every {scope}, but it is {values[i]:.12g} for "
            f"i = {i + 1} and {values[j]:.12g} for i = {j + 1} (rounding may account for a "
            f"relative {TOLERANCE:g}). Such coefficients have no known invariant: correct them, "
            "or give the parameters of the law instead."
        )
    return float(values[best])

"""The interface behind which every process stands."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np

from diffusions.arguments import Array
from diffusions.errors import InputError, NoInvariant, NoTransition, brief
from diffusions.model.domains import Box, Domain, Simplex, as_numeric
from diffusions.model.laws import Law
from diffusions.model.moments import Moments
from diffusions.model.points import interior_points


class Diffusion(ABC):
    """The Ito process dY = a(Y) dt + sigma(Y) dW, which stays inside its domain.

    Write `domain`, `drift`, `invariant_moments`, and one of `diffusion` and `noise`, in plain
    NumPy. A state `y` has the K coordinates on its last axis, after any number of other axes.
    """

    __slots__ = ()

    law_family: ClassVar[type[Law] | None] = None
    """`BetaLaw`, `DirichletLaw` or `GeneralizedDirichletLaw`, if `create` builds this process from
    that law's parameters. It can then be fitted to data, and built from moments."""
    speed_parameter: ClassVar[str | None] = None
    """The parameter, if any, that scales the drift and B and leaves the law unchanged."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        process = super().__new__(cls)
        if not (_writes(process, "diffusion") or _writes(process, "noise")):
            raise TypeError(f"{cls.__name__} must define diffusion(y) or noise(y, dW).")
        return process

    @property
    @abstractmethod
    def domain(self) -> Domain:
        """A `Simplex` or a `Box`."""

    @abstractmethod
    def drift(self, y: Array) -> Array:
        """a(y): (..., K)."""

    @abstractmethod
    def invariant_moments(self) -> Moments:
        """The exact mean and covariance in the long run. Raise `NoInvariant` if there are none."""

    def invariant(self) -> Law:
        """The law in the long run, with its density and exact draws. This hook is optional."""
        raise NoInvariant(f"{type(self).__name__} does not give its invariant law.")

    def transition(self, y: Array, t: float, rng: np.random.Generator) -> Array:
        """Exact draws of the states a time t after y: (..., K). This hook is optional."""
        raise NoTransition(f"{type(self).__name__} does not give its exact transitions.")

    def diffusion(self, y: Array) -> Array:
        """sigma(y): (..., K) where the noise is diagonal, else (..., K, M)."""
        y = self.domain.coordinates(y)
        # Adding a zero made from y gives each unit increment the shape and type of a state.
        zero = np.zeros_like(y[..., :1])
        return np.stack([self.noise(y, zero + unit) for unit in np.eye(self.noise_dim)], axis=-1)

    def noise(self, y: Array, dW: Array) -> Array:
        """sigma(y) dW: (..., K). Where sigma is dense, writing this instead can save work."""
        y, dW = self.domain.coordinates(y), as_numeric("dW", dW)
        sigma = self.diffusion(y)
        if sigma.ndim == y.ndim:
            return sigma * dW
        product: Array = np.sum(sigma * dW[..., None, :], axis=-1)
        return product

    def covariance(self, y: Array) -> Array:
        """B = sigma sigma^T: (..., K, K)."""
        sigma = dense_diffusion(self, self.domain.coordinates(y))
        return sigma @ np.swapaxes(sigma, -1, -2)

    @property
    def dim(self) -> int:
        """K, the number of free coordinates."""
        return self.domain.dim

    @property
    def noise_dim(self) -> int:
        """M, the number of Brownian motions. Override it if you write `noise` and M is not K."""
        if not _writes(self, "diffusion"):
            return self.dim
        shape = np.shape(self.diffusion(self.domain.center[None]))
        return shape[-1] if len(shape) == 3 else self.dim


def _writes(process: Diffusion, hook: str) -> bool:
    return getattr(type(process), hook) is not getattr(Diffusion, hook)


def dense_diffusion(process: Diffusion, y: Array) -> Array:
    """sigma as (..., K, M), diagonal or not."""
    sigma = process.diffusion(y)
    return sigma[..., None] * np.eye(process.dim) if sigma.ndim == y.ndim else sigma


def require_process(process: object) -> None:
    if not isinstance(process, Diffusion):
        raise InputError(
            f"process = {brief(process)}: it must be an instance of a Diffusion, such as "
            "df.create gives."
        )
    if not isinstance(process.domain, Simplex | Box):
        raise InputError(
            f"{type(process).__name__}.domain is {brief(process.domain)}: it must be a property "
            "that gives a Simplex or a Box."
        )


def require_hook_shapes(process: Diffusion) -> None:
    """Refuse a process whose hooks NumPy would broadcast into nonsense."""
    K, M = process.dim, process.noise_dim
    # A count unlike K and M, so that no axis can pass for another.
    y = interior_points(process.domain, min({2, 3, 4} - {K, M}))

    def require(hook: str, result: Array, *allowed: tuple[int, ...]) -> None:
        if np.shape(result) not in allowed:
            raise InputError(
                f"{type(process).__name__}.{hook} gave shape {np.shape(result)} for y of shape "
                f"{y.shape}: it must give {' or '.join(map(str, allowed))}."
            )

    with np.errstate(all="ignore"):
        require("drift", process.drift(y), y.shape)
        if _writes(process, "diffusion"):
            require("diffusion", process.diffusion(y), y.shape, (*y.shape, M))
        require("noise", process.noise(y, np.ones((len(y), M))), y.shape)

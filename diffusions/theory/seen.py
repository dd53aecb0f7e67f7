"""A changing process as an integrator sees it."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import attrs

from diffusions.arguments import Array
from diffusions.model.diffusion import Diffusion
from diffusions.model.domains import Domain

if TYPE_CHECKING:
    from diffusions.theory.account import Account


@attrs.frozen(eq=False, repr=False)
class Seen(Diffusion):
    """A process whose hooks are given the states alone. `_hook` supplies all else."""

    _account: "Account"
    _hook: Callable[..., Array]

    @property
    def domain(self) -> Domain:
        return self._account.domain

    @property
    def noise_dim(self) -> int:
        return self._account.noise_dim

    def drift(self, y: Array) -> Array:
        return self._hook("drift", y)

    def diffusion(self, y: Array) -> Array:
        return self._hook("diffusion", y)

    def noise(self, y: Array, dW: Array) -> Array:
        return self._hook("noise", y, dW)

    def __getattr__(self, name: str) -> Any:
        """A stranger's integrator may read the parameters."""
        return getattr(object.__getattribute__(self, "_account").process, name)

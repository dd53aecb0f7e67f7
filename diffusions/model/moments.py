"""A mean and a covariance."""

import attrs
import numpy as np
from numpy.typing import ArrayLike

from diffusions.arguments import Array, as_array
from diffusions.errors import InputError
from diffusions.model.domains import array_key


def _mean(value: ArrayLike) -> Array:
    return np.atleast_1d(as_array("mean", value))


def _covariance(value: ArrayLike) -> Array:
    return np.atleast_2d(as_array("covariance", value))


@attrs.frozen
class Moments:
    """`mean` is (K,) and `covariance` is (K, K); both may have a leading axis of times."""

    mean: Array = attrs.field(converter=_mean, eq=array_key)
    covariance: Array = attrs.field(converter=_covariance, eq=array_key)

    def __attrs_post_init__(self) -> None:
        needed = (*self.mean.shape, self.mean.shape[-1])
        if self.covariance.shape != needed:
            raise InputError(
                f"covariance has shape {self.covariance.shape}: beside a mean of shape "
                f"{self.mean.shape} it must have shape {needed}."
            )

"""What integrating a density gives."""

from typing import Protocol

import attrs
import numpy as np

from diffusions.arguments import Array
from diffusions.errors import NoInvariant


class TooHard(NoInvariant):
    """A density may be sound, but cannot be integrated here."""


class Source(Protocol):
    def weighted(self, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Independent points z (size, K), each with the chance of keeping it as a draw."""


@attrs.frozen(eq=False)
class Integral:
    log_total: float
    mean: Array
    covariance: Array
    error: float
    """The largest: in a probability, in a mean over sd_i, or in a covariance over sd_i sd_j."""
    source: Source
    edges: Array | None = None
    """At K = 1, in z, those of panels on each of which the density is smooth."""


def weighted_moments(y: Array, weights: Array) -> tuple[Array, Array]:
    weights = weights / weights.sum()
    mean = weights @ y
    scaled = (y - mean) * np.sqrt(weights)[:, None]
    return mean, scaled.T @ scaled

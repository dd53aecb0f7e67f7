"""Means and covariances that are gathered block by block."""

from typing import Self

import attrs
import numpy as np

from diffusions.arguments import Array


@attrs.frozen(eq=False)
class Summary:
    """At each of T times, the mean (T, K) and the summed products of deviations (T, K, K).

    Raw squares are never summed, so a variance that is tiny beside the mean keeps its digits.
    """

    count: int
    mean: Array
    scatter: Array

    @classmethod
    def of(cls, records: Array) -> Self:
        """From states laid out as (T, K, particles)."""
        count = records.shape[-1]
        # Measured from one of them, equal states have exactly their own mean and no variance.
        offsets = records - records[..., :1]
        total = offsets.sum(axis=-1)
        # Not BLAS, whose own threads would spin on the cores that the blocks are using.
        squares = np.einsum("tin,tjn->tij", offsets, offsets)
        return cls(count, records[..., 0] + total / count, squares - _outer(total) / count)

    @classmethod
    def joined(cls, stretches: list[Self]) -> Self:
        """The same particles over consecutive stretches of time."""
        mean, scatter = zip(*((part.mean, part.scatter) for part in stretches), strict=True)
        return cls(stretches[0].count, np.concatenate(mean), np.concatenate(scatter))

    def merged(self, other: Self) -> Self:
        """Two sets of particles at the same times, by the update of Chan, Golub and LeVeque."""
        count = self.count + other.count
        gap, share = other.mean - self.mean, other.count / count
        scatter = self.scatter + other.scatter + _outer(gap) * (self.count * share)
        return type(self)(count, self.mean + gap * share, scatter)

    @property
    def covariance(self) -> Array:
        return self.scatter / max(self.count - 1, 1)


def _outer(vectors: Array) -> Array:
    return vectors[..., :, None] * vectors[..., None, :]

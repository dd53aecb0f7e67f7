"""Random numbers. Every particle has a generator of its own, found from the seed and its index.

The generator is Chris Doty-Humphrey's SFC64. Each of its words makes two normals by Box-Muller's
method: the top 31 bits give the radius, the next bit the half circle, the low 32 the angle in it.
This file is the reference; the compiled kernel draws the same words.
"""

from enum import IntEnum
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from diffusions.arguments import Array

Words = TypeVar("Words", bound=Any)

LAW_BLOCK = 4096
"""Starts are drawn from a law in blocks of this size, however many particles the run has."""

LEAST_EXPONENTIAL = 2.0**-32
"""Single precision rounds the least ones to 0."""


class Purpose(IntEnum):
    """Independent streams that come from one seed."""

    NOISE = 0
    START = 1
    SAMPLER = 2


def block_generator(seed: int, purpose: Purpose, block: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(purpose, block)))


def generator_states(seed: int, first: int, count: int) -> NDArray[np.uint64]:
    """Three words (count, 3) for each of the particles from index `first` on."""
    source = np.random.PCG64DXSM(np.random.SeedSequence(seed, spawn_key=(Purpose.NOISE,)))
    source.advance(3 * first)
    return source.random_raw((count, 3))


def sfc64(a: Words, b: Words, c: Words, counter: Any) -> tuple[Words, Words, Words, Words]:
    """One output and the next a, b and c. The counter is the number of the output, from 1."""
    word = a + b + counter
    return word, b ^ (b >> 11), c + (c << 3), ((c << 24) | (c >> 40)) + word


def normal_pair(words: NDArray[np.uint64]) -> tuple[Array, Array]:
    """In single precision, as in the kernel. The tails reach 6.66 standard deviations."""
    radius = np.sqrt(2 * _exponential(words >> 33))
    angle = words.astype(np.int32).astype(np.float32) * (np.pi * 2.0**-32)
    across = np.where(words & (1 << 32), -radius, radius)
    return (radius * np.sin(angle)).astype(float), (across * np.cos(angle)).astype(float)


def exponential_pair(words: NDArray[np.uint64]) -> tuple[Array, Array]:
    """From the top 31 bits of each half of the word."""
    low, high = (_exponential(bits).astype(float) for bits in (words << 32 >> 33, words >> 33))
    return low + LEAST_EXPONENTIAL, high + LEAST_EXPONENTIAL


def _exponential(bits: NDArray[np.integer]) -> NDArray[np.float32]:
    return -np.log((bits.astype(np.float32) + 0.5) * 2.0**-31)


def words_before(step: Words, noise_dim: int) -> Words:
    """A step takes a word for each pair of noises. An odd one takes a word every other step."""
    return step * (noise_dim // 2) + ((step + 1) >> 1) * (noise_dim % 2)  # type: ignore[no-any-return]


class Normals:
    """The standard normals of some particles, step after step."""

    def __init__(self, states: NDArray[np.uint64], noise_dim: int) -> None:
        self.words, self.noise_dim = np.array(states.T), noise_dim
        self.shared = np.zeros((2, len(states)))

    def draw(self, step: int) -> Array:
        """(particles, M)."""
        M, rows = self.noise_dim, list[Array]()
        for counter in range(words_before(step, M) + 1, words_before(step + 1, M) + 1):
            word, *self.words[:] = sfc64(self.words[0], self.words[1], self.words[2], counter)
            rows += normal_pair(word)
        if M % 2:
            if step % 2 == 0:
                self.shared[:], rows = rows[:2], rows[2:]
            rows.append(self.shared[step % 2])
        return np.transpose(rows)

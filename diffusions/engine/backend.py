"""What the driver needs from a back end."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator
from typing import TypeAlias

import attrs

from diffusions.arguments import Array
from diffusions.engine.grid import Window
from diffusions.integrators.boundary import Boundary

Reader: TypeAlias = Callable[[range], Array]
"""Gives the starting states of a range of particles."""


@attrs.define(auto_exc=True)
class FatalStep(Exception):
    """Step number `step` took a block's particle from `before` to `after`, which will not do."""

    step: int
    particle: int
    before: Array
    after: Array


class Block(ABC):
    """Some particles, with their random streams. One thread at a time advances them."""

    def __init__(self) -> None:
        self.boundary_events = 0
        self.counts: Counter[str] = Counter()

    @property
    @abstractmethod
    def state(self) -> Array:
        """(particles, K)."""

    @property
    @abstractmethod
    def time_off(self) -> Array:
        """How long each particle has been off each absorbing face: (particles, faces)."""

    @abstractmethod
    def advance(self, window: Window, increments: Array | None) -> Array:
        """Take the window's steps, and give its records (records, K, particles).

        The caller's increments, if any, are (steps, particles, M).
        """


class Backend(ABC):
    name: str
    boundary: Boundary
    threaded = True

    @abstractmethod
    def block_end(self, first: int, particles: int) -> int:
        """Where the block that begins at `first` ends, if there are enough particles.

        It must not depend on the threads, or the rounding of merged statistics would.
        """

    def spans(self, particles: int) -> Iterator[range]:
        first = 0
        while first < particles:
            end = self.block_end(first, particles)
            yield range(first, min(end, particles))
            first = end

    @abstractmethod
    def steps_per_call(self, block_size: int) -> int:
        """Few enough that the driver soon gets to show progress and to see Ctrl-C."""

    @abstractmethod
    def block(self, start: Reader, span: range, seed: int) -> Block:
        """The particles whose indices are in `span`."""

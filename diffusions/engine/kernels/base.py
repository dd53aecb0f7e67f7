"""What the driver needs from a kernel."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

import attrs
import numpy as np
from numpy.typing import NDArray

from diffusions.arguments import Array
from diffusions.engine.planning.grid import Window
from diffusions.engine.planning.plan import Plan
from diffusions.errors import SimulationError, brief
from diffusions.integrators.boundary import Boundary
from diffusions.results.statistics import Summary
from diffusions.theory.account import Account

Memory: TypeAlias = dict[str, NDArray[Any]]
Reader: TypeAlias = Callable[[range], Array]
"""Gives the starting states of a range of particles."""


@attrs.define(auto_exc=True)
class FatalStep(Exception):
    """Step number `step` took a block's particle from `before` to `after`, which will not do."""

    step: int
    particle: int
    before: Array
    after: Array

    def explained(self, time: float, span: range) -> SimulationError:
        what = (
            f"At t = {time:.6g}, a step took particle {span[self.particle]} from "
            f"{brief(self.before)} to {brief(self.after)}"
        )
        if np.isfinite(self.after).all():
            return SimulationError(
                f"{what}, outside the domain, and boundary = 'raise'. Use a smaller dt, or the "
                "rule 'clip' or 'reflect'."
            )
        return SimulationError(
            f"{what}, which is not finite. The drift and the noise must be finite at every point "
            "of the domain, faces included: no NaN and no infinity."
        )


class Block(ABC):
    """Some particles, with their random streams. One thread at a time advances them."""

    def __init__(self, kernel: "Kernel", state: Array, span: range) -> None:
        self.kernel, self.span = kernel, span
        self.threads = 1
        """That it may use, if it is the only block."""
        self.state = state
        """(particles, K). It is advanced in place."""
        self.boundary_events = 0
        self.counts: Counter[str] = Counter()

    @property
    @abstractmethod
    def time_off(self) -> Array:
        """How long each particle has been off each absorbing face: (particles, faces)."""

    @property
    def time_slowed(self) -> float:
        """How long its particles have been slowed, in all."""
        return 0.0

    @abstractmethod
    def advance(
        self, window: Window, increments: Array | None, keep_states: bool
    ) -> tuple[Summary, Array | None]:
        """Take the window's steps. Give the summary of its records and, at least if asked to, the
        records themselves (records, K, particles). Any increments are (steps, particles, M).
        """

    def save(self) -> Memory:
        """Copies of all that the next step depends on, laid out alike on every processor."""
        return {"state": self.state.copy(), "time_off": self.time_off.copy()}

    @abstractmethod
    def restore(self, memory: Memory) -> None:
        """Take back what `save` gave."""

    def take_counts(self) -> tuple[int, Counter[str]]:
        """The boundary events and a sampler's counts, since they were last taken."""
        taken = self.boundary_events, self.counts
        self.boundary_events, self.counts = 0, Counter()
        return taken


class Kernel(ABC):
    name: str
    boundary: Boundary
    threaded = True

    @property
    def summarizes(self) -> bool:
        """Whether a block can summarize a record without holding its states."""
        return False

    @property
    def layout(self) -> object:
        """Kernels with equal layouts can take over each other's blocks."""
        return type(self), self.boundary.absorbing

    def serving(self, account: Account) -> "Kernel":
        """A compiled one, for a process of the same form whose numbers or rows differ."""
        raise NotImplementedError

    @abstractmethod
    def block_end(self, first: int, plan: Plan) -> int:
        """Where the block that begins at `first` ends, if there are enough particles.

        It must not depend on the threads, or the rounding of merged statistics would.
        """

    def spans(self, plan: Plan) -> Iterator[range]:
        first = 0
        while first < plan.particles:
            end = self.block_end(first, plan)
            yield range(first, min(end, plan.particles))
            first = end

    @abstractmethod
    def steps_per_call(self, block_size: int) -> int:
        """Few enough that the driver soon gets to show progress and to see Ctrl-C."""

    @abstractmethod
    def block(self, start: Reader, span: range, seed: int) -> Block:
        """The particles whose indices are in `span`."""


def save_blocks(blocks: Iterable[Block]) -> Memory:
    memories = [block.save() for block in blocks]
    return {name: np.concatenate([memory[name] for memory in memories]) for name in memories[0]}


def restore_blocks(blocks: Iterable[Block], saved: Memory) -> None:
    """They may split the particles in another way than those that were saved."""
    rows: Counter[str] = Counter()
    for block in blocks:
        memory = block.save()
        for name in memory.keys() & saved.keys():
            first, rows[name] = rows[name], rows[name] + len(memory[name])
            memory[name] = saved[name][first : rows[name]]
        block.restore(memory)

"""A kernel that is another one in each epoch."""

from collections.abc import Callable, Sequence
from itertools import groupby

import attrs
import numpy as np

from diffusions.arguments import Array
from diffusions.engine.kernels.base import Block, Kernel, Memory, Reader
from diffusions.engine.planning.grid import Window
from diffusions.engine.planning.plan import Plan
from diffusions.integrators.boundary import Boundary
from diffusions.results.statistics import Summary


@attrs.frozen(eq=False)
class EpochsKernel(Kernel):
    kernels: Sequence[Kernel]
    changes: Sequence[float]
    boundary: Boundary
    """Its absorbing faces are those of all the epochs."""
    name: str = attrs.field(init=False)
    threaded: bool = attrs.field(init=False)

    @name.default
    def _name(self) -> str:
        first, *others = {kernel.name for kernel in self.kernels}
        return "auto" if others else first

    @threaded.default
    def _threaded(self) -> bool:
        return any(kernel.threaded for kernel in self.kernels)

    @property
    def summarizes(self) -> bool:
        return all(kernel.summarizes for kernel in self.kernels)

    def block_end(self, first: int, plan: Plan) -> int:
        # A sampler's draws depend on the blocks, so it has the say.
        methods = zip(self.kernels, plan.method.epochs, strict=False)
        samplers = (kernel for kernel, method in methods if method.draws_with_numpy)
        return next(samplers, self.kernels[0]).block_end(first, plan)

    def steps_per_call(self, block_size: int) -> int:
        return min(kernel.steps_per_call(block_size) for kernel in self.kernels)

    def block(self, start: Reader, span: range, seed: int) -> Block:
        return _EpochsBlock(self, start, span, seed)


class _EpochsBlock(Block):
    """It hands its particles to a block of the present epoch's kernel."""

    kernel: EpochsKernel

    def __init__(self, kernel: EpochsKernel, start: Reader, span: range, seed: int) -> None:
        self._make: Callable[[Kernel], Block] = lambda each: each.block(start, span, seed)
        self._inner: Block | None = None
        self._epoch = 0
        self._memory: Memory = {}
        # A kernel that comes back must go on with its random streams, and not repeat them.
        for block in map(self._make, {type(k): k for k in kernel.kernels[::-1]}.values()):
            self._memory |= block.save()
        super().__init__(kernel, self._make(kernel.kernels[0]).state, span)
        self._memory["time_off"] = np.zeros((len(span), len(kernel.boundary.absorbing)))

    @property
    def time_off(self) -> Array:
        if self._inner is None:
            return self._memory["time_off"]
        return self._inner.time_off[:, self._common_faces(self._inner)]

    @property
    def time_slowed(self) -> float:
        return float(np.sum(self.save()["slowed"])) if "slowed" in self._memory else 0.0

    def save(self) -> Memory:
        return self._memory | ({} if self._inner is None else self._inner.save()) | super().save()

    def restore(self, memory: Memory) -> None:
        self._memory, self._inner, self.state[...] = memory, None, memory["state"]

    def advance(
        self, window: Window, increments: Array | None, keep_states: bool
    ) -> tuple[Summary, Array | None]:
        firsts = window.first_step + np.cumsum(window.steps) - window.steps
        middles = window.origins + (firsts - window.anchors + 0.5) * window.dt
        epochs = np.searchsorted(self.kernel.changes, middles) * (window.steps > 0)
        parts, leg = [], 0
        for epoch, legs in groupby(np.maximum.accumulate(np.maximum(epochs, self._epoch))):
            own, block = window.legs(slice(leg, leg := leg + len(list(legs)))), self._block(epoch)
            dW = None if increments is None else increments[own.first_step - window.first_step :]
            parts.append(block.advance(own, dW, keep_states))
            events, counts = block.take_counts()
            self.boundary_events += events
            self.counts.update(counts)
        summaries, states = zip(*parts, strict=True)
        summary = Summary.joined(summaries, int(window.recorded.sum()))
        return summary, np.concatenate(states) if keep_states else None

    def _block(self, epoch: int) -> Block:
        self._epoch, kernel = epoch, self.kernel.kernels[epoch]
        if self._inner is not None and self._inner.kernel.layout == kernel.layout:
            self._inner.kernel = kernel
        else:
            self._memory, block = self.save(), self._make(kernel)
            clocks = np.zeros((len(self.span), len(kernel.boundary.absorbing)))
            clocks[:, self._common_faces(block)] = self._memory["time_off"]
            block.state, block.threads = self.state, self.threads
            block.restore(self._memory | {"time_off": clocks})
            self._inner = block
        return self._inner

    def _common_faces(self, block: Block) -> list[int]:
        return list(map(block.kernel.boundary.absorbing.index, self.kernel.boundary.absorbing))

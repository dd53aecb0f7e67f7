"""The plain NumPy back end: the reference, the fallback, and where samplers run."""

import json
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from diffusions.arguments import Array, Mask
from diffusions.engine import streams
from diffusions.engine.kernels.base import Block, FatalStep, Kernel, Memory, Reader
from diffusions.engine.kernels.instants import supplied
from diffusions.engine.planning.grid import Window
from diffusions.engine.planning.method import Method
from diffusions.engine.planning.plan import Plan
from diffusions.errors import InputError
from diffusions.integrators.boundary import Boundary
from diffusions.results.statistics import Summary


@attrs.frozen(eq=False)
class _NumpyKernel(Kernel):
    name = "numpy"

    method: Method
    step: Callable[..., Any]
    boundary: Boundary

    def steps_per_call(self, block_size: int) -> int:
        return 1


class SchemeKernel(_NumpyKernel):
    # Its many short NumPy calls would only fight over the GIL.
    threaded = False

    def block_end(self, first: int, plan: Plan) -> int:
        return first + 10_000

    def block(self, start: Reader, span: range, seed: int) -> Block:
        return _SchemeBlock(self, start, span, seed)


class SamplerKernel(_NumpyKernel):
    def block_end(self, first: int, plan: Plan) -> int:
        return _sampler_block_end(first)

    def block(self, start: Reader, span: range, seed: int) -> Block:
        return _SamplerBlock(self, start, span, seed)


def _sampler_block_end(first: int) -> int:
    """Large blocks spread the cost of NumPy's calls. The first ones are small, for small runs."""
    return {0: 1000, 1000: 10_000, 10_000: 20_000}.get(first, first + 20_000)


class _NumpyBlock(Block):
    kernel: _NumpyKernel

    def __init__(self, kernel: Kernel, start: Array, span: range) -> None:
        size = len(span)
        super().__init__(kernel, np.array(start[:size]), span)
        self.spare = np.array(start[size:])
        self.clocks = np.zeros((size, len(kernel.boundary.absorbing)))

    @property
    def time_off(self) -> Array:
        return self.clocks

    def restore(self, memory: Memory) -> None:
        self.state[...], self.clocks[...] = memory["state"], memory["time_off"]

    @abstractmethod
    def propose(self, y: Array, step: int, dt: float, dW: Array | None) -> Array:
        """The next states, before the boundary rule."""

    def has_left(self, y: Array) -> Mask:
        return self.kernel.boundary.has_left(y)

    def repair(self, y: Array) -> Array:
        return self.kernel.boundary.repair(y)

    def advance(
        self, window: Window, increments: Array | None, keep_states: bool
    ) -> tuple[Summary, Array]:
        with supplied(self, self.kernel.method, window, increments, self._take):
            return self._take(window, increments)

    def _take(self, window: Window, increments: Array | None) -> tuple[Summary, Array]:
        size, K = self.state.shape
        # With each coordinate contiguous, NumPy's inner loops run over the particles.
        y = np.asfortranarray(np.concatenate([self.state, self.spare]))
        records, taken = [], 0
        for steps, dt, recorded in zip(window.steps, window.dt, window.recorded, strict=True):
            for _ in range(steps):
                with np.errstate(all="ignore"):
                    dW = None if increments is None else increments[taken]
                    y = self._step(y, window.first_step + taken, float(dt), dW)
                taken += 1
            if recorded:
                records.append(y[:size].T)
        self.state[...], self.spare = y[:size], y[size:]
        states = np.array(records).reshape(len(records), K, size)
        return Summary.of(states), states

    def _step(self, before: Array, step: int, dt: float, dW: Array | None) -> Array:
        boundary, size = self.kernel.boundary, len(self.state)
        y = np.array(self.propose(before, step, dt, dW), order="F")
        if boundary.absorbing:
            self.clocks += dt * boundary.is_off_absorbing(before[:size])
        doubtful = np.flatnonzero(~boundary.is_clear(y))
        if doubtful.size:
            real = doubtful[doubtful < size]
            left = self.has_left(y[real])
            for particle in real[boundary.is_fatal(y[real], left)]:
                raise FatalStep(step, int(particle), before[particle], y[particle])
            self.boundary_events += int(left.sum())
            y[doubtful] = self.repair(y[doubtful])
        return y


class _SchemeBlock(_NumpyBlock):
    kernel: SchemeKernel

    def __init__(self, kernel: SchemeKernel, start: Reader, span: range, seed: int) -> None:
        super().__init__(kernel, kernel.boundary.settle(start(span)), span)
        words = streams.generator_states(seed, span.start, len(span))
        self.normals = streams.Normals(words, kernel.method.normals)

    def save(self) -> Memory:
        normals = self.normals
        return super().save() | {"words": normals.words.T.copy(), "shared": normals.shared.T.copy()}

    def restore(self, memory: Memory) -> None:
        super().restore(memory)
        self.normals.words[...], self.normals.shared[...] = memory["words"].T, memory["shared"].T

    def propose(self, y: Array, step: int, dt: float, dW: Array | None) -> Array:
        if dW is None:
            dW = self.normals.draw(step) * np.sqrt(dt)
        return self.kernel.boundary.hold(y, self.kernel.step(y, dt, dW))


class _SamplerBlock(_NumpyBlock):
    kernel: SamplerKernel

    def __init__(self, kernel: SamplerKernel, start: Reader, span: range, seed: int) -> None:
        # A sampler always sees a full block, so its draws do not depend on the size of the run.
        # But spare particles would affect the others if they interact, and have no rows.
        is_bare = kernel.method.mixes_particles or kernel.method.account.varies
        end = 0 if is_bare else _sampler_block_end(span.start)
        full = start(range(span.start, max(end, span.stop)))
        super().__init__(kernel, kernel.boundary.trim(np.asfortranarray(full)), span)
        self.rng = streams.block_generator(seed, streams.Purpose.SAMPLER, span.start)

    def save(self) -> Memory:
        # Text of a fixed width, so that every block's has the same type.
        generator = np.array([json.dumps(self.rng.bit_generator.state)], dtype="U256")
        return super().save() | {"spare": self.spare.copy(), "generator": generator}

    def restore(self, memory: Memory) -> None:
        super().restore(memory)
        self.spare = memory["spare"][: len(self.spare)]
        self.rng.bit_generator.state = json.loads(memory["generator"][0])

    def propose(self, y: Array, step: int, dt: float, dW: Array | None) -> Array:
        after, counts = self.kernel.step(y.copy(order="F"), dt, self.rng)
        shapes = [np.shape(after), *map(np.shape, counts.values())]
        if shapes != [y.shape] + [y.shape[:1]] * len(counts):
            raise InputError(
                f"{self.kernel.method.name} gave shapes {shapes} for y of shape {y.shape}: it "
                "must give one state, and one of each count, for each particle."
            )
        for name, count in counts.items():
            self.counts[name] += int(np.asarray(count)[: len(self.state)].sum())
        return np.asarray(after)

    def has_left(self, y: Array) -> Mask:
        return ~self.kernel.boundary.domain.contains(y)

    def repair(self, y: Array) -> Array:
        boundary, left = self.kernel.boundary, self.has_left(y)
        y[left], y[~left] = boundary.repair(y[left]), boundary.trim(y[~left])
        return y

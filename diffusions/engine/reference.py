"""The plain NumPy back end: the reference, the fallback, and where samplers run."""

from abc import abstractmethod

import attrs
import numpy as np

from diffusions.arguments import Array, Mask
from diffusions.engine import streams
from diffusions.engine.backend import Backend, Block, FatalStep, Reader
from diffusions.engine.grid import Window
from diffusions.errors import InputError
from diffusions.integrators.base import Draw, Step
from diffusions.integrators.boundary import Boundary


class _NumpyBackend(Backend):
    name = "numpy"

    def steps_per_call(self, block_size: int) -> int:
        return 1


@attrs.frozen
class SchemeBackend(_NumpyBackend):
    # Its many short NumPy calls would only fight over the GIL.
    threaded = False

    step: Step
    noise_dim: int
    boundary: Boundary

    def block_end(self, first: int, particles: int) -> int:
        return first + 10_000

    def block(self, start: Reader, span: range, seed: int) -> Block:
        return _SchemeBlock(self, start, span, seed)


@attrs.frozen
class SamplerBackend(_NumpyBackend):
    draw: Draw
    sampler_name: str
    boundary: Boundary

    def block_end(self, first: int, particles: int) -> int:
        # Large blocks spread the cost of NumPy's calls. The first ones are small, for small runs.
        return {0: 1000, 1000: 10_000, 10_000: 20_000}.get(first, first + 20_000)

    def block(self, start: Reader, span: range, seed: int) -> Block:
        return _SamplerBlock(self, start, span, seed)


class _NumpyBlock(Block):
    def __init__(self, start: Array, boundary: Boundary) -> None:
        super().__init__()
        self.size, self.boundary = len(start), boundary
        # With each coordinate contiguous, NumPy's inner loops run over the particles.
        self.y = np.asfortranarray(start)
        self._time_off = np.zeros((len(start), len(boundary.absorbing)))

    @property
    def state(self) -> Array:
        return self.y[: self.size]

    @property
    def time_off(self) -> Array:
        return self._time_off[: self.size]

    @abstractmethod
    def propose(self, dt: float, dW: Array | None) -> Array:
        """The next states, before the boundary rule."""

    def advance(self, window: Window, increments: Array | None) -> Array:
        records, taken = [], 0
        for steps, dt, recorded in zip(window.steps, window.dt, window.recorded, strict=True):
            for _ in range(steps):
                with np.errstate(all="ignore"):
                    proposal = self.propose(dt, None if increments is None else increments[taken])
                    if self.boundary.absorbing:
                        self._time_off += dt * self.boundary.is_off_absorbing(self.y)
                    self._accept(np.array(proposal, order="F"), window.first_step + taken)
                taken += 1
            if recorded:
                records.append(self.state.T)
        return np.array(records).reshape(len(records), *self.state.T.shape)

    def _accept(self, y: Array, step: int) -> None:
        doubtful = np.flatnonzero(~self.boundary.is_clear(y))
        if doubtful.size:
            real = doubtful[doubtful < self.size]
            for particle in real[self.boundary.is_fatal(y[real], self.has_left(y[real]))]:
                raise FatalStep(step, int(particle), self.y[particle], y[particle])
            self.boundary_events += int(self.has_left(y[real]).sum())
            y[doubtful] = self.repair(y[doubtful])
        self.y = y

    def has_left(self, y: Array) -> Mask:
        return self.boundary.has_left(y)

    def repair(self, y: Array) -> Array:
        return self.boundary.repair(y)


class _SchemeBlock(_NumpyBlock):
    def __init__(self, backend: SchemeBackend, start: Reader, span: range, seed: int) -> None:
        super().__init__(backend.boundary.settle(start(span)), backend.boundary)
        self.backend = backend
        self.normals = streams.normals(streams.generator_states(seed, span.start, self.size))

    def propose(self, dt: float, dW: Array | None) -> Array:
        if dW is None:
            draws = [next(self.normals) for _ in range(self.backend.noise_dim)]
            dW = np.transpose(draws) * np.sqrt(dt)
        return self.boundary.hold(self.y, self.backend.step(self.y, dt, dW))


class _SamplerBlock(_NumpyBlock):
    def __init__(self, backend: SamplerBackend, start: Reader, span: range, seed: int) -> None:
        # A sampler always sees a full block, so its draws do not depend on the size of the run.
        full = start(range(span.start, backend.block_end(span.start, span.stop)))
        super().__init__(backend.boundary.trim(np.asfortranarray(full)), backend.boundary)
        self.backend, self.size = backend, len(span)
        self.rng = streams.block_generator(seed, streams.Purpose.SAMPLER, span.start)

    def propose(self, dt: float, dW: Array | None) -> Array:
        y, counts = self.backend.draw(self.y.copy(order="F"), dt, self.rng)
        shapes = [np.shape(y), *map(np.shape, counts.values())]
        if shapes != [self.y.shape] + [self.y.shape[:1]] * len(counts):
            raise InputError(
                f"{self.backend.sampler_name} gave shapes {shapes} for y of shape "
                f"{self.y.shape}: it must give one state, and one of each count, for each particle."
            )
        for name, count in counts.items():
            self.counts[name] += int(np.asarray(count)[: self.size].sum())
        return y

    def has_left(self, y: Array) -> Mask:
        return ~self.boundary.domain.contains(y)

    def repair(self, y: Array) -> Array:
        left = self.has_left(y)
        y[left], y[~left] = self.boundary.repair(y[left]), self.boundary.trim(y[~left])
        return y

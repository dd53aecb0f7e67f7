"""Tracing a step, and running its machine code on blocks of particles."""

import math
from functools import partial
from typing import Any, Self

import attrs
import numpy as np
from numpy.typing import NDArray

from diffusions.arguments import Array
from diffusions.codegen import machine
from diffusions.codegen.program import Program
from diffusions.engine import streams
from diffusions.engine.backend import Backend, Block, FatalStep, Reader
from diffusions.engine.compiled.kernel import Kernel
from diffusions.engine.grid import TimeGrid, Window
from diffusions.engine.reference import SchemeBackend
from diffusions.integrators.boundary import Boundary
from diffusions.model.points import interior_points
from diffusions.symbolic.function import require_agreement, trace

# Instructions times particles in one call: some tens of milliseconds.
_WORK_PER_CALL = 500_000_000


@attrs.frozen(eq=False)
class CompiledBackend(Backend):
    name = "compiled"

    boundary: Boundary
    kernel: Kernel
    constants: Array
    code: machine.MachineCode

    @classmethod
    def of(cls, reference: SchemeBackend) -> Self:
        """The same steps as `reference` takes, or `Untraceable`."""
        boundary, K, M = reference.boundary, reference.boundary.domain.dim, reference.noise_dim
        constants: list[float] = []
        step = Program.of(trace(partial(_step, reference), K, None, M), constants)
        kernel = Kernel(step, Program.of(trace(partial(_rescue, boundary), K), constants), K, M)
        backend = cls(
            boundary, kernel, np.array(constants), machine.compile_source(kernel, machine.host())
        )
        _require_same_step(backend, reference)
        return backend

    def block_end(self, first: int, particles: int) -> int:
        # Enough blocks to keep many cores busy, each large enough to be worth a call.
        return first + min(max(64 * -(-particles // 4096), 512), 8192)

    def steps_per_call(self, block_size: int) -> int:
        work = max(block_size, 64) * (len(self.kernel.step.instructions) + 20)
        return max(1, _WORK_PER_CALL // work)

    def block(self, start: Reader, span: range, seed: int) -> Block:
        return _CompiledBlock(self, start, span, seed)


class _CompiledBlock(Block):
    def __init__(self, backend: CompiledBackend, start: Reader, span: range, seed: int) -> None:
        super().__init__()
        self.backend, self.size, self.lanes = backend, len(span), backend.code.lanes
        self.y = self._packed(backend.boundary.settle(start(span)))
        self.clocks = np.zeros((len(self.y), len(backend.boundary.absorbing), self.lanes))
        self.generators = self._packed(streams.generator_states(seed, span.start, self.size))
        self.noise = _aligned((len(self.y), backend.kernel.noise_dim + 1, self.lanes))

    @property
    def state(self) -> Array:
        return self._unpacked(self.y)

    @property
    def time_off(self) -> Array:
        return self._unpacked(self.clocks)

    def advance(self, window: Window, increments: Array | None) -> Array:
        packs, K, lanes = self.y.shape
        records = _aligned((int(window.recorded.sum()), K, packs * lanes))
        report, rejected = np.zeros(4, dtype=np.int64), np.empty((K, lanes))
        if increments is not None:
            increments = self._packed(np.pad(increments, ((0, 0), (0, 0), (0, 1))))
        self.backend.code(
            state=self.y,
            clocks=self.clocks,
            generators=self.generators,
            noise=self.noise if increments is None else increments,
            draws=increments is None,
            constants=self.backend.constants,
            particles=self.size,
            width=packs * lanes,
            legs=len(window.steps),
            leg_steps=window.steps,
            leg_dt=window.dt,
            leg_recorded=window.recorded,
            first_step=window.first_step,
            records=records,
            report=report,
            rejected=rejected,
        )
        events, step, first, fatal_lanes = report.tolist()
        if fatal_lanes:
            lane = (fatal_lanes & -fatal_lanes).bit_length() - 1
            particle = first + lane
            step += window.first_step
            raise FatalStep(step, particle, self.state[particle], rejected[:, lane])
        self.boundary_events += events
        return records[..., : self.size]

    def _unpacked(self, array: Array) -> Array:
        packs, rows, lanes = array.shape
        return array.swapaxes(1, 2).reshape(packs * lanes, rows)[: self.size]

    def _packed(self, array: NDArray[Any]) -> NDArray[Any]:
        """(..., particles, rows) as (..., packs, rows, lanes). Spare lanes copy the last one."""
        *outer, size, rows = array.shape
        packs = -(-size // self.lanes)
        if size % self.lanes:
            array = array[..., np.minimum(np.arange(packs * self.lanes), size - 1), :]
        packed = _aligned((*outer, packs, rows, self.lanes), array.dtype)
        packed[...] = array.reshape(*outer, packs, self.lanes, rows).swapaxes(-1, -2)
        return packed


def _aligned(shape: tuple[int, ...], dtype: Any = np.float64) -> NDArray[Any]:
    """An empty array of 8-byte numbers that starts on a cache line, so no vector straddles two."""
    size = math.prod(shape)
    spare = np.empty(size + 8, dtype)
    skip = -spare.ctypes.data % 64 // 8
    return spare[skip : skip + size].reshape(shape)


def _step(reference: SchemeBackend, y: Array, dt: float, dW: Array) -> Array:
    boundary = reference.boundary
    after = boundary.hold(y, reference.step(y, dt, dW))
    return np.concatenate(
        [after[0], boundary.is_clear(after), dt * boundary.is_off_absorbing(y)[0]]
    )


def _rescue(boundary: Boundary, y: Array) -> Array:
    left = boundary.has_left(y)
    return np.concatenate([boundary.settle(y)[0], left, boundary.is_fatal(y, left)])


def _require_same_step(compiled: CompiledBackend, reference: SchemeBackend) -> None:
    """Take one step on both back ends, short enough that it stays inside."""
    domain = reference.boundary.domain
    y = interior_points(domain, 5)
    normals = np.random.default_rng(0).standard_normal((len(y), reference.noise_dim))
    for dt in np.logspace(6, -30, 13):
        dW = normals * np.sqrt(dt)
        with np.errstate(all="ignore"):
            expected = reference.step(y, dt, dW)
        clear = reference.boundary.is_clear(expected)
        if clear.sum() > 1:
            break
    if not clear.any():
        return
    block = compiled.block(lambda _: y[clear], range(clear.sum()), seed=0)
    try:
        block.advance(next(TimeGrid.build(dt, dt, []).windows(1, 1)), dW[None, clear])
        found = block.state
    except FatalStep:
        found = np.full_like(y[clear], np.nan)
    require_agreement(found - y[clear], (expected - y)[clear], 1e-14 * np.abs(y).max())

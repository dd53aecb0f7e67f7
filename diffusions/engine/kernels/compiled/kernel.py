"""Tracing a step, and running its machine code on blocks of particles."""

from functools import partial
from typing import Any, Self

import attrs
import numpy as np
from numpy.typing import NDArray

from diffusions.arguments import Array
from diffusions.codegen import machine
from diffusions.codegen.interpreter import Interpreter
from diffusions.codegen.memory import aligned
from diffusions.codegen.program import Constants, Program
from diffusions.engine import streams
from diffusions.engine.kernels.base import Block, FatalStep, Memory, Reader
from diffusions.engine.kernels.compiled.base import Compiled, CompiledBlock
from diffusions.engine.kernels.compiled.feeds import Feeds
from diffusions.engine.kernels.compiled.noise import generator_rows
from diffusions.engine.kernels.compiled.source import LARGEST_SUMMED_DIM, Source
from diffusions.engine.planning.grid import TimeGrid, Window
from diffusions.engine.planning.method import Method
from diffusions.engine.planning.plan import Plan
from diffusions.integrators.boundary import Boundary
from diffusions.model.points import interior_points
from diffusions.results.statistics import Summary
from diffusions.symbolic.function import require_agreement, trace

# Less than this takes no longer than it takes to set a block up.
_WORK_OF_A_BLOCK = 10_000_000
# Longer programs are interpreted. The boundary rule seldom runs, so it is not worth much waiting.
_LONGEST_STEP, _LONGEST_RESCUE = 6000, 300
_SHORT_STEP, _LONG_STEP = 100, 2000
_NO_TABLE = np.zeros(1, dtype=np.int64)


@attrs.frozen(eq=False, slots=False)
class CompiledKernel(Compiled):
    source: Source

    @classmethod
    def of(cls, plan: Plan) -> Self:
        """The same steps as NumPy takes, or `Untraceable`."""
        method, boundary = plan.method, plan.method.boundary(plan.boundary)
        K, M = method.account.dim, method.normals
        traced, feeds = Feeds.split_off(trace(partial(_step, method, boundary), K, None, M))
        constants, inputs = Constants(), sum(map(len, traced.inputs))
        step = Program.of(traced, constants)
        rescue = Program.of(trace(partial(_rescue, boundary), K), constants)
        source = Source(
            step if len(step.instructions) <= _LONGEST_STEP else Interpreter.of(step, inputs, K),
            rescue if len(rescue.instructions) <= _LONGEST_RESCUE else Interpreter.of(rescue, K, K),
            dim=K,
            noise_dim=M,
            draws=True,
            feeds=feeds.counts,
            lanes=_lanes_of_step(
                len(step.instructions), method.substeps, lanes_for(plan.particles)
            ),
        )
        kernel = cls.made(method, boundary, len(step.instructions), constants, feeds, source)
        if not method.account.varies:
            with method.account.scopes()[0]:
                _require_same_step(kernel, method)
        return kernel

    @property
    def summarizes(self) -> bool:
        return self.source.dim <= LARGEST_SUMMED_DIM

    @property
    def layout(self) -> object:
        return self.source, self.boundary.absorbing

    def block_end(self, first: int, plan: Plan) -> int:
        # Enough blocks to keep many cores busy, each large enough to be worth a call.
        n, worth_a_call = plan.particles, _WORK_OF_A_BLOCK // (plan.grid.steps * (self.work + 20))
        if n <= 2048:
            size = max(32, 16 * -(-n // 32))
        else:
            size = max(64 * -(-n // 4096), 512 if n < 8192 else 1024)
        return first + min(max(size, worth_a_call // 64 * 64), 16384)

    def block(self, start: Reader, span: range, seed: int) -> Block:
        return _CompiledBlock(self, start, span, seed)


def lanes_for(particles: int) -> int:
    """A few particles go faster in narrow vectors. The width changes no particle's bits."""
    fitting = 1 << (particles - 1).bit_length()
    return min(fitting, machine.host().lanes * (2 if particles > 2048 else 1))


def _lanes_of_step(instructions: int, substeps: int, wanted: int) -> int:
    """More lanes hide the latencies of a short step and the interpreter's cost. Fewer keep the
    intermediate values of a long step in cache.
    """
    lanes = machine.host().lanes
    if instructions > _LONGEST_STEP:
        return 2 * lanes if wanted >= lanes else wanted
    if instructions <= _SHORT_STEP * substeps:
        return wanted
    return min(wanted, lanes if instructions <= _LONG_STEP else min(lanes, 8))


class _CompiledBlock(CompiledBlock):
    kernel: CompiledKernel
    scratch_names = ("scratch",)

    def __init__(self, kernel: CompiledKernel, start: Reader, span: range, seed: int) -> None:
        source, lanes = kernel.source, kernel.source.lanes
        packs = -(-len(span) // lanes)
        super().__init__(kernel, np.array(kernel.boundary.settle(start(span))), span)
        self.clocks = np.zeros((packs, len(kernel.boundary.absorbing), lanes))
        self.generators = aligned((packs, generator_rows(source.noise_dim), lanes), np.uint64)
        words = streams.generator_states(seed, span.start, packs * lanes)
        self.generators[:, :3] = words.reshape(packs, lanes, 3).swapaxes(1, 2)
        self.generators[:, 3:] = 0
        self.scratch = aligned((sum(source.scratch_rows.values()), lanes))

    @property
    def time_off(self) -> Array:
        return self._unpacked(self.clocks)

    def save(self) -> Memory:
        rows = self._unpacked(self.generators)
        shared = rows[:, 3:].copy().view(float) if rows.shape[1] > 3 else np.zeros((len(rows), 2))
        return super().save() | {"words": rows[:, :3].copy(), "shared": shared}

    def restore(self, memory: Memory) -> None:
        self.state[...] = memory["state"]
        rows = np.hstack([memory["words"], np.ascontiguousarray(memory["shared"]).view(np.uint64)])
        for packed, saved in ((self.generators, rows), (self.clocks, memory["time_off"])):
            packs, count, lanes = packed.shape
            padded = np.pad(saved[:, :count], ((0, packs * lanes - len(saved)), (0, 0)))
            packed[...] = padded.reshape(packs, lanes, count).swapaxes(1, 2)

    def _unpacked(self, packed: NDArray[Any]) -> NDArray[Any]:
        packs, rows, lanes = packed.shape
        return packed.swapaxes(1, 2).reshape(packs * lanes, rows)[: len(self.state)]

    @property
    def carried(self) -> dict[str, Any]:
        return {"generators": self.generators, "clocks": self.clocks}

    def code(self, draws: bool) -> machine.MachineCode:
        source = self.kernel.source if draws else attrs.evolve(self.kernel.source, draws=False)
        return machine.compile_source(source, machine.host())

    def arguments(self, window: Window) -> dict[str, Any]:
        source = self.kernel.source
        return self.common_arguments(window, source.lanes) | {
            "increments": None,
            "step_table": getattr(source.step, "table", _NO_TABLE),
            "rescue_table": getattr(source.rescue, "table", _NO_TABLE),
            "scratch": self.scratch,
            "leg_recorded": window.recorded,
            "first_step": window.first_step,
            "keeps_states": False,
            "sums": None,
        }

    def advance(
        self, window: Window, increments: Array | None, keep_states: bool
    ) -> tuple[Summary, Array | None]:
        kernel, (size, K), count = self.kernel, self.state.shape, int(window.recorded.sum())
        if kernel.lockstep is not None:
            return kernel.lockstep.advance(self, window, increments, keep_states)
        summed, width = kernel.summarizes, len(self.clocks) * kernel.source.lanes
        keep_states = keep_states or not summed
        records = aligned((count * keep_states, K, width))
        sums = np.zeros((count * summed, K + 2, K))
        dW = None if increments is None else np.ascontiguousarray(increments)
        self.run(window, width, increments=dW, keeps_states=keep_states, records=records, sums=sums)
        states = records[..., :size] if keep_states else None
        if not summed:
            return Summary.of(records[..., :size]), states
        # The kernel fills the upper triangle.
        products = np.where(np.tri(K, dtype=bool), sums[:, 2:].swapaxes(1, 2), sums[:, 2:])
        return Summary.about(size, sums[:, 0], sums[:, 1], products), states


def _step(method: Method, boundary: Boundary, y: Array, dt: float, dW: Array) -> Array:
    after = boundary.hold(y, method.step(y, dt, dW))
    ticks = dt * boundary.is_off_absorbing(y)[0]
    return np.concatenate([after[0], boundary.is_clear(after), ticks])


def _rescue(boundary: Boundary, y: Array) -> Array:
    left = boundary.has_left(y)
    return np.concatenate([boundary.settle(y)[0], left, boundary.is_fatal(y, left)])


def _require_same_step(compiled: CompiledKernel, method: Method) -> None:
    """Take one step on both back ends, as long a one as stays inside."""
    y = interior_points(compiled.boundary.domain, 5)
    words = streams.generator_states(0, 0, len(y))
    normals = streams.Normals(words, method.normals).draw(0)
    for dt in np.logspace(4, -30, 18):
        with np.errstate(all="ignore"):
            expected = method.step(y, dt, normals * np.sqrt(dt))
        if compiled.boundary.is_clear(expected).all():
            break
    else:
        return  # Some hook is not finite, and the run itself will say where.
    block = compiled.block(lambda _: y, range(len(y)), seed=0)
    try:
        block.advance(next(TimeGrid.build(dt, dt, []).windows(1, 1)), None, keep_states=False)
    except FatalStep:
        block.state[:] = np.nan
    # The two back ends round their normals differently.
    rounding = 1e-14 * np.abs(y).max() + 1e-5 * np.abs(expected - y).max()
    require_agreement(block.state - y, expected - y, rounding)

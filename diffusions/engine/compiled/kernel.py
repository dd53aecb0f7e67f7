"""The kernel: normals, step, boundary rule and recording, for a window of a block's run.

A particle has one SIMD lane. Arrays of states, generators and normals are laid out as
(packs, rows, lanes), so all that a pack of particles needs lies together, at fixed offsets.
"""

from typing import Any

import attrs
from llvmlite import ir

from diffusions.codegen.builder import F64, I8, I64, Code, Value
from diffusions.codegen.machine import ENTRY
from diffusions.codegen.program import Program
from diffusions.engine.compiled.normals import normal_pair
from diffusions.engine.streams import sfc64

ARGUMENTS = {
    "state": F64.as_pointer(),  # (packs, K, lanes)
    "clocks": F64.as_pointer(),  # (packs, absorbing faces, lanes)
    "generators": I64.as_pointer(),  # (packs, 3, lanes)
    "noise": F64.as_pointer(),  # (packs, M + 1, lanes), or the caller's for each step
    "draws": I64,  # 1 to draw normals, 0 to use the caller's increments
    "constants": F64.as_pointer(),
    "particles": I64,
    "width": I64,  # packs * lanes
    "legs": I64,
    "leg_steps": I64.as_pointer(),
    "leg_dt": F64.as_pointer(),
    "leg_recorded": I8.as_pointer(),
    "first_step": I64,
    "records": F64.as_pointer(),  # (records, K, width)
    "report": I64.as_pointer(),  # boundary events; of a fatal step, its number, pack and lanes
    "rejected": F64.as_pointer(),  # (K, lanes): the states that a fatal step gave
}

_CACHE_BYTES = 24_000


@attrs.frozen(cache_hash=True)
class Kernel:
    """`step` gives the next state, whether it is clear of the faces, and what to add to each clock.
    For a state that is not clear, `rescue` gives the repaired one, whether it had left the domain,
    and whether the run must stop.
    """

    step: Program
    rescue: Program
    dim: int
    noise_dim: int

    def module(self, lanes: int) -> Any:
        module = ir.Module()
        _Writer(self, Code(module, ENTRY, ARGUMENTS), lanes).write()
        return module


@attrs.frozen
class _Writer:
    kernel: Kernel
    code: Code
    lanes: int

    def write(self) -> None:
        code, K, M = self.code, self.kernel.dim, self.kernel.noise_dim
        taken, recorded = (Value(code, code.ir.alloca(I64)) for _ in range(2))
        zero = code.constant(I64, 0)
        # A tile of particles goes through the whole window while it is in the nearest cache.
        tile = self.lanes * max(2, _CACHE_BYTES // (8 * self.lanes * (K + M + 4)))
        with code.loop(0, code["width"], tile) as low:
            high = (low + tile).intrinsic("smin", code["width"])
            taken.store(zero)
            recorded.store(zero)
            with code.loop(0, code["legs"]) as leg:
                dt, first = code["leg_dt"].at(leg).load(), taken.load()
                taken.store(first + code["leg_steps"].at(leg).load())
                with code.loop(first, taken.load()) as step:
                    self._step(low, high, step, dt)
                with code.when(code["leg_recorded"].at(leg).load().compare("!=", 0)):
                    self._record(low, high, recorded.load())
                    recorded.store(recorded.load() + 1)
        code.ir.ret_void()

    def _step(self, low: Value, high: Value, step: Value, dt: Value) -> None:
        code, K, M = self.code, self.kernel.dim, self.kernel.noise_dim
        draws = code["draws"].compare("!=", 0)
        with code.when(draws):
            self._draw(low, high, code["first_step"] + step)
        noise = code["noise"].at((~draws).select(step * code["width"] * (M + 1), 0))
        scale = draws.select(dt.intrinsic("sqrt"), 1.0).spread(self.lanes)
        dt = dt.spread(self.lanes)
        with code.loop(low, high, self.lanes) as first:
            rows = self._rows(code["state"].at(first * K), K)
            y = [row.load(self.lanes) for row in rows]
            dW = [row.load(self.lanes) * scale for row in self._rows(noise.at(first * (M + 1)), M)]
            results = self.kernel.step.emit([*y, dt, *dW], code["constants"])
            y, clear, ticks = results[:K], results[K], results[K + 1 :]
            clocks = self._rows(code["clocks"].at(first * len(ticks)), len(ticks))
            _store(
                clocks, [c.load(self.lanes) + tick for c, tick in zip(clocks, ticks, strict=True)]
            )
            with code.ir.if_else(clear.bits().compare("==", 2**self.lanes - 1).raw, True) as cases:
                with cases[0]:
                    _store(rows, y)
                with cases[1]:
                    _store(rows, self._rescue(y, first, step))

    def _rescue(self, y: list[Value], first: Value, step: Value) -> list[Value]:
        code, report = self.code, self.code["report"]
        *repaired, left, fatal = self.kernel.rescue.emit(y, code["constants"])
        # The last pack may have lanes that hold no particle.
        real = (first.like(1) << (code["particles"] - first).intrinsic("smin", self.lanes)) - 1
        with code.when((fatal.bits() & real).compare("!=", 0), likely=False):
            _store([report.at(i) for i in (1, 2, 3)], [step, first, fatal.bits() & real])
            _store(self._rows(code["rejected"], len(y)), y)
            code.ir.ret_void()
        report.store(report.load() + (left.bits() & real).intrinsic("ctpop"))
        return repaired

    def _draw(self, low: Value, high: Value, step: Value) -> None:
        """The M normals of this step. They come in pairs, so row M may hold one for the next."""
        code, lanes, M = self.code, self.lanes, self.kernel.noise_dim
        used = step * M
        spare = used & 1
        with code.when(spare.compare("!=", 0)), code.loop(low, high, lanes) as first:
            noise = code["noise"].at(first * (M + 1))
            noise.store(noise.at(M * lanes).load(lanes))
        with code.loop(spare, M, 2) as row:
            counter = (((used + row) >> 1) + 1).spread(lanes)
            with code.loop(low, high, lanes) as first:
                rows = self._rows(code["generators"].at(first * 3), 3)
                a, b, c = (row.load(lanes) for row in rows)
                word, *advanced = sfc64(a, b, c, counter)
                _store(rows, advanced)
                noise = code["noise"].at(first * (M + 1) + row * lanes)
                _store(self._rows(noise, 2), list(normal_pair(word)))

    def _record(self, low: Value, high: Value, record: Value) -> None:
        code, K = self.code, self.kernel.dim
        with code.loop(0, K) as i, code.loop(low, high, self.lanes) as first:
            y_i = code["state"].at(first * K + i * self.lanes).load(self.lanes)
            code["records"].at((record * K + i) * code["width"] + first).store(y_i)

    def _rows(self, pack: Value, count: int) -> list[Value]:
        return [pack.at(i * self.lanes) for i in range(count)]


def _store(pointers: list[Value], values: list[Value]) -> None:
    for pointer, value in zip(pointers, values, strict=True):
        pointer.store(value)

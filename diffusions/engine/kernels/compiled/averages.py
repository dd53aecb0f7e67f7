"""The code that takes averages: it sums over each chunk of particles, and then over the chunks."""

from typing import Any

import attrs
from llvmlite import ir

from diffusions.codegen.builder import F64, I64, Code, Value
from diffusions.codegen.machine import ENTRY
from diffusions.codegen.program import Program, Rows, Spread


def _code(arrays: str, numbers: str) -> Code:
    arguments = dict.fromkeys(arrays.split(), F64.as_pointer())
    return Code(ir.Module(), ENTRY, arguments | dict.fromkeys(numbers.split(), I64))


@attrs.frozen(cache_hash=True)
class Sums:
    """`summands` takes a state and its feeds. The states are (K, width), in whole vectors."""

    summands: Program
    dim: int
    feeds: tuple[int, int]
    lanes: int

    def module(self) -> Any:
        code = _code("state shared own constants sums", "particles width")
        lanes, width, entry = self.lanes, code["width"], code.ir.block
        lane = Value(code, ir.Constant(ir.VectorType(F64, lanes), list(map(float, range(lanes)))))
        zero = lane.like(0.0)
        with code.loop(0, code["particles"], lanes) as first:
            totals = [Value(code, code.ir.phi(zero.raw.type)) for _ in self.summands.outputs]
            inputs = [
                Rows(code["state"].at(first), self.dim, lanes, width),
                Spread(code["shared"], self.feeds[0], lanes, 1),
                Rows(code["own"].at(first), self.feeds[1], lanes, width),
            ]
            terms = self.summands.emit(inputs, Rows(code["sums"], 0, lanes, 0), code["constants"])
            left = code["particles"] - first
            is_real = lane.compare("<", left.to(F64, "sitofp"))
            sums = [a + is_real.select(b, 0.0) for a, b in zip(totals, terms, strict=True)]
            with code.when(left.compare("<=", lanes), likely=False):
                for i, whole in enumerate(sums):
                    code["sums"].at(i).store(whole.sum())
            for before, after in zip(totals, sums, strict=True):
                before.raw.add_incoming(zero.raw, entry)
                before.raw.add_incoming(after.raw, code.ir.block)
        code.ir.ret_void()
        return code.function.module


@attrs.frozen(cache_hash=True)
class Totals:
    """Adds up the chunks' sums, in order, to give the next averages. From all that are then known
    and from what depends on the time alone, `shared` gives the feed of the next call.
    """

    shared: Program
    of_time: int
    known: int
    new: int

    def module(self) -> Any:
        code = _code("sums averages of_time constants shared", "chunks particles")
        for i in code.each(self.new):
            mean = code["averages"].at(i + (self.known - self.new))
            mean.store(code.constant(F64, 0.0))
            with code.loop(0, code["chunks"]) as chunk:
                mean.store(mean.load() + code["sums"].at(chunk * self.new + i).load())
            mean.store(mean.load() / code["particles"].to(F64, "sitofp"))
        inputs = [
            Rows(code["of_time"], self.of_time, 1, 1),
            Rows(code["averages"], self.known, 1, 1),
        ]
        results = Rows(code["shared"], len(self.shared.outputs), 1, 1)
        self.shared.emit(inputs, results, code["constants"])
        code.ir.ret_void()
        return code.function.module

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

    @property
    def scratch_size(self) -> int:
        return 2 * len(self.summands.outputs) * self.lanes

    def module(self) -> Any:
        code = _code("state shared own constants scratch sums", "particles width")
        count, lanes, width = len(self.summands.outputs), self.lanes, code["width"]
        terms, totals = (
            Rows(code["scratch"].at(i * count * lanes), count, lanes, lanes) for i in (0, 1)
        )
        for row in code.each(count):
            totals.store(row, code.constant(F64, 0.0).spread(lanes))
        with code.loop(0, code["particles"], lanes) as first:
            inputs = [
                Rows(code["state"].at(first), self.dim, lanes, width),
                Spread(code["shared"], self.feeds[0], lanes, 1),
                Rows(code["own"].at(first), self.feeds[1], lanes, width),
            ]
            self.summands.emit(inputs, terms, code["constants"])
            with code.when((code["particles"] - first).compare("<", lanes), likely=False):
                lane = Value(code, ir.Constant(ir.VectorType(I64, lanes), list(range(lanes))))
                is_real = lane.compare("<", code["particles"] - first)
                for row in code.each(count):
                    terms.store(row, is_real.select(terms.load(row), 0.0))
            for row in code.each(count):
                totals.store(row, totals.load(row) + terms.load(row))
        for row in code.each(count):
            code["sums"].at(row).store(totals.load(row).sum())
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

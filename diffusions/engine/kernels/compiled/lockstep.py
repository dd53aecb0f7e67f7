"""Compiled steps of particles that take averages, and so must all be at one time.

A step is a series of calls, each on every chunk of the particles: the sums for each level of
averages, and then the kernel itself. The chunks do not depend on the threads, so no bit does.
"""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import attrs
import numpy as np

from diffusions.arguments import Array
from diffusions.codegen import machine
from diffusions.codegen.crew import Call, Crew, Moving
from diffusions.codegen.memory import aligned
from diffusions.codegen.program import Constants, Program
from diffusions.engine.kernels.compiled.averages import Sums, Totals
from diffusions.engine.kernels.compiled.feeds import Feeds
from diffusions.engine.planning.grid import Window
from diffusions.results.statistics import Summary
from diffusions.symbolic.function import Function
from diffusions.symbolic.givens import hoisted, with_inputs
from diffusions.symbolic.graph import AVERAGE, TIME, Untraceable, as_number
from diffusions.theory.account import Account
from diffusions.theory.changing.varying import VaryingAccount

if TYPE_CHECKING:
    from diffusions.engine.kernels.compiled.base import CompiledBlock

_LONGEST_SUMMANDS = 12_000
# Instructions times particles: about the time that it takes to wake a thread.
_WORTH_A_THREAD = 4_000_000
_WIDEST_VECTOR = 64


class _Level(NamedTuple):
    """The last one has no sums: its totals feed the step."""

    totals: Totals
    of_time: Function
    sums: Sums | None
    own: Function


@attrs.frozen(eq=False)
class Lockstep:
    levels: list[_Level]

    @classmethod
    def of(cls, account: Account, step: Feeds, constants: Constants) -> Self | None:
        """If the process takes averages."""
        if not (isinstance(account, VaryingAccount) and account.trace.levels):
            return None
        levels, known, new = [], list[int](), 0
        for numbers, summands in [*account.trace.levels, ([], None)]:
            sums, feeds = None, step
            if summands is not None:
                summands, feeds = Feeds.split_off(summands)
                program = Program.of(summands, constants)
                if len(program.instructions) > _LONGEST_SUMMANDS:
                    raise Untraceable(f"{len(numbers):,} averages, whose code would be too long")
                sums = Sums(program, account.dim, feeds.counts, 2 * machine.host().lanes)
            shared, of_time = hoisted(Function([], feeds.shared.outputs), TIME)
            shared = with_inputs(shared, AVERAGE, known)
            shared = Function(shared.inputs, list(map(as_number, shared.outputs)))
            totals = Totals(Program.of(shared, constants), len(of_time.outputs), len(known), new)
            levels.append(_Level(totals, of_time, sums, feeds.own))
            known, new = known + numbers, len(numbers)
        return cls(levels)

    def advance(
        self, block: CompiledBlock, window: Window, increments: Array | None, keep_states: bool
    ) -> tuple[Summary, Array | None]:
        steps, summaries = _Steps(self.levels, block, window, increments), list[Summary]()
        y = steps.y[:, : len(block.state)]
        records = np.empty((window.recorded.sum() * keep_states, *y.shape))
        with ThreadPoolExecutor(thread_name_prefix="diffusions") as helpers:
            for leg, end in enumerate(np.cumsum(window.steps).tolist()):
                steps.take(range(end - window.steps[leg], end), window.dt[leg], helpers)
                if window.recorded[leg]:
                    records[len(summaries) : len(summaries) + 1] = y
                    summaries.append(Summary.of(y[None]))
        block.state[...] = y.T
        block.boundary_events += int(steps.passes[-1].reports[:, 0].sum())
        nothing = Summary.of(np.empty((0, *y.shape)))
        return Summary.joined([nothing, *summaries], len(summaries)), records


class _Pass(NamedTuple):
    """One call of the kernel in a step."""

    share: float
    """Of the step, after which it reads the time and the averages."""
    crowd: Array
    """The states whose averages those are."""
    dt: Array
    reports: Any
    rejected: Array


class _Steps:
    """The calls for one window, and the arrays that they work on."""

    def __init__(
        self, levels: list[_Level], block: CompiledBlock, window: Window, increments: Array | None
    ) -> None:
        (n, K), self.levels, self.block, self.window = block.state.shape, levels, block, window
        self.size = int(np.clip(-(-n // 24), 1024, 16384)) // _WIDEST_VECTOR * _WIDEST_VECTOR
        self.chunks, self.width = -(-n // self.size), n + -n % _WIDEST_VECTOR
        self.threads = min(block.threads, self.chunks)
        self.particles = Moving(self.size, last=n - self.chunks * self.size)
        self.y = aligned((K, self.width))
        self.y[:, :n], self.y[:, n:] = block.state.T, block.state[-1:].T
        supplier = block.kernel.supplier
        self.own = [supplier.columns(level.own, block.span, self.width) for level in levels]
        self.passes: list[_Pass] = []
        carried = {"state": self.y, **block.carried}
        if supplier.lag:
            # The averages halfway are those of a trial half step, on a copy.
            trial = {name: aligned(a.shape, a.dtype) for name, a in carried.items()}
            calls = [Call.copying(trial[name], a, self.chunks) for name, a in carried.items()]
            shorter = None if increments is None else increments * 0.5**0.5
            calls += self._pass(0, self.y, trial, shorter)
            calls += self._pass(supplier.lag, trial["state"], carried, increments)
        else:
            calls = self._pass(0, self.y, carried, increments)
        self.crew = Crew(calls)

    def take(self, steps: range, dt: float, helpers: ThreadPoolExecutor) -> None:
        """They are counted from the window's first."""
        if not steps:
            return
        self.passes[0].dt[:], self.passes[-1].dt[:] = dt / 2, dt
        work = len(steps) * len(self.block.state) * (self.block.kernel.work + 20)
        step = self.crew.run(steps, helpers, min(self.threads, 1 + work // _WORTH_A_THREAD))
        if step is None:
            return
        failed = next(each for each in self.passes if each.reports[:, -1].any())
        crowd, t = failed.crowd[:, : len(self.block.state)].T, self.window.times(failed.share)[step]
        # On NumPy, a hook may raise an error of its own that says what is wrong.
        with self.block.kernel.supplier.account.at(t, crowd) as now, np.errstate(all="ignore"):
            now.drift(crowd), now.diffusion(crowd)
        chunk = int(np.argmax(failed.reports[:, -1] != 0))
        report, rejected = failed.reports[chunk], failed.rejected[chunk]
        self.block.raise_if_fatal(
            report, rejected, self.window.first_step + step, chunk * self.size
        )

    def _pass(
        self, share: float, crowd: Array, carried: dict[str, Any], increments: Array | None
    ) -> list[Call]:
        block, size = self.block, self.size
        calls, shared = self._averaging(crowd, self.window.times(share))
        one, zero = np.ones(1, np.int64), np.zeros(1, np.int64)
        given = block.arguments(Window(0, one, np.empty(1), zero > 0, np.empty(1), zero))
        reports = np.zeros((self.chunks, len(given["report"])), np.int64)
        rejected = np.empty((self.chunks, *given["rejected"].shape))
        self.passes.append(_Pass(share, crowd, given["leg_dt"], reports, rejected))
        # What a particle carries is laid out (particles or packs, rows, ...).
        given |= {name: Moving(a, 8 * size * a.shape[1]) for name, a in carried.items()}
        given |= {name: self._for_each_thread(given[name].size) for name in block.scratch_names}
        given |= {
            "state": Moving(carried["state"], 8 * size),
            "particle_stride": 1,
            "coordinate_stride": self.width,
            "particles": self.particles,
            "shared": shared,
            "own": Moving(self.own[-1], 8 * size),
            "own_stride": self.width,
            "first_step": Moving(self.window.first_step, step=1),
            "report": Moving(reports, reports.strides[0]),
            "rejected": Moving(rejected, rejected.strides[0]),
        }
        if increments is not None:
            dW = np.ascontiguousarray(increments)
            given["increments"] = Moving(dW, 8 * size * dW.shape[2], 8 * dW[:1].size)
        alarm = Moving(reports[:, -1], reports.strides[0])
        return [*calls, Call.of(block.code(increments is None), given, self.chunks, alarm)]

    def _averaging(self, crowd: Array, times: Array) -> tuple[list[Call], Array]:
        """With the array in which they leave the step's feed."""
        kernel, calls = self.block.kernel, list[Call]()
        given: dict[str, Any] = {"constants": kernel.values, "particles": len(self.block.state)}
        given |= {"chunks": self.chunks, "width": self.width}
        given |= {"averages": np.empty(self.levels[-1].totals.known), "sums": None}
        for (totals, of_time, sums, _), own in zip(self.levels, self.own, strict=True):
            table = kernel.supplier.table(of_time, times) if of_time.outputs else np.empty((0, 0))
            given["shared"] = shared = np.empty(len(totals.shared.outputs))
            given["of_time"] = Moving(table, step=8 * table.shape[1])
            if totals.new or shared.size:
                calls.append(Call.of(_compiled(totals), given))
            if sums is not None:
                given["sums"] = partial_sums = np.empty((self.chunks, len(sums.summands.outputs)))
                chunked = {
                    "state": Moving(crowd, 8 * self.size),
                    "own": Moving(own, 8 * self.size),
                    "sums": Moving(partial_sums, partial_sums.strides[0]),
                    "particles": self.particles,
                }
                calls.append(Call.of(_compiled(sums), given | chunked, self.chunks))
        return calls, shared

    def _for_each_thread(self, size: int) -> Moving:
        scratch = aligned((self.threads, size + -size % 8 + 16))
        return Moving(scratch, thread=8 * scratch.shape[1])


def _compiled(source: Sums | Totals) -> machine.MachineCode:
    return machine.compile_source(source, machine.host())

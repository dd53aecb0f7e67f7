"""Steps that each particle takes in pieces, as many as it needs. Here they run on NumPy."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from diffusions.arguments import Array
from diffusions.engine import streams
from diffusions.engine.kernels.base import Block, FatalStep, Kernel, Memory, Reader
from diffusions.engine.kernels.instants import supplied
from diffusions.engine.planning.grid import Window
from diffusions.engine.planning.method import Method
from diffusions.engine.planning.plan import Plan
from diffusions.integrators.boundary import Boundary
from diffusions.integrators.bounded.sweeps import Sweeps
from diffusions.integrators.stages import Columns, OnArrays, Runner, until_done
from diffusions.model.domains import columns_of, from_columns
from diffusions.results.statistics import Summary
from diffusions.theory.changing.instant import among

# A particle's tallies: these, and then the time that it has been off each absorbing face.
_EVENTS, _PIECES, _SLOWED, _CLOCKS = range(4)


def tally_count(boundary: Boundary) -> int:
    return _CLOCKS + len(boundary.absorbing)


def whole_piece(
    sweeps: Sweeps, boundary: Boundary, run: Runner, *carried: Columns
) -> Sequence[Columns]:
    """From the state, the tallies, the time left of the step, and dt: the first three anew, then
    the state before the boundary rule, and whether the run must stop.
    """
    y, tallies, left, dt = carried
    after, times = sweeps.piece(run, y, left, dt)
    settled, tallies, fatal = run(
        partial(_finish, boundary), y, after, tallies, times, precision="strict"
    )
    return settled, tallies, times[1:2], after, fatal


def _finish(boundary: Boundary, *given: Columns) -> list[Columns]:
    (before, after), (tallies, (length, _, slowed)) = map(from_columns, given[:2]), given[2:]
    after = boundary.hold(before, after)
    left = boundary.has_left(after)
    y = np.where(left[..., None], boundary.repair(after), boundary.trim(after))
    ticks = columns_of(length[..., None] * boundary.is_off_absorbing(before))
    more = zip(tallies, [left, 1, slowed, *ticks], strict=True)
    return [columns_of(y), [a + b for a, b in more], [boundary.is_fatal(after, left)]]


class PieceBlock(Block):
    def __init__(self, kernel: Kernel, start: Reader, span: range, seed: int) -> None:
        super().__init__(kernel, np.array(kernel.boundary.trim(start(span))), span)
        self.tallies = np.zeros((len(span), tally_count(kernel.boundary)))
        self.generators = np.zeros((len(span), 4), np.uint64)
        """Each particle takes its own number of words, so after its three comes their count."""
        self.generators[:, :3] = streams.generator_states(seed, span.start, len(span))

    @property
    def time_off(self) -> Array:
        return self.tallies[:, _CLOCKS:]

    @property
    def time_slowed(self) -> float:
        return float(self.tallies[:, _SLOWED].sum())

    def save(self) -> Memory:
        own = {"streams": self.generators.copy(), "slowed": self.tallies[:, _SLOWED].copy()}
        return super().save() | own

    def restore(self, memory: Memory) -> None:
        self.state[...], self.generators[...] = memory["state"], memory["streams"]
        self.tallies[:, _SLOWED], self.tallies[:, _CLOCKS:] = memory["slowed"], memory["time_off"]

    def count(self) -> None:
        self.boundary_events += int(self.tallies[:, _EVENTS].sum())
        self.counts["pieces"] += int(self.tallies[:, _PIECES].sum())
        self.tallies[:, :_SLOWED] = 0

    def room_for_records(self, window: Window) -> Array:
        return np.empty((window.recorded.sum(), *self.state.shape[::-1]))


@attrs.frozen(eq=False)
class PieceKernel(Kernel):
    name = "numpy"

    method: Method
    boundary: Boundary

    def block_end(self, first: int, plan: Plan) -> int:
        return first + 20_000

    def steps_per_call(self, block_size: int) -> int:
        return 1

    def block(self, start: Reader, span: range, seed: int) -> Block:
        return _OnNumpy(self, start, span, seed)


class _OnNumpy(PieceBlock):
    kernel: PieceKernel

    def advance(
        self, window: Window, increments: Array | None, keep_states: bool
    ) -> tuple[Summary, Array]:
        with supplied(self, self.kernel.method, window, None, self._take):
            return self._take(window, None)

    def _take(self, window: Window, increments: Array | None) -> tuple[Summary, Array]:
        records = self.room_for_records(window)
        step, unfilled = window.first_step, iter(records)
        for steps, dt, recorded in zip(window.steps, window.dt, window.recorded, strict=True):
            for _ in range(steps):
                with np.errstate(all="ignore"):
                    until_done(partial(self._piece, step, dt), len(self.state), dt)
                step += 1
            if recorded:
                next(unfilled)[...] = self.state.T
        self.count()
        return Summary.of(records), records

    def _piece(self, step: int, dt: float, rows: Any, left: Array) -> Array:
        words = list(self.generators[rows].T.copy())

        def drawn(pair: Callable[[NDArray[np.uint64]], Columns], count: int) -> Columns:
            found: list[Array] = []
            while len(found) < count:
                words[3] += 1
                word, *words[:3] = streams.sfc64(*words)
                found += pair(word)
            return found[:count]

        run = OnArrays(
            *(partial(drawn, f) for f in (streams.normal_pair, streams.exponential_pair))
        )
        before, tallies = (list(array[rows].T.copy()) for array in (self.state, self.tallies))
        sweeps, boundary = self.kernel.method.sweeps, self.kernel.boundary
        with among(rows):
            y, sums, (left,), after, (fatal,) = whole_piece(
                sweeps, boundary, run, before, tallies, [left], [dt + 0 * left]
            )
        for i in np.flatnonzero(fatal):
            particle = int(np.arange(len(self.state))[rows][i])
            raise FatalStep(step, particle, from_columns(before)[i], from_columns(after)[i])
        self.state[rows], self.tallies[rows] = from_columns(y), from_columns(sums)
        self.generators[rows] = np.transpose(words)
        return np.asarray(left)

"""Running the machine code of steps that are taken in pieces."""

from itertools import chain
from typing import Any, Self

import attrs
import numpy as np

from diffusions.arguments import Array
from diffusions.codegen import machine
from diffusions.codegen.memory import aligned
from diffusions.engine.kernels.base import Block, Reader
from diffusions.engine.kernels.compiled.base import Compiled, CompiledBlock
from diffusions.engine.kernels.compiled.relay import LANE_ROWS, Relay
from diffusions.engine.kernels.compiled.stages import Listed, Listing
from diffusions.engine.kernels.pieces import PieceBlock, tally_count, whole_piece
from diffusions.engine.planning.grid import Window
from diffusions.engine.planning.plan import Plan
from diffusions.results.statistics import Summary

_CACHE_BYTES, _MOST_VECTORS = 250_000, 8


@attrs.frozen(eq=False, slots=False)
class CompiledPieceKernel(Compiled):
    relay: Relay
    piece: Listed

    @classmethod
    def of(cls, plan: Plan) -> Self:
        """The same pieces as NumPy takes, or `Untraceable`."""
        boundary, listing = plan.method.boundary(plan.boundary), Listing()
        K, tallies, lanes = plan.account.dim, tally_count(boundary), 2 * machine.host().lanes
        y, sums, own = (listing.new(count) for count in (K, tallies, len(LANE_ROWS)))
        results = whole_piece(plan.method.sweeps, boundary, listing, y, sums, own[:1], own[1:2])
        piece = listing.compiled(own[-1] + 1, list(chain(*results)))
        vectors = int(np.clip(_CACHE_BYTES // (8 * lanes * piece.rows), 2, _MOST_VECTORS))
        relay = Relay(piece.routines, K, tallies, lanes, vectors * lanes, listing.feeds.counts)
        # A stiff step has few pieces in all but the stiffest runs.
        work = piece.work * (4 if plan.method.sweeps.is_stiff else 1)
        return cls.made(plan.method, boundary, work, piece.constants, listing.feeds, relay, piece)

    def block_end(self, first: int, plan: Plan) -> int:
        # At the end of a call its last particles leave lanes idle, so the blocks are large.
        return first + int(np.clip(-(-plan.particles // 8), 512, 16384))

    def block(self, start: Reader, span: range, seed: int) -> Block:
        return _Compiled(self, start, span, seed)


class _Compiled(PieceBlock, CompiledBlock):
    kernel: CompiledPieceKernel
    scratch_names = ("scratch", "slots")

    @property
    def carried(self) -> dict[str, Any]:
        return {"tallies": self.tallies, "generators": self.generators}

    def code(self, draws: bool) -> machine.MachineCode:
        return machine.compile_source(self.kernel.relay, machine.host())

    def arguments(self, window: Window) -> dict[str, Any]:
        piece, relay = self.kernel.piece, self.kernel.relay
        tables = [getattr(routine.body, "table", np.zeros(0, int)) for routine in relay.routines]
        slots = max(getattr(routine.body, "slots", 0) for routine in relay.routines)
        return self.common_arguments(window, 1) | {
            "singles": self.kernel.values.clip(-1e38, 1e38).astype(np.float32),
            "calls": piece.calls,
            "calls_end": len(piece.calls),
            "results": piece.results,
            "tables": np.concatenate(tables),
            "scratch": aligned((piece.rows, relay.stride)),
            "slots": aligned((slots, relay.lanes)),
            "leg_ends": np.cumsum(window.steps),
            "leg_record": np.where(window.recorded, np.cumsum(window.recorded) - 1, -1),
        }

    def advance(
        self, window: Window, increments: Array | None, keep_states: bool
    ) -> tuple[Summary, Array | None]:
        if self.kernel.lockstep is None:
            records = self.room_for_records(window)
            self.run(window, len(self.state), records=records)
            taken: tuple[Summary, Array | None] = Summary.of(records), records
        else:
            taken = self.kernel.lockstep.advance(self, window, None, keep_states)
        self.count()
        return taken

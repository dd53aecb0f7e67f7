"""Running the machine code of steps that are taken in pieces."""

from itertools import chain
from typing import Self

import attrs
import numpy as np

from diffusions.arguments import Array
from diffusions.codegen import machine
from diffusions.engine.kernels.base import Block, FatalStep, Kernel, Reader
from diffusions.engine.kernels.compiled.kernel import aligned, steps_in_a_call
from diffusions.engine.kernels.compiled.relay import LANE_ROWS, Relay
from diffusions.engine.kernels.compiled.stages import Compiled, Listing
from diffusions.engine.kernels.pieces import PieceBlock, tally_count, whole_piece
from diffusions.engine.planning.grid import Window
from diffusions.engine.planning.plan import Plan
from diffusions.integrators.boundary import Boundary

_CACHE_BYTES, _MOST_VECTORS = 250_000, 8


@attrs.frozen(eq=False)
class CompiledPieceKernel(Kernel):
    name = "compiled"

    boundary: Boundary
    relay: Relay
    piece: Compiled
    most_pieces: int
    """Of a step, for all but the stiffest runs."""

    @classmethod
    def of(cls, plan: Plan) -> Self:
        """The same pieces as NumPy takes, or `Untraceable`."""
        boundary, listing = plan.method.boundary(plan.boundary), Listing()
        K, tallies, lanes = plan.account.dim, tally_count(boundary), 2 * machine.host().lanes
        y, sums, own = (listing.new(count) for count in (K, tallies, len(LANE_ROWS)))
        results = whole_piece(plan.method.sweeps, boundary, listing, y, sums, own[:1], own[1:2])
        piece = listing.compiled(own[-1] + 1, list(chain(*results)))
        vectors = int(np.clip(_CACHE_BYTES // (8 * lanes * piece.rows), 2, _MOST_VECTORS))
        relay = Relay(piece.routines, K, tallies, lanes, vectors * lanes)
        return cls(boundary, relay, piece, 4 if plan.method.sweeps.is_stiff else 1)

    def block_end(self, first: int, plan: Plan) -> int:
        # At the end of a call its last particles leave lanes idle, so the blocks are large.
        return first + int(np.clip(-(-plan.particles // 8), 512, 16384))

    def steps_per_call(self, block_size: int) -> int:
        return steps_in_a_call(block_size, self.piece.work * self.most_pieces)

    def block(self, start: Reader, span: range, seed: int) -> Block:
        return _Compiled(self, start, span, seed)


class _Compiled(PieceBlock):
    kernel: CompiledPieceKernel

    def take(self, window: Window, records: Array) -> None:
        piece, relay = self.kernel.piece, self.kernel.relay
        tables = [getattr(routine.body, "table", np.zeros(0, int)) for routine in relay.routines]
        slots = max(getattr(routine.body, "slots", 0) for routine in relay.routines)
        scratch, report = aligned((piece.rows, relay.stride)), np.full(1, -1)
        machine.compile_source(relay, machine.host())(
            state=self.state,
            particle_stride=self.state.strides[0] // 8,
            coordinate_stride=self.state.strides[1] // 8,
            particles=len(self.state),
            tallies=self.tallies,
            generators=self.generators,
            constants=piece.constants,
            singles=piece.constants.clip(-1e38, 1e38).astype(np.float32),
            calls=piece.calls,
            calls_end=len(piece.calls),
            results=piece.results,
            tables=np.concatenate(tables),
            scratch=scratch,
            slots=aligned((slots, relay.lanes)),
            legs=len(window.steps),
            leg_steps=window.steps,
            leg_dt=window.dt,
            leg_record=np.where(window.recorded, np.cumsum(window.recorded) - 1, -1),
            records=records,
            report=report,
        )
        if report[0] >= 0:
            lane, K = scratch[:, report[0]].copy(), relay.dim
            particle, leg = lane.view(np.int64)[[relay.row("particle"), relay.row("leg")]].tolist()
            step = window.first_step + window.steps[: leg + 1].sum() - lane[relay.row("steps")]
            raise FatalStep(int(step), particle, lane[:K], lane[piece.results[-K - 1 : -1]])

"""What the two compiled kernels share: their feeds, and the way in which their code is called."""

from abc import abstractmethod
from typing import Any, ClassVar, Self

import attrs
import numpy as np

from diffusions.arguments import Array
from diffusions.codegen.machine import MachineCode
from diffusions.codegen.program import Constants
from diffusions.engine.kernels.base import Block, FatalStep, Kernel
from diffusions.engine.kernels.compiled.feeds import Feeds, Supplier
from diffusions.engine.kernels.compiled.lockstep import Lockstep
from diffusions.engine.planning.grid import Window
from diffusions.engine.planning.method import Method
from diffusions.integrators.boundary import Boundary
from diffusions.locks import cached_property
from diffusions.theory.account import Account

# Instructions times particles in one call: some tens of milliseconds.
_WORK_PER_CALL = 500_000_000


@attrs.frozen(eq=False, slots=False)
class Compiled(Kernel):
    name = "compiled"

    boundary: Boundary
    work: int
    """Instructions in a step."""
    constants: Constants
    feeds: Feeds
    lockstep: Lockstep | None
    supplier: Supplier

    @classmethod
    def made(
        cls, method: Method, boundary: Boundary, work: int, constants: Constants, *parts: Any
    ) -> Self:
        """The parts are the feeds, and then the fields of the subclass."""
        feeds, *own = parts
        lockstep = Lockstep.of(method.account, feeds, constants)
        supplier = Supplier(method.account, method.lag)
        return cls(boundary, work, constants, feeds, lockstep, supplier, *own)

    def serving(self, account: Account) -> Self:
        return attrs.evolve(self, supplier=attrs.evolve(self.supplier, account=account))

    @cached_property
    def values(self) -> Array:
        """Of the constants."""
        return self.supplier.constants(self.constants)

    def steps_per_call(self, block_size: int) -> int:
        # Steps in lockstep take longer to set up, and all cores share them.
        work = _WORK_PER_CALL * (1 if self.lockstep is None else 4)
        return max(1, work // (max(block_size, 32) * (self.work + 20)))


class CompiledBlock(Block):
    kernel: Compiled
    scratch_names: ClassVar[tuple[str, ...]]
    """The arguments that are memory for one thread to work in."""

    @property
    @abstractmethod
    def carried(self) -> dict[str, Any]:
        """The arguments with what a particle carries from step to step, beside its state."""

    @abstractmethod
    def code(self, draws: bool) -> MachineCode: ...

    @abstractmethod
    def arguments(self, window: Window) -> dict[str, Any]:
        """All but the feeds, for a window with no increments and no record."""

    def common_arguments(self, window: Window, lanes: int) -> dict[str, Any]:
        return self.carried | {
            "state": self.state,
            "particle_stride": self.state.strides[0] // 8,
            "coordinate_stride": self.state.strides[1] // 8,
            "particles": len(self.state),
            "constants": self.kernel.values,
            "legs": len(window.steps),
            "leg_steps": window.steps,
            "leg_dt": window.dt,
            "records": None,
            "report": np.zeros(4, dtype=np.int64),
            "rejected": np.empty((2, self.state.shape[1], lanes)),
        }

    def run(self, window: Window, width: int, **more: Any) -> None:
        """Call the code once. It may read the feeds of `width` particles."""
        feeds, supplier = self.kernel.feeds, self.kernel.supplier
        given = self.arguments(window) | more
        given |= {"shared": None, "own": None, "own_stride": width}
        if feeds.shared.outputs and window.steps.any():
            given["shared"] = supplier.table(feeds.shared, window.times(supplier.lag))
        if feeds.own.outputs:
            given["own"] = supplier.columns(feeds.own, self.span, width)
        self.code(given.get("increments") is None)(**given)
        self.raise_if_fatal(given["report"], given["rejected"], window.first_step)
        self.boundary_events += int(given["report"][0])

    @staticmethod
    def raise_if_fatal(report: Any, rejected: Array, first_step: int, first: int = 0) -> None:
        _, step, pack, lanes = report.tolist()
        if lanes:
            lane = (lanes & -lanes).bit_length() - 1
            raise FatalStep(first_step + step, first + pack + lane, *rejected[..., lane])

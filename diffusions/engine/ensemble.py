"""Particles that a host code advances in its own time loop, on its own array."""

from collections import Counter
from itertools import pairwise, starmap

import attrs
import numpy as np

from diffusions.arguments import Array, RandomSource, as_count, as_positive, as_seed
from diffusions.engine.execution.driver import Driver, spans_of, thread_count
from diffusions.engine.execution.outputs import Outputs
from diffusions.engine.kernels.base import Block, Memory, restore_blocks, save_blocks
from diffusions.engine.kernels.choice import kernel_for
from diffusions.engine.planning.advice import absorption_advice, slowing_advice
from diffusions.engine.planning.grid import TimeGrid
from diffusions.engine.planning.method import Method
from diffusions.engine.planning.plan import Plan
from diffusions.engine.planning.recording import Recording
from diffusions.engine.planning.start import Start
from diffusions.errors import InputError, SimulationError, brief, warn
from diffusions.integrators.base import Integrator
from diffusions.limits import Need, require_room
from diffusions.model.diffusion import Diffusion
from diffusions.model.moments import Moments
from diffusions.model.points import points_inside
from diffusions.results.statistics import Summary
from diffusions.theory.account import Account

# With fewer particles than this to a thread, waking it costs more than it gains.
_WORTH_A_THREAD = 20_000


class Ensemble:
    """Advances `y`, a float64 array (particles, K) of any layout, in place.

    Between calls the host may change `y`, the process, and any number that its hooks read. Many
    short advances give the same bits as one long one, and as `simulate` with the same seed. The
    other arguments are those of `simulate`. Unlike it, an ensemble does not warn of stiffness.
    """

    def __init__(
        self,
        process: Diffusion,
        y: Array,
        *,
        integrator: str | Integrator = "euler-maruyama",
        boundary: str = "clip",
        rng: RandomSource = None,
        threads: int | None = None,
        backend: str = "auto",
    ) -> None:
        account = Account.of(process)
        is_usable = isinstance(y, np.ndarray) and y.dtype == np.float64 and y.flags.behaved
        if not (is_usable and y.shape[1:] == (account.dim,) and y.size):
            raise InputError(
                f"y must be a writeable float64 array of shape (particles, {account.dim}), since "
                f"it is advanced in place, but it is {type(y).__name__} of shape {np.shape(y)} and "
                f"type {np.asarray(y).dtype}."
            )
        streams = f"the random streams and copies of {len(y):,} particles"
        require_room(Need(len(y) * (2 * account.dim + 5), streams, "Use fewer particles."))
        points_inside(account.domain, "y", y)
        self._y, self._broken = y, False
        # Some of the starting states, until a warning has been given about them.
        self._start: Array | None = y[:: 1 + len(y) // 256].copy()
        self.seed, self.time, self.steps, self.boundary_events = as_seed(rng), 0.0, 0, 0
        self.counts: Counter[str] = Counter()
        self.slowed, self._warned_of_slowing = 0.0, False
        plan = Plan.open_ended(Method.of(account, integrator, backend), len(y), boundary, backend)
        plan = attrs.evolve(plan, start=Start(account.domain, y), recording=Recording(final=False))
        self._plan, self._kernel = plan, kernel_for(plan)
        spans = list(spans_of(plan, self._kernel))
        if not (plan.in_one_block or plan.method.is_sampler):
            # A scheme's paths do not depend on the blocks, and few blocks make an advance cheap.
            shares = thread_count(threads, range(max(1, len(y) // _WORTH_A_THREAD)))
            edges = np.linspace(0, len(y), shares + 1).astype(int).tolist()
            spans = list(starmap(range, pairwise(edges)))
        self._memory: Memory = {}
        self._threads = thread_count(threads, spans)
        self._blocks = self._blocks_on_y(spans)

    @property
    def y(self) -> Array:
        """The host's own array."""
        return self._y

    @property
    def backend(self) -> str:
        return self._kernel.name

    @property
    def process(self) -> Diffusion:
        """Set it to one with the same domain and noises. New numbers need no new compile."""
        return self._plan.account.process

    @process.setter
    def process(self, process: Diffusion) -> None:
        self._follow(Account.of(process), quietly=False)

    def advance(self, dt: float, steps: int = 1) -> None:
        """Take `steps` steps of `dt`."""
        dt, steps = as_positive("dt", dt), as_count("steps", steps, least=0)
        if self._broken:
            raise SimulationError("An earlier advance stopped halfway. Make a new Ensemble from y.")
        # Only a new trace can tell whether a number that the hooks read has changed.
        then = self._plan.method
        now = attrs.evolve(then, account=Account(self.process))
        if not then.is_traced or now.identity != then.identity:
            self._follow(now.account, quietly=self.backend == "numpy")
        self._admit()
        if not steps:
            return
        grid = TimeGrid.going_on(self.steps, self.time, steps, dt)
        plan, self._broken = attrs.evolve(self._plan, grid=grid), True
        tally = self._driver(plan).advance_all(self._blocks, self.steps, grid.steps)
        self.steps, self.time, self._broken = grid.steps, self.time + steps * dt, False
        self.boundary_events += tally.boundary_events
        self.counts.update(tally.counts)
        self.slowed = min(tally.time_slowed / (len(self._y) * self.time), 1.0)
        if not self._warned_of_slowing and (advice := slowing_advice(self.slowed, dt)):
            self._warned_of_slowing = True
            warn(advice)
        if self._start is not None and tally.boundary_events and self._kernel.boundary.absorbing:
            advice = absorption_advice(plan, self._start, self.boundary_events)
            self._start = None if advice else self._start
            warn(advice)

    def moments(self) -> Moments:
        """The present mean and covariance."""
        summary = Summary.of(np.ascontiguousarray(self._y.T)[None])
        return Moments(summary.mean[0], summary.into_covariance()[0])

    def _follow(self, account: Account, quietly: bool) -> None:
        old, before = self._plan.account, self._kernel
        if (account.domain, account.noise_dim) != (old.domain, old.noise_dim):
            raise InputError(
                f"process = {brief(account.process)}: it must keep the domain {old.domain} and the "
                f"{old.noise_dim} noises."
            )
        method = Method.of(account, self._plan.method.integrator, self._plan.backend)
        plan = attrs.evolve(self._plan, method=method)
        kernel = kernel_for(plan, quietly=quietly)
        self._admit()
        self._plan, self._kernel = plan, kernel
        spans = [range(len(self._y))] if plan.in_one_block else list(self._blocks)
        if kernel.layout != before.layout or spans != list(self._blocks):
            # A kernel that comes back must go on with its random streams, and not repeat them.
            self._memory |= save_blocks(self._blocks.values())
            del self._memory["time_off"]  # It is for other faces, and is not reported.
            self._blocks = self._blocks_on_y(spans)
            restore_blocks(self._blocks.values(), self._memory)
        for block in self._blocks.values():
            block.kernel = kernel

    def _driver(self, plan: Plan) -> Driver:
        outputs = Outputs.allocate(range(len(self._y)), self._kernel.boundary, plan.recording)
        return Driver(plan, self._kernel, outputs, self._threads)

    def _blocks_on_y(self, spans: list[range]) -> dict[range, Block]:
        blocks = self._driver(self._plan).blocks(spans, self.seed)
        for span, block in blocks.items():
            rows = self._y[span.start : span.stop]
            rows[...], block.state = block.state, rows
        return blocks

    def _admit(self) -> None:
        """The host may have moved particles. The usual case, that all are inside, must be cheap."""
        y, boundary = self._y, self._kernel.boundary
        if not boundary.contains_all(y):
            y[...] = boundary.settle(points_inside(boundary.domain, "y", y))

"""Particles that a host code advances in its own time loop, on its own array."""

from collections import Counter
from itertools import pairwise, starmap

import attrs
import numpy as np

from diffusions.arguments import Array, RandomSource, as_count, as_number, as_positive, as_seed
from diffusions.engine.choosing.costs import step_seconds
from diffusions.engine.execution.driver import Driver, spans_of, thread_count, threads_for
from diffusions.engine.execution.outputs import Outputs
from diffusions.engine.kernels.base import Block, Kernel, Memory, restore_blocks, save_blocks
from diffusions.engine.kernels.choice import kernel_for
from diffusions.engine.kernels.renewal import Renewal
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
from diffusions.model.epochs import Epochs
from diffusions.model.moments import Moments
from diffusions.model.points import points_inside
from diffusions.results.statistics import Summary
from diffusions.theory.account import Account

# With fewer particles than this to a thread, waking it costs more than it gains.
_WORTH_A_THREAD = 20_000
# Likewise for an advance that takes less time than this.
_BRIEF_SECONDS = 0.002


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
        t_start: float = 0,
        integrator: str | Integrator = "euler-maruyama",
        boundary: str = "clip",
        rng: RandomSource = None,
        threads: int | None = None,
        backend: str = "auto",
    ) -> None:
        account = Account(process)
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
        self.seed, self.steps, self.boundary_events = as_seed(rng), 0, 0
        self.time = as_number("t_start", t_start)
        # The steps have had one length since a time and a number of steps.
        self._dt, self._origin, self._anchor, self._elapsed = 0.0, self.time, 0, 0.0
        self.counts: Counter[str] = Counter()
        self.slowed, self._warned_of_slowing = 0.0, False
        self._process, self._most_threads = process, threads
        method = Method.of(self._account_of(_at(process, self.time)), integrator, backend)
        plan = Plan.open_ended(method, len(y), boundary, backend)
        plan = attrs.evolve(plan, start=Start(account.domain, y), recording=Recording(final=False))
        self._plan, self._kernel, self._renewal = _with_kernel(plan, quietly=False)
        spans = list(spans_of(plan, self._kernel))
        if not (plan.in_one_block or plan.method.is_sampler):
            # A scheme's paths do not depend on the blocks, and few blocks make an advance cheap.
            shares = thread_count(threads, range(max(1, len(y) // _WORTH_A_THREAD)))
            edges = np.linspace(0, len(y), shares + 1).astype(int).tolist()
            spans = list(starmap(range, pairwise(edges)))
        self._memory: Memory = {}
        self._set_blocks(spans)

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
        return self._process

    @process.setter
    def process(self, process: Diffusion) -> None:
        # Each advance traces the hooks anyway. Doing so here too only brings errors forward.
        if self._renewal is None or not self._renewal.is_alike(_at(process, self.time)):
            self._follow(_at(process, self.time), quietly=False)
        self._process = process

    def advance(self, dt: float, steps: int = 1) -> None:
        """Take `steps` steps of `dt`. One is cut short to land on a change of `Epochs`, and the
        last then lands on the time that is due.
        """
        dt, steps = as_positive("dt", dt), as_count("steps", steps, least=0)
        if self._broken:
            raise SimulationError("An earlier advance stopped halfway. Make a new Ensemble from y.")
        begin = as_number("time", self.time)
        end, changes = (
            begin + steps * dt,
            self._process.times if isinstance(self._process, Epochs) else (),
        )
        if not any(begin < t < end for t in changes):
            self._take(steps, dt)
            return
        grid = TimeGrid.build(end, dt, [], begin, changes)
        for count, size in zip(
            np.diff(grid.ends, prepend=0).tolist(), grid.dt.tolist(), strict=True
        ):
            self._take(count, size)

    def _take(self, steps: int, dt: float) -> None:
        # Only a new trace can tell whether a number that the hooks read has changed.
        process = _at(self._process, self.time + dt / 2 * bool(steps))
        self._follow(process, quietly=self.backend == "numpy")
        self._admit()
        if not steps:
            return
        if (dt, self.time) != (self._dt, self._time_after(self.steps)):
            self._dt, self._origin, self._anchor = dt, self.time, self.steps
        grid = TimeGrid.going_on(self.steps, steps, dt, self._origin, self._anchor)
        plan, self._broken = attrs.evolve(self._plan, grid=grid), True
        tally = self._driver(plan).advance_all(self._blocks, self.steps, grid.steps)
        self.steps, self.time, self._broken = grid.steps, self._time_after(grid.steps), False
        self._elapsed += steps * dt
        self.boundary_events += tally.boundary_events
        self.counts.update(tally.counts)
        self.slowed = min(tally.time_slowed / (len(self._y) * self._elapsed), 1.0)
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

    def _time_after(self, steps: int) -> float:
        return self._origin + (steps - self._anchor) * self._dt

    def _account_of(self, process: Diffusion) -> Account:
        account = Account.unchecked(process, span=(self.time, self.time))
        if account.own_rows not in (None, len(self._y)):
            raise InputError(
                f"{account.name} holds arrays with {account.own_rows:,} rows, but y has "
                f"{len(self._y):,}: it needs one for each particle."
            )
        if account.has_averages and self._y.shape[1] == account.dim:
            account = attrs.evolve(account, crowd=Start.read(account, self._y).crowd())
        account.require_shapes()
        return account

    def _follow(self, process: Diffusion, quietly: bool) -> None:
        then, before = self._plan.method, self._kernel
        if self._renewal is not None:
            if (renewed := self._renewal.account_for(process, self.time)) is not None:
                self._use(before.serving(renewed))
                return
        elif then.is_traced and then.identity is not None:
            now = Account.unchecked(process, span=(self.time, self.time))
            if (
                process is then.account.process
                and attrs.evolve(then, account=now).identity == then.identity
            ):
                return
        account, old = self._account_of(process), then.account
        if (account.domain, account.noise_dim) != (old.domain, old.noise_dim):
            raise InputError(
                f"process = {brief(process)}: it must keep the domain {old.domain} and the "
                f"{old.noise_dim} noises."
            )
        method = Method.of(account, then.integrator, self._plan.backend)
        plan, kernel, renewal = _with_kernel(attrs.evolve(self._plan, method=method), quietly)
        self._admit()
        self._plan, self._kernel, self._renewal = plan, kernel, renewal
        spans = [range(len(self._y))] if plan.in_one_block else list(self._blocks)
        if kernel.layout != before.layout or spans != list(self._blocks):
            # A kernel that comes back must go on with its random streams, and not repeat them.
            self._memory |= save_blocks(self._blocks.values())
            del self._memory["time_off"]  # It is for other faces, and is not reported.
            self._set_blocks(spans)
            restore_blocks(self._blocks.values(), self._memory)
        self._use(kernel)

    def _use(self, kernel: Kernel) -> None:
        self._kernel = kernel
        for block in self._blocks.values():
            block.kernel = kernel

    def _driver(self, plan: Plan) -> Driver:
        outputs = Outputs.allocate(range(len(self._y)), self._kernel.boundary, plan.recording)
        steps = plan.grid.steps - self.steps
        is_brief = steps * len(self._y) * step_seconds(plan.method, self.backend) < _BRIEF_SECONDS
        return Driver(plan, self._kernel, outputs, 1 if is_brief else self._threads)

    def _set_blocks(self, spans: list[range]) -> None:
        if self._plan.in_one_block:
            self._threads = threads_for(self._most_threads, self._plan, self._kernel)
        else:
            self._threads = thread_count(self._most_threads, spans)
        self._blocks: dict[range, Block] = self._driver(self._plan).blocks(spans, self.seed)
        for span, block in self._blocks.items():
            rows = self._y[span.start : span.stop]
            rows[...], block.state = block.state, rows

    def _admit(self) -> None:
        """The host may have moved particles. The usual case, that all are inside, must be cheap."""
        y, boundary = self._y, self._kernel.boundary
        if not boundary.contains_all(y):
            y[...] = boundary.settle(points_inside(boundary.domain, "y", y))


def _at(process: Diffusion, t: float) -> Diffusion:
    return process.at(t) if isinstance(process, Epochs) else process


def _with_kernel(plan: Plan, quietly: bool) -> tuple[Plan, Kernel, Renewal | None]:
    """Where it can be, the kernel is one that takes new numbers."""
    if plan.backend != "numpy" and (renewal := Renewal.of(plan.method)) is not None:
        opened = attrs.evolve(plan, method=renewal.method)
        kernel = kernel_for(opened, quietly=quietly)
        return opened, kernel, renewal if kernel.name == "compiled" else None
    return plan, kernel_for(plan, quietly=quietly), None

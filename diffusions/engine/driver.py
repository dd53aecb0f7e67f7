"""Sharing blocks of particles among threads, and gathering what they record."""

import threading
from collections import Counter, deque
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import closing
from functools import reduce
from itertools import islice

import attrs
import numpy as np

from diffusions.arguments import Array
from diffusions.engine.backend import Backend, FatalStep
from diffusions.engine.grid import TimeGrid
from diffusions.engine.statistics import Summary
from diffusions.errors import SimulationError, brief

# Numbers that a block records between two summaries: few enough to stay in cache.
_RECORD_BUFFER = 2**16
_POLL_SECONDS = 0.1


@attrs.frozen(eq=False)
class Tally:
    summary: Summary
    boundary_events: int
    counts: Counter[str]

    def merged(self, other: "Tally") -> "Tally":
        counts = self.counts.copy()
        counts.update(other.counts)
        events = self.boundary_events + other.boundary_events
        return Tally(self.summary.merged(other.summary), events, counts)


class _Stopped(Exception):
    """The run was given up elsewhere."""


@attrs.define(eq=False)
class Driver:
    """Each block goes from the start to t_end by itself, and fills its rows of the results."""

    backend: Backend
    grid: TimeGrid
    start: Callable[[range], Array]
    seed: int
    increments: Array | None
    final: Array
    absorbed_at: Array
    """When each particle reached each absorbing face."""
    paths: Mapping[int, Array]
    """Where to put the states of a record, for those that are kept."""
    _stop: threading.Event = attrs.field(init=False, factory=threading.Event)
    _lock: threading.Lock = attrs.field(init=False, factory=threading.Lock)
    _particle_steps: int = attrs.field(init=False, default=0)

    def run(self, threads: int, show: Callable[[float], None]) -> Tally:
        with closing(self._tallies(threads, show)) as tallies:
            total = reduce(Tally.merged, tallies)
        show(1)
        return total

    def _tallies(self, threads: int, show: Callable[[float], None]) -> Generator[Tally, None, None]:
        """In the order of the blocks, whichever thread is first, and only a few at a time."""
        particles = len(self.final)
        spans = self.backend.spans(particles)
        pending: deque[Future[Tally]] = deque()
        with ThreadPoolExecutor(threads, thread_name_prefix="diffusions") as pool:
            try:
                while True:
                    more = islice(spans, 4 * threads - len(pending))
                    pending.extend(pool.submit(self._run_block, span) for span in more)
                    if not pending:
                        return
                    if wait([pending[0]], _POLL_SECONDS).done:
                        yield pending.popleft().result()
                    show(min(self._particle_steps / (particles * self.grid.steps), 0.99))
            finally:
                self._stop.set()
                pool.shutdown(cancel_futures=True)

    def _run_block(self, span: range) -> Tally:
        rows, K = slice(span.start, span.stop), self.final.shape[1]
        block = self.backend.block(self.start, span, self.seed)
        most_steps = self.backend.steps_per_call(len(span))
        if self.increments is not None:
            most_steps = min(most_steps, 1 + _RECORD_BUFFER // self.increments[0, rows].size)
        summaries: list[Summary] = []
        recorded = 0
        for window in self.grid.windows(most_steps, 1 + _RECORD_BUFFER // (K * len(span))):
            if self._stop.is_set():
                raise _Stopped
            steps = int(window.steps.sum())
            taken = slice(window.first_step, window.first_step + steps)
            try:
                records = block.advance(
                    window, None if self.increments is None else self.increments[taken, rows]
                )
            except FatalStep as fatal:
                raise self._explain(fatal, span) from None
            if len(records) or not summaries:
                summaries.append(Summary.of(records))
            for number, record in enumerate(records if self.paths else (), start=recorded):
                if number in self.paths:
                    self.paths[number][rows] = record.T
            recorded += len(records)
            with self._lock:
                self._particle_steps += steps * len(span)
        self.final[rows] = state = block.state
        if self.absorbed_at.size:
            off = self.backend.boundary.is_off_absorbing(state)
            self.absorbed_at[rows] = np.where(off, np.inf, block.time_off)
        return Tally(Summary.joined(summaries), block.boundary_events, block.counts)

    def _explain(self, fatal: FatalStep, span: range) -> SimulationError:
        what = (
            f"At t = {self.grid.time_after(fatal.step):.6g}, a step took particle "
            f"{span[fatal.particle]} from {brief(fatal.before)} to {brief(fatal.after)}"
        )
        if np.isfinite(fatal.after).all():
            return SimulationError(
                f"{what}, outside the domain, and boundary = 'raise'. Use a smaller dt, or the "
                "rule 'clip' or 'reflect'."
            )
        return SimulationError(
            f"{what}, which is not finite. The drift and the noise must be finite at every point "
            "of the domain, faces included: no NaN and no infinity."
        )

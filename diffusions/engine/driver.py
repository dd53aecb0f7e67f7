"""Sharing blocks of particles among threads, and gathering what they record."""

import threading
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import closing, nullcontext
from functools import reduce
from itertools import islice
from typing import Self, TypeVar

import attrs

from diffusions.arguments import Array
from diffusions.engine.backend import Backend, Block, FatalStep, Reader
from diffusions.engine.blas import single_threaded_blas
from diffusions.engine.grid import TimeGrid
from diffusions.engine.outputs import Outputs
from diffusions.engine.statistics import Extras, Summary

Item = TypeVar("Item")

# Numbers that a block records between two summaries: few enough to stay in cache.
_RECORD_BUFFER = 2**16
_POLL_SECONDS = 0.1
IN_FLIGHT = 2
"""How many blocks a thread may have under way, or waiting to be merged."""


@attrs.frozen(eq=False)
class Tally:
    summary: Summary
    boundary_events: int
    counts: Counter[str]

    def merged(self, other: Self) -> Self:
        counts = self.counts.copy()
        counts.update(other.counts)
        events = self.boundary_events + other.boundary_events
        return type(self)(self.summary.merged(other.summary), events, counts)


class _Stopped(Exception):
    """The run was given up elsewhere."""


@attrs.define(eq=False)
class Driver:
    """Advances blocks over the grid, and fills their rows of the outputs."""

    backend: Backend
    grid: TimeGrid
    outputs: Outputs
    extras: Extras
    threads: int
    show: Callable[[int], None]
    """Is told, on the calling thread, how many particle steps have been taken."""
    increments: Array | None = None
    """(steps, the particles of the outputs, M)."""
    _caller: int = attrs.field(init=False, factory=threading.get_ident)
    _stop: threading.Event = attrs.field(init=False, factory=threading.Event)
    _lock: threading.Lock = attrs.field(init=False, factory=threading.Lock)
    particle_steps: int = attrs.field(init=False, default=0)

    def run(self, spans: Iterable[range], start: Reader, seed: int) -> Tally:
        """Each block is made when its turn comes, and dropped at t_end."""
        return self.gather(
            lambda span: self.advance(self.backend.block(start, span, seed), span), spans
        )

    def gather(self, work: Callable[[Item], Tally], items: Iterable[Item]) -> Tally:
        if not self.backend.threaded:
            return reduce(Tally.merged, map(work, items))
        with nullcontext() if self.backend.summarizes else single_threaded_blas():
            if self.threads == 1:
                return reduce(Tally.merged, map(work, items))
            with closing(self._in_order(work, iter(items))) as tallies:
                return reduce(Tally.merged, tallies)

    def advance(self, block: Block, span: range, begin: int = 0, end: int | None = None) -> Tally:
        summary = Summary.joined(self._summaries(block, span, begin, end), len(self.grid.times))
        self.outputs.finish(span, block)
        return Tally(summary, *block.take_counts())

    def _summaries(
        self, block: Block, span: range, begin: int, end: int | None
    ) -> Iterator[Summary]:
        rows, K = self.outputs.rows(span), self.backend.boundary.domain.dim
        most_steps = self.backend.steps_per_call(len(span))
        if self.increments is not None:
            most_steps = min(most_steps, 1 + _RECORD_BUFFER // self.increments[0, rows].size)
        keep_states = bool(self.extras or self.outputs.kept)
        in_a_record = K * len(span) if keep_states or not self.backend.summarizes else K * K
        recorded = int(self.grid.recorded[: self.grid.legs_within(begin)].sum())
        for window in self.grid.windows(most_steps, 1 + _RECORD_BUFFER // in_a_record, begin, end):
            if self._stop.is_set():
                raise _Stopped
            steps = int(window.steps.sum())
            taken = slice(window.first_step, window.first_step + steps)
            dW = None if self.increments is None else self.increments[taken, rows]
            try:
                summary, states = block.advance(window, dW, keep_states)
            except FatalStep as fatal:
                raise fatal.explained(self.grid.time_after(fatal.step), span) from None
            if states is not None and keep_states:
                summary = self.extras.added(summary, states)
                self.outputs.keep(span, recorded, states)
            yield summary
            recorded += len(summary.mean)
            with self._lock:
                self.particle_steps += steps * len(span)
            if threading.get_ident() == self._caller:
                self.show(self.particle_steps)

    def _in_order(
        self, work: Callable[[Item], Tally], items: Iterable[Item]
    ) -> Generator[Tally, None, None]:
        """Whichever thread is first, and only a few at a time."""
        pending: deque[Future[Tally]] = deque()
        with ThreadPoolExecutor(self.threads, thread_name_prefix="diffusions") as pool:
            try:
                while True:
                    more = islice(items, IN_FLIGHT * self.threads - len(pending))
                    pending.extend(pool.submit(work, item) for item in more)
                    if not pending:
                        return
                    if wait([pending[0]], _POLL_SECONDS).done:
                        yield pending.popleft().result()
                    self.show(self.particle_steps)
            except BaseException:
                self._stop.set()
                pool.shutdown(cancel_futures=True)
                raise

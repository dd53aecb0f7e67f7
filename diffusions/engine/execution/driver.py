"""Sharing blocks of particles among threads, and gathering what they record."""

import threading
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import closing, nullcontext
from functools import reduce
from itertools import islice
from typing import NoReturn, Self

import attrs

from diffusions.arguments import as_count
from diffusions.engine.execution.blas import single_threaded_blas
from diffusions.engine.execution.outputs import Outputs
from diffusions.engine.kernels.base import Block, FatalStep, Kernel
from diffusions.engine.planning.plan import Plan
from diffusions.errors import InputError
from diffusions.model.averages import averaging
from diffusions.results.statistics import Summary
from diffusions.results.versions import Versions, in_use, joined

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
    versions: Versions
    time_slowed: float
    """Summed over the particles, from the start of the run."""

    def merged(self, other: Self) -> Self:
        """Of other particles over the same times."""
        return self._with(
            self.summary.merged(other.summary), [self, other], self.time_slowed + other.time_slowed
        )

    @classmethod
    def in_turn(cls, stretches: list[Self]) -> Self:
        """Of the same particles over consecutive times."""
        parts = [stretch.summary for stretch in stretches]
        summary = Summary.joined(parts, sum(len(part.mean) for part in parts))
        return cls._with(summary, stretches, stretches[-1].time_slowed)

    @classmethod
    def _with(cls, summary: Summary, parts: list[Self], time_slowed: float) -> Self:
        counts: Counter[str] = Counter()
        for part in parts:
            counts.update(part.counts)
        events = sum(part.boundary_events for part in parts)
        return cls(summary, events, counts, joined(*(part.versions for part in parts)), time_slowed)


def spans_of(plan: Plan, kernel: Kernel) -> Iterable[range]:
    """The indices of the particles in each block."""
    return [range(plan.particles)] if plan.in_one_block else kernel.spans(plan)


def thread_count(threads: int | None, blocks: Iterable[object]) -> int:
    """By default the cores that this process may use, but no more than there are blocks."""
    if threads is not None:
        return len(list(islice(blocks, as_count("threads", threads))))
    from joblib import cpu_count  # It knows of a container's quota.

    return thread_count(cpu_count(), blocks)


def threads_for(threads: int | None, plan: Plan, kernel: Kernel) -> int:
    """A compiled block that holds all the particles shares its own work among them."""
    is_shared = plan.account.has_averages and kernel.name != "numpy"
    return thread_count(
        threads, range(1 + plan.particles // 1024) if is_shared else spans_of(plan, kernel)
    )


def _no_average(x: object) -> NoReturn:
    raise InputError(
        "A hook called average in the run, but not when it was first tried, so the particles are "
        "in separate blocks. Call it at every state and time, even where it is not used."
    )


class _Stopped(Exception):
    """The run was given up elsewhere."""


@attrs.define(eq=False)
class Driver:
    """Advances blocks over the grid, and fills their rows of the outputs."""

    plan: Plan
    kernel: Kernel
    outputs: Outputs
    threads: int = 1
    show: Callable[[int], None] = lambda _: None
    """Is told, on the calling thread, how many particle steps have been taken."""
    _caller: int = attrs.field(init=False, factory=threading.get_ident)
    _stop: threading.Event = attrs.field(init=False, factory=threading.Event)
    _lock: threading.Lock = attrs.field(init=False, factory=threading.Lock)
    particle_steps: int = attrs.field(init=False, default=0)

    def run(self, spans: Iterable[range], seed: int) -> Tally:
        """Each block is made when its turn comes, and dropped at t_end."""
        start, end = self.plan.start.reader(seed), self.plan.grid.steps
        return self._gather(
            lambda span: self._advance(self.kernel.block(start, span, seed), span, 0, end), spans
        )

    def blocks(self, spans: Iterable[range], seed: int) -> dict[range, Block]:
        start = self.plan.start.reader(seed)
        return {span: self.kernel.block(start, span, seed) for span in spans}

    def advance_all(self, blocks: dict[range, Block], begin: int, end: int) -> Tally:
        """From one number of steps to another."""
        return self._gather(lambda span: self._advance(blocks[span], span, begin, end), blocks)

    def _gather(self, work: Callable[[range], Tally], spans: Iterable[range]) -> Tally:
        if not self.kernel.threaded:
            return reduce(Tally.merged, map(work, spans))
        with nullcontext() if self.kernel.summarizes else single_threaded_blas():
            if self.threads == 1 or self.plan.in_one_block:
                return reduce(Tally.merged, map(work, spans))
            with closing(self._in_order(work, iter(spans))) as tallies:
                return reduce(Tally.merged, tallies)

    def _advance(self, block: Block, span: range, begin: int, end: int) -> Tally:
        block.threads = self.threads
        with nullcontext() if len(span) == self.plan.particles else averaging(_no_average):
            summaries = self._summaries(block, span, begin, end)
            summary = Summary.joined(summaries, len(self.plan.grid.times))
        self.outputs.finish(span, block)
        return Tally(summary, *block.take_counts(), in_use(), block.time_slowed)

    def _summaries(self, block: Block, span: range, begin: int, end: int) -> Iterator[Summary]:
        grid, increments, recording = self.plan.grid, self.plan.increments, self.plan.recording
        rows, K = self.outputs.rows(span), self.kernel.boundary.domain.dim
        most_steps = self.kernel.steps_per_call(len(span))
        if increments is not None:
            most_steps = min(most_steps, 1 + _RECORD_BUFFER // increments[0, rows].size)
        keep_states = recording.needs_states
        in_a_record = K * len(span) if keep_states or not self.kernel.summarizes else K * K
        recorded = int(grid.recorded[: grid.legs_within(begin)].sum())
        for window in grid.windows(most_steps, 1 + _RECORD_BUFFER // in_a_record, begin, end):
            if self._stop.is_set():
                raise _Stopped
            steps = int(window.steps.sum())
            dW = self.plan.increments_of(window.first_step, steps, rows)
            try:
                summary, states = block.advance(window, dW, keep_states)
            except FatalStep as fatal:
                raise fatal.explained(grid.time_after(fatal.step), span) from None
            if states is not None and keep_states:
                summary = summary.with_extras(states, recording.higher_moments, recording.edges)
                self.outputs.keep(span, recorded, states)
            yield summary
            recorded += len(summary.mean)
            with self._lock:
                self.particle_steps += steps * len(span)
            if threading.get_ident() == self._caller:
                self.show(self.particle_steps)

    def _in_order(
        self, work: Callable[[range], Tally], spans: Iterable[range]
    ) -> Generator[Tally, None, None]:
        """Whichever thread is first, and only a few at a time."""
        pending: deque[Future[Tally]] = deque()
        with ThreadPoolExecutor(self.threads, thread_name_prefix="diffusions") as pool:
            try:
                while True:
                    more = islice(spans, IN_FLIGHT * self.threads - len(pending))
                    pending.extend(pool.submit(work, span) for span in more)
                    if not pending:
                        return
                    if wait([pending[0]], _POLL_SECONDS).done:
                        yield pending.popleft().result()
                    self.show(self.particle_steps)
            except BaseException:
                self._stop.set()
                pool.shutdown(cancel_futures=True)
                raise

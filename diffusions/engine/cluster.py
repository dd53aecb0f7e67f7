"""Running blocks of particles on a Dask cluster.

A task is a pure function of its arguments, so Dask can repeat one whose worker dies. Each worker
compiles for its own processor, and sends back statistics that it has already merged.
"""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from itertools import islice
from typing import Any
from uuid import uuid4

import attrs

from diffusions.arguments import Array
from diffusions.engine.backend import Backend
from diffusions.engine.choice import Recipe
from diffusions.engine.driver import Driver, Tally
from diffusions.engine.grid import TimeGrid
from diffusions.engine.outputs import Outputs
from diffusions.engine.start import Start
from diffusions.engine.statistics import Extras
from diffusions.errors import InputError, brief, import_extra

# A task's particles times steps times K: a few seconds, which dwarf the scheduler's overhead.
# Beyond 100 threads it grows with them, so that the scheduler gets no more tasks in a second.
_WORK_OF_A_TASK = 2e9
_MOST_PARTICLES_IN_A_TASK = 4_000_000
_TASKS_TO_A_THREAD = 4
_CONNECTING_SECONDS = 10


@attrs.frozen(eq=False)
class Task:
    recipe: Recipe
    grid: TimeGrid
    extras: Extras
    seed: int
    particles: int
    keep_final: bool
    kept: list[int] | None
    spans: list[range]
    start: Start
    increments: Array | None

    def __call__(self) -> tuple[Tally, Outputs]:
        backend = self.recipe.build(self.particles)
        span = range(self.spans[0].start, self.spans[-1].stop)
        outputs = Outputs.allocate(span, backend.boundary, self.keep_final, self.kept)
        driver = Driver(
            backend, self.grid, outputs, self.extras, 1, lambda _: None, self.increments
        )
        return driver.run(self.spans, self.start.reader(self.seed), self.seed), outputs

    def split(self, backend: Backend, threads: int) -> Iterator["Task"]:
        by_work = (
            _WORK_OF_A_TASK * max(1, threads / 100) / (self.grid.steps * self.start.domain.dim)
        )
        size = min(
            by_work, _MOST_PARTICLES_IN_A_TASK, self.particles / (_TASKS_TO_A_THREAD * threads)
        )
        spans: list[range] = []
        for span in backend.spans(self.particles):
            spans.append(span)
            if span.stop - spans[0].start >= size or span.stop == self.particles:
                rows = slice(spans[0].start, span.stop)
                dW = None if self.increments is None else self.increments[:, rows]
                yield attrs.evolve(self, spans=spans, start=self.start.only(rows), increments=dW)
                spans = []


def connect(address: str) -> Any:
    """A client, which closes at the end of a `with`."""
    distributed = import_extra("distributed", "cluster")
    try:
        return distributed.Client(address, timeout=_CONNECTING_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {brief(address)}: {error}") from error


def cluster_threads(client: Any) -> int:
    if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
        raise InputError(f"client = {brief(client)}: it must be a dask.distributed.Client.")
    return max(1, sum(client.nthreads().values()))


def results_in_order(client: Any, tasks: Iterable[Callable[[], Any]]) -> Generator[Any, None, None]:
    """Only a few tasks for each thread are under way. Closing this cancels them."""
    pending: deque[Any] = deque()
    waiting, most = iter(tasks), _TASKS_TO_A_THREAD * cluster_threads(client)
    try:
        while True:
            more = islice(waiting, most - len(pending))
            pending.extend(client.submit(task, key=f"diffusions-{uuid4().hex}") for task in more)
            if not pending:
                return
            yield pending[0].result()
            pending.popleft()
    finally:
        if pending:
            client.cancel(list(pending))

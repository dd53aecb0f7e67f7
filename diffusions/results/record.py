"""The contents of a run, which the stored formats write and read."""

from collections.abc import Mapping
from typing import Any

import attrs

from diffusions.arguments import Array
from diffusions.errors import InputError
from diffusions.model.laws import Law
from diffusions.results.statistics import Axes, Histogram
from diffusions.results.versions import NOT_RECORDED, Versions


@attrs.frozen(eq=False, kw_only=True)
class Setup:
    """The arguments of `simulate`, with the process and the integrator by name."""

    kind: str
    parameters: Mapping[str, Any] | None
    """They suit `create`. None if the process does not have them as plain attributes."""
    integrator: str
    boundary: str
    start: Array | str | Law
    t_start: float = 0.0
    t_end: float
    dt: float | None
    save_at: Array | None
    increments: Array | None
    version: str


@attrs.frozen(eq=False, kw_only=True, repr=False)
class Record:
    """T is the number of recorded times."""

    times: Array
    """(T,)."""
    names: tuple[str, ...]
    """Of the coordinates, and after those of the last part of each simplex."""
    mean: Array
    """(T, K)."""
    covariance: Array
    """(T, K, K). It divides by particles - 1, and is 0 for one particle."""
    central_moments: Mapping[int, Array]
    """With `higher_moments=True`, the means of each coordinate's deviations to the powers 3 and 4,
    under those keys: (T, K)."""
    histograms: Mapping[Axes, Histogram]
    """Under the keys by which they were asked for."""
    final: Array | None
    """The states at t_end: (particles, K). None with `keep_final=False`, as are the fates."""
    paths: Array | None
    """(T, particles, K) with `keep_paths=True`, else None."""
    lost_at: Array | None
    """When each part was lost for good: (particles, names), infinite if it was not. In a box, when
    each coordinate stuck at its lower bound. None if no face absorbs."""
    fixed_at: Array | None
    """Likewise, when it became the only part left, or stuck at its upper bound."""
    particles: int
    steps: int
    backend: str
    """The one that ran: "compiled" or "numpy"; or "auto", if it differed among `Epochs`."""
    boundary_events: int
    """How many particle steps left the domain and were put back."""
    counts: Mapping[str, int]
    """What a sampler counted, summed over particles and steps."""
    seed: int
    """Pass it as `rng` to repeat the run."""
    setup: Setup
    """With `seed` and `backend`, all that repeats the run."""
    versions: Versions = attrs.field(factory=lambda: NOT_RECORDED)
    """Of this package and of the libraries on which the bits depend."""
    step_error: float | None = None
    """An estimate of the step's bias, on the high side, in the units of `tolerance`. None if dt was
    given."""
    slowed: float = 0.0
    """The share of the particles' time in which `bounded` slowed a move that was too fast."""


def boundary_share(run: Record) -> float:
    """The share of particle steps that left the domain."""
    return run.boundary_events / (run.particles * run.steps)


def final_states(run: Record) -> Array:
    if run.final is None:
        raise InputError("This needs the final states, but the run had keep_final=False.")
    return run.final

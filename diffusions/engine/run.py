"""The result of a simulation."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from diffusions.arguments import Array
from diffusions.engine.setup import Setup
from diffusions.engine.statistics import Axes, Histogram
from diffusions.errors import InputError
from diffusions.integrators.boundary import Boundary
from diffusions.model.domains import Box


@attrs.frozen(eq=False, kw_only=True, repr=False)
class Run:
    """What `simulate` returns. T is the number of recorded times."""

    times: Array
    """(T,)."""
    names: tuple[str, ...]
    """Of the coordinates, and on a simplex of the last part too."""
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
    """When each part was lost for good: (particles, K + 1), infinite if it was not. In a box, when
    each coordinate stuck at its lower bound. None if no face absorbs."""
    fixed_at: Array | None
    """Likewise, when it became the only part left, or stuck at its upper bound."""
    particles: int
    steps: int
    backend: str
    """The one that ran: "compiled" or "numpy"."""
    boundary_events: int
    """How many particle steps left the domain and were put back."""
    counts: Mapping[str, int]
    """What a sampler counted, summed over particles and steps."""
    seed: int
    """Pass it as `rng` to repeat the run."""

    setup: Setup
    """With `seed` and `backend`, all that repeats the run."""

    def to_xarray(self) -> Any:
        """Everything, as an `xarray.Dataset` with named dimensions."""
        from diffusions.files.netcdf import to_dataset

        return to_dataset(self)

    def save(self, path: str | PathLike[str]) -> None:
        """Everything to a .nc file, which `load` reads back, or the moments to a .csv file."""
        from diffusions.files.results import write_results

        write_results({self.setup.kind: self}, Path(path))

    def __repr__(self) -> str:
        return (
            f"Run(particles={self.particles}, steps={self.steps}, backend={self.backend!r}, "
            f"boundary_events={self.boundary_events}, seed={self.seed})"
        )


def boundary_share(run: Run) -> float:
    """The share of particle steps that left the domain."""
    return run.boundary_events / (run.particles * run.steps)


def fates(boundary: Boundary, absorbed_at: Array | None) -> tuple[Array, Array] | tuple[None, None]:
    """`lost_at` and `fixed_at`, from the times at which the absorbing faces were reached."""
    if absorbed_at is None or not boundary.absorbing:
        return None, None
    domain = boundary.domain
    times = np.full((len(absorbed_at), domain.margins(domain.center).size), np.inf)
    times[:, boundary.absorbing] = absorbed_at
    if isinstance(domain, Box):
        return times[:, : domain.dim], times[:, domain.dim :]
    last_but_one = np.partition(times, -2, axis=-1)[:, -2:-1]
    return times, np.where(np.isinf(times), last_but_one, np.inf)


def final_states(run: Run) -> Array:
    if run.final is None:
        raise InputError("This needs the final states, but the run had keep_final=False.")
    return run.final

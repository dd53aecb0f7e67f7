"""The result of a simulation."""

from collections.abc import Mapping

import attrs

from diffusions.arguments import Array


@attrs.frozen(eq=False, kw_only=True, repr=False)
class Run:
    """What `simulate` returns. T is the number of recorded times."""

    times: Array
    """(T,)."""
    mean: Array
    """(T, K)."""
    covariance: Array
    """(T, K, K). It divides by particles - 1, and is 0 for one particle."""
    final: Array
    """The states at t_end: (particles, K)."""
    paths: Array | None
    """(T, particles, K) with `keep_paths=True`, else None."""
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

    def __repr__(self) -> str:
        return (
            f"Run(particles={self.particles}, steps={self.steps}, backend={self.backend!r}, "
            f"boundary_events={self.boundary_events}, seed={self.seed})"
        )


def boundary_share(run: Run) -> float:
    """The share of particle steps that left the domain."""
    return run.boundary_events / (run.particles * run.steps)

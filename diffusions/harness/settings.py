"""How a check runs a process: as the caller says, and otherwise as the process's rates suggest."""

import attrs
import numpy as np
from numpy.typing import ArrayLike

from diffusions.arguments import as_positive
from diffusions.engine.start import Start
from diffusions.harness.subject import Subject

PARTICLES = 200_000
RELAXATION_TIMES = 8
RATE_TIMES_DT = 0.01
MOST_STEPS = 20_000


@attrs.frozen(eq=False, kw_only=True)
class Settings:
    """None stands for a value that is left open."""

    start: ArrayLike | str | None = None
    t_end: float | None = None
    dt: float | None = None
    particles: int | None = None
    boundary: str = "clip"

    def completed(self, subject: Subject) -> "Settings":
        start, t_end, dt, particles = self.start, self.t_end, self.dt, self.particles
        if start is None:
            start = _default_start(subject)
        if t_end is None:
            t_end = rounded(RELAXATION_TIMES / subject.rates.slowest)
        if dt is None:
            shortest = as_positive("t_end", t_end) / MOST_STEPS
            dt = rounded(max(RATE_TIMES_DT / subject.rates.fastest, shortest))
        if particles is None:
            particles = Start.read(subject.process, start).rows or PARTICLES
        return attrs.evolve(self, start=start, t_end=t_end, dt=dt, particles=particles)


def rounded(value: float) -> float:
    """To two digits, so that a person can type it again."""
    return float(f"{value:.2g}")


def _default_start(subject: Subject) -> ArrayLike | str:
    return "invariant" if subject.law is not None else np.mean(subject.typical_points, axis=0)

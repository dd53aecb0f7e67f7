"""How a check runs a process: as the caller says, and otherwise as the process's rates suggest."""

from collections.abc import Sequence

import attrs
import numpy as np
from numpy.typing import ArrayLike

from diffusions.arguments import as_count, as_positive
from diffusions.engine.kernels.base import Kernel
from diffusions.engine.planning.method import Method
from diffusions.engine.planning.plan import Plan
from diffusions.engine.planning.start import Start
from diffusions.errors import InputError
from diffusions.theory.account import Account
from diffusions.theory.rates import rounded

BUDGET = {"compiled": 2.5e9, "numpy": 6e7, "sampler": 2e7}
"""Particles times steps times K (or 2 if K is 1): a few seconds on a laptop."""
_MOST_PARTICLES, _ENOUGH_PARTICLES, _FEWEST_PARTICLES = 300_000, 200_000, 20_000
_MOST_STEPS, _EXACT_STEPS = 1_000_000, 32

# How many of its slowest relaxation times a run needs to forget exact draws, or a nearby point.
_FROM_THE_LAW, _FROM_A_POINT = 4, 6.5


def budget_of(method: Method, kernel: Kernel) -> float:
    return BUDGET["sampler" if method.is_sampler else kernel.name]


@attrs.frozen(eq=False, kw_only=True)
class Settings:
    """None stands for a value that is left open."""

    start: ArrayLike | str | None = None
    t_end: float | None = None
    dt: float | None = None
    particles: int | None = None
    boundary: str = "clip"
    names: Sequence[str] | None = None

    def plan(self, method: Method, backend: str) -> Plan:
        if self.start is None or self.t_end is None:
            name = "start" if self.start is None else "t_end"
            raise InputError(f"{name} is missing. 'run' needs it; 'compare' can pick it.")
        return Plan.of(
            method,
            self.start,
            t_end=self.t_end,
            dt=self.dt,
            particles=self.particles,
            boundary=self.boundary,
            backend=backend,
        )

    def completed(self, account: Account, budget: float, is_exact: bool) -> "Settings":
        """On a short budget the step grows a little, then particles go, then it grows on."""
        start = _default_start(account) if self.start is None else self.start
        origin, rates = Start.read(account, start), account.rates
        if not isinstance(start, str | list | tuple | np.ndarray | float | int):
            start = np.asarray(origin.source)  # Its labels have put it in order.
        t_end = self.t_end if self.t_end is not None else duration(account, origin, rates.slowest)
        t_end, dt, particles = as_positive("t_end", t_end), self.dt, self.particles
        work = budget / max(account.dim, 2)
        if particles is None:
            particles = origin.rows
        if dt is None and is_exact:
            dt = t_end / _EXACT_STEPS
        if dt is None:
            wanted, least = (
                as_count("particles", default if particles is None else particles)
                for default in (_ENOUGH_PARTICLES, _FEWEST_PARTICLES)
            )
            dt = np.clip(t_end * wanted / work, rates.good_step, rates.coarsest_step)
            if particles is None:
                dt = max(dt, t_end * least / work)
            dt = rounded(min(max(dt, t_end / _MOST_STEPS), t_end / 100))
        if particles is None:
            steps = t_end / as_positive("dt", dt)
            most = _MOST_PARTICLES / max(account.dim / 4, 1)
            particles = int(rounded(max(min(work / steps, most), _FEWEST_PARTICLES)))
        return attrs.evolve(self, start=start, t_end=t_end, dt=dt, particles=particles)

    def most_steps(self, account: Account, budget: float) -> float:
        """That the budget allows, with the particles that are given or else the fewest."""
        particles = self.particles or np.asarray(self.start).shape[:-1] or _FEWEST_PARTICLES
        return min(budget / max(account.dim, 2) / float(np.prod(particles)), _MOST_STEPS)


def duration(account: Account, start: Start, slowest: float) -> float:
    """Long enough to forget the start or, where it may never be forgotten, to see it change."""
    if not account.is_known_to_settle:
        slowest = max(slowest, account.rates.fastest / 3)
    if not isinstance(start.source, np.ndarray):
        return rounded(_FROM_THE_LAW / slowest)
    return rounded((_FROM_A_POINT + np.log(distance(account, start))) / slowest)


def distance(account: Account, start: Start) -> float:
    """How many standard deviations the start is from the mean, and at least 1."""
    if not isinstance(start.source, np.ndarray):
        return 1.0
    y = account.typical_points
    offset = np.atleast_2d(start.source).mean(axis=0) - y.mean(axis=0)
    return max(1.0, float(np.max(np.abs(offset) / y.std(axis=0))))


def _default_start(account: Account) -> ArrayLike | str:
    """A point shows the pace too, if there are exact curves. Exact draws need a shorter run."""
    cheap = account.rates.fastest < 8 * account.rates.slowest
    if account.law is None or (cheap and account.equations and account.moments):
        return account.off_center.tolist()  # type: ignore[no-any-return]
    return "invariant"

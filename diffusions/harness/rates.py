"""How fast a process moves: what sets the length of a run, and of its steps."""

from typing import Self

import attrs
import numpy as np

from diffusions.arguments import Array
from diffusions.errors import SimulationError, brief
from diffusions.model.diffusion import Diffusion


@attrs.frozen
class Rates:
    """Relaxation rates, in the inverse of the process's time unit."""

    slowest: float
    fastest: float

    @classmethod
    def of(cls, process: Diffusion, y: Array) -> Self:
        """From the straight line that best fits the drift over the typical states `y`."""
        y = y[: max(10 * process.dim, 4_000_000 // process.dim**2)]
        with np.errstate(all="ignore"):
            drift, B = process.drift(y), process.covariance(y)
        for point in y[~(np.isfinite(drift).all(axis=-1) & np.isfinite(B).all(axis=(-2, -1)))]:
            raise SimulationError(f"The drift or the noise is not finite at y = {brief(point)}.")
        deviations = y - y.mean(axis=0)
        slope = np.linalg.lstsq(deviations, drift - drift.mean(axis=0))[0]
        pull = -np.linalg.eigvals(slope)
        if pull.real.min() <= 1e-9 * np.abs(pull).max():
            # The drift does not pull back, so the pace is that at which the noise spreads.
            spread = np.linalg.lstsq(deviations.T @ deviations / len(y), B.mean(axis=0) / 2)[0]
            pull = np.linalg.eigvals(spread).real + np.abs(pull).max()
        moving = pull[pull.real > 1e-12 * np.abs(pull).max()]
        if not moving.size:
            return cls(1.0, 1.0)
        # A rotation biases a step more than a decay of the same speed does.
        return cls(float(moving.real.min()), float((np.abs(moving) ** 2 / moving.real).max()))

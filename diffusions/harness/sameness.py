"""In what sense two processes are the same."""

from typing import Literal

import attrs
import numpy as np

from diffusions.arguments import Array, as_positive
from diffusions.harness.estimates import moment_values
from diffusions.model.diffusion import (
    Diffusion,
    dense_diffusion,
    require_hook_shapes,
    require_process,
)
from diffusions.model.points import interior_points, scattered_points
from diffusions.theory.subject import Subject


@attrs.frozen
class Sameness:
    """Each of these implies the ones after it."""

    paths: bool
    """The same drift and sigma, so the same increments give the same paths."""
    coefficients: bool
    """The same drift and B, so the same law at every time."""
    law: bool | None
    """The same invariant law. None if there is no invariant, or too little is known of it."""

    @property
    def level(self) -> Literal["paths", "coefficients", "law"] | None:
        """The strongest sense in which they are known to be the same."""
        if self.coefficients:
            return "paths" if self.paths else "coefficients"
        return "law" if self.law else None


def sameness(p: Diffusion, q: Diffusion, *, time_scale: float = 1) -> Sameness:
    """Compare `p` with `q` run `time_scale` times as fast, at points all over the domain."""
    for process in (p, q):
        require_process(process)
        require_hook_shapes(process)
    scale = as_positive("time_scale", time_scale)
    count = max(10, 400 // p.dim)
    y = np.concatenate([interior_points(p.domain, count), scattered_points(p.domain, count)])
    # The unit box and the simplex are one domain at K = 1.
    if p.dim != q.dim or not _agree(p.domain.margins(y), q.domain.margins(y)):
        return Sameness(paths=False, coefficients=False, law=False)
    coefficients = _agree(p.drift(y), scale * q.drift(y)) and _agree(
        p.covariance(y), scale * q.covariance(y)
    )
    paths = coefficients and _agree(dense_diffusion(p, y), scale**0.5 * dense_diffusion(q, y))
    return Sameness(paths, coefficients, _same_law(Subject(p), Subject(q), y, coefficients))


def _same_law(p: Subject, q: Subject, y: Array, same_coefficients: bool) -> bool | None:
    if p.moments is None or q.moments is None:
        return None if p.moments is q.moments else False
    if same_coefficients:
        return True
    if not _agree(moment_values(p.moments)[None], moment_values(q.moments)[None]):
        return False
    if p.law is None or q.law is None:
        return None
    return bool(np.allclose(p.law.logpdf(y), q.law.logpdf(y), rtol=1e-8, atol=1e-8))


def _agree(a: Array, b: Array) -> bool:
    """To rounding, beside the usual size of the values."""
    usual = np.median(np.abs(a).reshape(len(a), -1).max(axis=-1))
    return a.shape == b.shape and bool(np.allclose(a, b, rtol=1e-8, atol=1e-11 * usual))

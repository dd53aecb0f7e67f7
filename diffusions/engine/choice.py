"""Choosing a back end for a process and an integrator, and keeping it for the next run."""

import threading
import warnings
from contextlib import suppress
from typing import Any

import attrs
import numpy as np

from diffusions.engine.backend import Backend
from diffusions.engine.reference import SamplerBackend, SchemeBackend
from diffusions.errors import DiffusionsWarning, InputError, unknown
from diffusions.integrators.base import GaussianScheme, Integrator, Sampler
from diffusions.integrators.boundary import Boundary
from diffusions.integrators.euler_maruyama import EulerMaruyama
from diffusions.integrators.milstein_diagonal import MilsteinDiagonal
from diffusions.model.diffusion import Diffusion
from diffusions.model.points import scattered_points
from diffusions.registry import find_integrator, name_of
from diffusions.symbolic.graph import Untraceable

_BACKENDS = ("auto", "compiled", "numpy")
_MOST_KEPT = 16
_kept: dict[Any, Backend] = {}
_lock = threading.Lock()


def serving_integrator(
    process: Diffusion, integrator: str | Integrator
) -> GaussianScheme | Sampler:
    method = find_integrator(integrator)
    if (objection := method.objection(process)) is not None:
        raise InputError(f"{name_of(method)} cannot serve {name_of(process)}: {objection}")
    return method


@attrs.frozen
class Recipe:
    """All that a back end is made from. Unlike a back end, it can be sent to another machine."""

    process: Diffusion
    method: GaussianScheme | Sampler
    boundary: str
    backend: str

    def build(self, particles: int) -> Backend:
        process, method = self.process, self.method
        if self.backend not in _BACKENDS:
            raise unknown("backend", self.backend, _BACKENDS)
        if isinstance(method, Sampler):
            if self.backend == "compiled":
                raise InputError(
                    f"backend = 'compiled' serves Gaussian schemes, but {name_of(method)} draws "
                    "for itself. Use backend = 'auto'."
                )
            return SamplerBackend(
                method.stepper(process), name_of(method), Boundary.of(process, self.boundary)
            )
        if self.backend == "numpy":
            return self._reference(method)
        try:
            return self._compiled(method, particles)
        except Untraceable as cause:
            why = f"{name_of(process)} with {name_of(method)} cannot be compiled: it uses {cause}."
            if self.backend == "compiled":
                raise InputError(f"{why} Rewrite that, or use backend = 'numpy'.") from cause
            advice = "It runs on the slower NumPy back end; backend = 'numpy' silences this."
            warnings.warn(f"{why} {advice}", DiffusionsWarning, stacklevel=4)
            return self._reference(method)

    def _reference(self, method: GaussianScheme) -> SchemeBackend:
        boundary = Boundary.of(self.process, self.boundary)
        return SchemeBackend(method.stepper(self.process), self.process.noise_dim, boundary)

    def _compiled(self, method: GaussianScheme, particles: int) -> Backend:
        from diffusions.codegen.machine import host
        from diffusions.engine.compiled.backend import CompiledBackend, lanes_for

        key = None
        # Another's integrator may hold state that its equality does not show.
        if type(method) in (EulerMaruyama, MilsteinDiagonal):
            # A hook may read a global that has changed since, so its values are part of the key.
            with suppress(TypeError):
                candidate = (self, host(), lanes_for(particles), self._fingerprint())
                key = (hash(candidate), candidate)
        with _lock:
            backend = _kept.pop(key, None)
        backend = backend or CompiledBackend.of(self._reference(method), particles)
        if key is not None:
            with _lock:
                _kept[key] = backend
                if len(_kept) > _MOST_KEPT:
                    del _kept[next(iter(_kept))]
        return backend

    def _fingerprint(self) -> bytes:
        process = self.process
        y = scattered_points(process.domain, 32)
        dW = np.cos(np.arange(len(y) * process.noise_dim)).reshape(len(y), -1)
        with np.errstate(all="ignore"):
            return (
                np.asarray(process.drift(y)).tobytes() + np.asarray(process.noise(y, dW)).tobytes()
            )

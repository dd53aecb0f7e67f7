"""A process's drift and noise, as they are at this moment: read once, and then asked about."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import attrs
import numpy as np

from diffusions.arguments import Array
from diffusions.errors import HookError, InputError, brief
from diffusions.locks import cached_property
from diffusions.model import points
from diffusions.model.calls import call
from diffusions.model.domains import Box, Domain, Product, Simplex, bounds, window
from diffusions.symbolic.branches import beside_branches
from diffusions.symbolic.function import Function
from diffusions.symbolic.reading import Reading

if TYPE_CHECKING:
    from diffusions.model.diffusion import Diffusion

_SCATTERED_NUMBERS = 1000


@attrs.frozen(eq=False, slots=False)
class Equation:
    """Its hooks are the process's, but what they raise is an error of ours that names them."""

    process: Diffusion

    @cached_property
    def domain(self) -> Domain:
        domain = call(self.process, "domain", lambda: self.process.domain)
        if not isinstance(domain, Simplex | Box | Product):
            raise InputError(
                f"{type(self.process).__name__}.domain is {brief(domain)}: it must be a Simplex, "
                "a Box or a Product, or a property that gives one."
            )
        return domain

    @property
    def name(self) -> str:
        """For messages."""
        return type(self.process).__name__

    @property
    def dim(self) -> int:
        return self.domain.dim

    @cached_property
    def noise_dim(self) -> int:
        # By default it is found by calling `diffusion` at the center.
        return call(self.process, "noise_dim", lambda _: self.process.noise_dim, self.domain.center)

    def drift(self, y: Array) -> Array:
        return self._hook("drift", y)

    def noise(self, y: Array, dW: Array) -> Array:
        return self._hook("noise", y, dW)

    def diffusion(self, y: Array) -> Array:
        return self._hook("diffusion", y)

    def conserved(self, y: Array) -> Array:
        return self._hook("conserved", y)

    def sigma(self, y: Array) -> Array:
        return dense(self.diffusion(y), y)

    def covariance(self, y: Array) -> Array:
        sigma = self.sigma(y)
        return sigma @ np.swapaxes(sigma, -1, -2)

    def variances(self, y: Array) -> Array:
        """The diagonal of B."""
        sigma = self.diffusion(y)
        return sigma**2 if sigma.ndim == y.ndim else np.sum(sigma**2, axis=-1)

    def _hook(self, name: str, *arrays: Array) -> Array:
        def on_copies(*given: Array) -> Array:
            # A hook may work in place on what it is given.
            return cast(Array, getattr(self.process, name)(*(a.copy(order="K") for a in given)))

        return call(self.process, name, on_copies, *arrays)

    def read(self, function: Any, *others: Array | float) -> Reading:
        """Of a function of the states, and of arguments like `others`, which suit `samples`."""
        extremes = partial(points.near_corners, self.domain)
        return Reading.of(function, [self.samples, *others], extremes)

    @cached_property
    def samples(self) -> Array:
        """A few states. Their number is unlike K and M, so that no axis can pass for another."""
        return points.interior_points(self.domain, min({3, 4, 5} - {self.dim, self.noise_dim}))

    @cached_property
    def readings(self) -> Mapping[str, Reading]:
        dW = self.increments(len(self.samples))
        return {"drift": self.read(self.drift), "noise": self.read(self.noise, dW)}

    def increments(self, count: int) -> Array:
        """Some dW in general position, the same on every call and under any NumPy."""
        return np.cos(np.arange(count * self.noise_dim, dtype=float) ** 2).reshape(count, -1)

    @property
    def graphs(self) -> list[Function]:
        return [reading.graph for reading in self.readings.values() if reading.graph]

    @property
    def is_traced(self) -> bool:
        """If not, all that is said of the equation comes from probing it at some points."""
        return len(self.graphs) == len(self.readings)

    @property
    def mixes_particles(self) -> bool:
        return any(reading.mixes_particles for reading in self.readings.values())

    @cached_property
    def identity(self) -> Hashable | None:
        """Equations with equal identities are the same. One that is not traced has none."""
        return (self.domain, *(g.signature for g in self.graphs)) if self.is_traced else None

    @cached_property
    def test_points(self) -> Array:
        """Where to test a formula that is to hold throughout the domain: on both sides of every
        threshold in the hooks, all over the inside, and next to each face and corner.
        """
        return np.concatenate([self.threshold_points, *self._inner_and_outer])

    @cached_property
    def threshold_points(self) -> Array:
        return self._beside_thresholds(self.graphs)

    def _beside_thresholds(self, graphs: Iterable[Function]) -> Array:
        found = [beside_branches(graph, *self._inner_and_outer) for graph in graphs]
        return np.concatenate([np.empty((0, self.dim)), *found])

    @cached_property
    def _inner_and_outer(self) -> tuple[Array, Array]:
        inner = points.scattered_points(self.domain, max(8, _SCATTERED_NUMBERS // self.dim))
        outer = points.near_the_boundary(self.domain)
        if (is_far := ~window(self.domain).contains(outer)).any():
            try:
                self._values(outer[is_far])
            except HookError:  # As when math.exp overflows. A run may never go there.
                outer = outer[~is_far]
        return inner, outer

    def speed_relative_to(self, other: Equation) -> float | None:
        """c, if this is the other equation run c times as fast: with c times its drift and B."""
        if self.identity is not None and self.identity == other.identity:
            return 1.0
        if self.domain != other.domain:
            return None
        y = np.concatenate([other.threshold_points, self.test_points])
        few = y[: max(8, 4_000_000 // self.dim**2)]
        with np.errstate(all="ignore"):
            a, B = (self.drift(y), other.drift(y)), (self.covariance(few), other.covariance(few))
            sizes = [
                np.nanmedian(np.abs(a[i]).sum(-1)) + np.nanmedian(B[i].max(-1)) for i in (0, 1)
            ]
        speed = float(sizes[0] / sizes[1]) if sizes[0] and sizes[1] else 1.0
        if all(agree(ours, speed * theirs) for ours, theirs in (a, B)):
            return 1.0 if abs(speed - 1) < 1e-9 else speed
        return None

    def record(self) -> dict[str, Any]:
        """Plain data by which `matches` knows the equation again, later or on another machine."""
        record: dict[str, Any] = {"center": self.domain.center.tolist(), "bounds": self._bounds}
        if self.is_traced:
            return record | {"graphs": [graph.signature for graph in self.graphs]}
        y = self._inner_and_outer[0]
        return record | {"points": y.tolist(), "values": self._values(y).tolist()}

    def matches(self, record: Mapping[str, Any]) -> bool:
        """Another release or processor may give another graph for the same formulas."""
        ours = self.domain.center.tolist(), self._bounds
        if (record.get("center"), record.get("bounds", self._bounds)) != ours or "course" in record:
            return False
        if "graphs" not in record:
            return agree(self._values(np.array(record["points"])), np.array(record["values"]))
        if record["graphs"] == [graph.signature for graph in self.graphs]:
            return True
        drift, noise = graphs = list(map(Function.from_signature, record["graphs"]))
        if len(noise.inputs[1]) != self.noise_dim:
            return False
        y = np.vstack([self.test_points, self._beside_thresholds(graphs)])
        return agree(self._values(y), np.hstack([drift(y), noise(y, self.increments(len(y)))]))

    @property
    def _bounds(self) -> list[str]:
        """As text, since JSON has no infinity."""
        return list(map(str, np.ravel(bounds(self.domain)).tolist()))

    def _values(self, y: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.hstack([self.drift(y), self.noise(y, self.increments(len(y)))])


def dense(sigma: Array, y: Array) -> Array:
    """What the hook `diffusion` gave for y, as (..., K, M), diagonal or not."""
    return sigma[..., None] * np.eye(y.shape[-1]) if sigma.ndim == y.ndim else sigma


def agree(a: Array, b: Array) -> bool:
    """To rounding, beside the usual size of each column."""
    usual = np.median(np.abs(np.nan_to_num(b)), axis=0)
    return a.shape == b.shape and np.allclose(a, b, 1e-8, 1e-10 * usual + 1e-300, equal_nan=True)

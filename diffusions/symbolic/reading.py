"""What a function of particles' states is: its graph, and whether particles affect each other."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any, Self

import attrs
import numpy as np

from diffusions.arguments import Array
from diffusions.locks import cached_property
from diffusions.symbolic.function import Function, Signature, require_agreement, trace_particles
from diffusions.symbolic.graph import Untraceable
from diffusions.symbolic.zeros import without_idle_zeros

_CROWD = 60
OTHER_PARTICLES = "the states of other particles"


@attrs.frozen(eq=False, slots=False)
class Reading:
    function: Callable[..., Any]
    samples: Sequence[Array | float]
    """Some arguments to try: rows (n, width), of which the first are states, or numbers."""
    extremes: Callable[[float], Array]
    """Gives states that are far apart, at a depth inside the domain."""
    _traced: Function | None
    _refusal: str | None
    scope: Callable[[], AbstractContextManager[Any]] = nullcontext
    """In it, the function can be run on the samples."""

    @classmethod
    def of(
        cls,
        function: Callable[..., Any],
        samples: Sequence[Array | float],
        extremes: Callable[[float], Array],
    ) -> Self:
        """It is traced on two particles, which shows whether one affects the other."""
        widths = [np.shape(sample)[-1] if np.ndim(sample) else None for sample in samples]
        try:
            first, second = map(by_itself, trace_particles(function, widths, 2))
        except Untraceable as refusal:
            return cls(function, samples, extremes, None, str(refusal))
        is_alone = first is not None and second is not None
        return cls(function, samples, extremes, first if is_alone else None, None)

    @property
    def signature(self) -> Signature | None:
        """Of the trace, before it is verified: enough to see that the function has not changed."""
        return None if self._traced is None else self._traced.signature

    @property
    def graph(self) -> Function | None:
        """Of one particle. If there is one, it proves that particles do not affect each other."""
        return None if self.obstacle else self._traced

    @cached_property
    def values(self) -> Array:
        """What NumPy gives for the samples."""
        with self.scope():
            return _called(self.function, self.samples)

    @cached_property
    def obstacle(self) -> str | None:
        """Why there is no graph."""
        if self._traced is None:
            return self._refusal or OTHER_PARTICLES
        try:
            with self.scope():
                self._verify(self._traced)
        except Untraceable as refusal:
            return str(refusal)
        return None

    @cached_property
    def mixes_particles(self) -> bool:
        """Whether a particle's result was seen to depend on more than its own row."""
        if self._traced is None and self._refusal in (None, OTHER_PARTICLES):
            return True
        with self.scope():
            return self.graph is None and _probe(
                self.function, self.samples, self.values.astype(float), self.extremes(1e-3)
            )

    def _verify(self, traced: Function) -> None:
        require_agreement(traced(*self.samples), _as_rows(self.values))
        if traced.inputs[0][0].graph.was_unwrapped:
            # Such as np.nan_to_num, which does nothing there, and matters only on a face.
            on_faces = _at(self.samples, self.extremes(0))
            require_agreement(traced(*on_faces), _as_rows(_called(self.function, on_faces)))


def by_its_graph(function: Callable[..., Any], arguments: Sequence[Any]) -> Array:
    """What the function's graph gives for the arguments, which NumPy may be unable to compute."""
    shapes = []

    def watched(*given: Any) -> Any:
        shapes.append(np.shape(result := function(*given))[1:])
        return result

    widths = [np.shape(argument)[-1] if np.ndim(argument) else None for argument in arguments]
    if (graph := by_itself(trace_particles(watched, widths, 2)[0])) is None:
        raise Untraceable
    return np.reshape(graph(*arguments), (*arguments[0].shape[:-1], *shapes[-1]))


def by_itself(particle: Function) -> Function | None:
    """The function, if it needs none but its own inputs."""
    own = {variable.index for variables in particle.inputs for variable in variables}

    def needs_others(function: Function) -> bool:
        return any(node.op == "variable" and node.index not in own for node in function.nodes)

    if not needs_others(particle):
        return particle
    # The coupling may have a strength of 0.
    particle = Function(particle.inputs, without_idle_zeros(particle.outputs))
    return None if needs_others(particle) else particle


def _probe(
    function: Callable[..., Any],
    samples: Sequence[Array | float],
    direct: Array,
    extremes: Iterable[Array],
) -> bool:
    """Whether the samples' results change in reverse order, or beside a crowd at some state."""
    n, size = len(direct), np.max(np.abs(direct[np.isfinite(direct)]), initial=0)
    for crowd, state in [(0, 0.0), *((_CROWD, state) for state in extremes)]:
        rows = np.append(np.zeros(crowd, dtype=int), np.arange(n)[::-1])
        y, *others = (np.asarray(sample)[rows] if np.ndim(sample) else sample for sample in samples)
        np.asarray(y)[:crowd] = state
        # A run may never come near that state, so an error there is no business of the probe's.
        with suppress(Exception):
            again = _called(function, [y, *others])[: -n - 1 : -1].astype(float)
            if not np.allclose(again, direct, rtol=0, atol=1e-5 * size, equal_nan=True):
                return True
    return False


def _as_rows(values: Array) -> Array:
    return np.atleast_1d(values).astype(float).reshape(len(np.atleast_1d(values)), -1)


def _at(samples: Sequence[Array | float], y: Array) -> list[Array | float]:
    """Arguments like the samples, for other states."""
    return [y, *(np.resize(s, (len(y), np.shape(s)[-1])) if np.ndim(s) else s for s in samples[1:])]


def _called(function: Callable[..., Any], samples: Sequence[Array | float]) -> Array:
    with np.errstate(all="ignore"):
        result = function(*(np.copy(sample) if np.ndim(sample) else sample for sample in samples))
    return np.asarray(result)

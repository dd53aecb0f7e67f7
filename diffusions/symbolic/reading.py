"""What a function of particles' states is: its graph, and whether particles affect each other."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any, Self

import attrs
import numpy as np

from diffusions.arguments import Array
from diffusions.symbolic.function import Function, require_agreement, trace_particles
from diffusions.symbolic.graph import Untraceable
from diffusions.symbolic.zeros import without_idle_zeros

_CROWD = 60


@attrs.frozen(eq=False)
class Reading:
    graph: Function | None
    """Of one particle. If there is one, it proves that particles do not affect each other."""
    obstacle: str | None
    """Why there is no graph."""
    mixes_particles: bool
    """Whether a particle's result was seen to depend on more than its own row."""

    @classmethod
    def of(
        cls,
        function: Callable[..., Any],
        samples: Sequence[Array | float],
        extremes: Callable[[], Iterable[Array]],
    ) -> Self:
        """`samples` are some arguments to try: rows (n, width), of which the first are states,
        or numbers. `extremes` gives states that are far apart.
        """
        with np.errstate(all="ignore"):
            direct = _called(function, samples)
            try:
                widths = [np.shape(sample)[-1] if np.ndim(sample) else None for sample in samples]
                particles = list(map(_by_itself, trace_particles(function, widths, 2)))
                if particles[0] is None or particles[1] is None:
                    return cls(None, "the states of other particles", mixes_particles=True)
                require_agreement(particles[0](*samples), direct)
                return cls(particles[0], None, mixes_particles=False)
            except Untraceable as obstacle:
                return cls(None, str(obstacle), _probe(function, samples, direct, extremes()))


def _by_itself(particle: Function) -> Function | None:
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
            again = _called(function, [y, *others])[: -n - 1 : -1]
            if not np.allclose(again, direct, rtol=0, atol=1e-7 * size, equal_nan=True):
                return True
    return False


def _called(function: Callable[..., Any], samples: Sequence[Array | float]) -> Array:
    result = function(*(np.copy(sample) if np.ndim(sample) else sample for sample in samples))
    return np.asarray(result, dtype=float).reshape(len(np.asarray(samples[0])), -1)

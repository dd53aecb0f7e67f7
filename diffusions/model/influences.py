"""What a process's hooks depend on beside a particle's state, and their trace with all of that."""

from collections.abc import Hashable, Iterable
from typing import Any, Self

import attrs
import numpy as np

from diffusions.arguments import Array
from diffusions.locks import cached_property
from diffusions.model.averages import averaging, mean_of_rows, unknown_mean
from diffusions.model.calls import call
from diffusions.model.clock import at_time, takes_time
from diffusions.model.diffusion import Diffusion, count_noises
from diffusions.model.inheritance import author_of, own_hooks
from diffusions.model.rows import OwnRows
from diffusions.symbolic.array import Traced
from diffusions.symbolic.function import Function, trace, trace_particles
from diffusions.symbolic.givens import form_and_numbers, givens_of, opened
from diffusions.symbolic.graph import AVERAGE, OWN, TIME, Node, Untraceable, ancestors, as_number
from diffusions.symbolic.reading import OTHER_PARTICLES, by_itself

SUMMANDS = "summands"
"""Like a hook, it gives for each average what is averaged."""


@attrs.frozen(eq=False)
class Influences:
    hooks: tuple[str, ...]
    """Those that were written, and are not worked out from another."""
    is_timed: bool
    has_averages: bool
    rows: OwnRows

    @classmethod
    def of(cls, process: Diffusion, times: Iterable[float]) -> Self:
        """From calls at these times. What fails here fails again later, and is told then."""
        hooks, center = own_hooks(process), process.domain.center
        is_timed = any(takes_time(getattr(process, name)) for name in hooks)
        first, *later = times
        averaged: list[Any] = []

        def serves(process: Diffusion, count: int, t: float = first) -> bool:
            def noted(x: Array) -> Array:
                averaged.append(x)
                return unknown_mean(count)(x)

            def fits(name: str) -> bool:
                arrays = [np.tile(center, (count, 1))]
                try:
                    if name == "noise":
                        arrays.append(np.ones((count, _noise_dim(process, t))))
                    result = at_time(getattr(process, name), np.float64(t))(*arrays)
                    return bool(np.shape(result)[:2] == (count, center.size))
                except Exception:
                    return False

            with np.errstate(all="ignore"), averaging(noted):
                return all(list(map(fits, hooks)))

        rows = OwnRows.of(process, serves)
        for t in later if is_timed else ():
            serves(rows.only(np.zeros(7, int)), 7, t)
        return cls(hooks, is_timed, bool(averaged), rows)

    @property
    def are_any(self) -> bool:
        return self.is_timed or self.has_averages or bool(self.rows.arrays)

    def noise_dim(self, t: float) -> int:
        return _noise_dim(self.rows.only(np.zeros(3, int)), t)


def _noise_dim(process: Diffusion, t: float) -> int:
    is_stated = author_of(type(process), "noise_dim") is not Diffusion
    return process.noise_dim if is_stated else count_noises(process, t)


@attrs.frozen(eq=False, slots=False)
class Trace:
    """All the hooks in one graph, so that they share their averages."""

    whole: Function
    """Of the state, dW and the particle's own numbers."""
    parts: dict[str, tuple[slice, tuple[int, ...]]]
    """Each hook's outputs, and their shape."""
    is_open: bool = False
    """Whether its parameters are givens too."""

    @classmethod
    def of(cls, influences: Influences, K: int, M: int, is_open: bool) -> Self:
        """Or `Untraceable`."""
        parts: dict[str, tuple[slice, tuple[int, ...]]] = {}

        def every_hook(y: Traced, dW: Traced, own: Traced) -> Array:
            process, t = influences.rows.traced(own), Traced(y.graph, y.graph.given(TIME))
            summands: dict[int, tuple[int, Any]] = {}
            results = {}
            with averaging(lambda x: _as_givens(Traced.of(y.graph, x), summands)):
                for name in influences.hooks:
                    arrays = [y.copy(), dW.copy()][: 1 + (name == "noise")]
                    result = call(process, name, at_time(getattr(process, name), t), *arrays)
                    results[name] = Traced.of(y.graph, result).astype(float, copy=False).nodes
            results[SUMMANDS] = np.array([pair for _, pair in summands.values()], object).T
            rows, first = [nodes.reshape(2, -1) for nodes in results.values()], 0
            for name, flat in zip(results, rows, strict=True):
                parts[name] = slice(first, first + flat.shape[1]), results[name].shape[1:]
                first += flat.shape[1]
            return np.concatenate(rows, axis=1)

        widths = [K, M if "noise" in influences.hooks else 1, len(influences.rows.places) or 1]
        first, second = map(by_itself, trace_particles(every_hook, widths, 2))
        if first is None or second is None:
            raise Untraceable(OTHER_PARTICLES)
        return cls(first, parts, is_open)

    def hook(self, name: str, y: Traced, dW: Any = 0.0) -> Traced:
        """Traced again, with givens for all that it depends on beside y and dW."""
        whole, (outputs, shape) = self._in_use, self.parts[name]
        own = [y.graph.given(OWN, i) for i in range(len(whole.inputs[2]))]
        result: Traced = Function(whole.inputs, whole.outputs[outputs])(y, dW, Traced(y.graph, own))
        return result.reshape(*y.shape[:-1], *shape)  # type: ignore[no-any-return]

    @cached_property
    def form_and_numbers(self) -> tuple[Hashable, list[float]]:
        form, numbers = form_and_numbers(self.whole)
        shapes = ((name, shape) for name, (_, shape) in self.parts.items())
        return (form, *map(len, self.whole.inputs), *shapes), numbers

    @cached_property
    def levels(self) -> list[tuple[list[int], Function]]:
        """The numbers and the summands of the averages that need none but those of lower levels."""
        if not self.whole.outputs[self.parts[SUMMANDS][0]]:
            return []
        every = trace(lambda y: self.hook(SUMMANDS, y), len(self.whole.inputs[0]))
        depths: list[int] = []
        for summand in every.outputs:
            inner = givens_of(Function(every.inputs, [summand]), AVERAGE)
            depths.append(1 + max((depths[i] for i in inner), default=0))
        groups = ([i for i, d in enumerate(depths) if d == level] for level in sorted(set(depths)))
        return [(own, Function(every.inputs, [every.outputs[i] for i in own])) for own in groups]

    @cached_property
    def _in_use(self) -> Function:
        return opened(self.whole) if self.is_open else self.whole


def _as_givens(x: Traced, summands: dict[int, tuple[int, Any]]) -> Traced:
    """The average of x over its two particles. Equal summands get the same given."""

    def has_state(nodes: Iterable[Node]) -> bool:
        return any(node.op == "variable" for node in ancestors(nodes))

    nodes = x.astype(float, copy=False).nodes
    if nodes.shape[:1] != (2,) or (nodes.ndim == 1 and not has_state(nodes)):
        if has_state(nodes.ravel()):
            raise Untraceable(OTHER_PARTICLES)
        return x[0] if mean_of_rows(np.zeros(x.shape), 0).ndim < x.ndim else x
    givens = np.empty(nodes.shape[1:], dtype=object)
    for index in np.ndindex(givens.shape):
        pair = list(map(as_number, nodes[:, *index]))
        number, _ = summands.setdefault(pair[0].index, (len(summands), pair))
        givens[index] = x.graph.given(AVERAGE, number)
    return Traced(x.graph, givens)

"""The account of a process whose hooks read the time, averages, or a row for each particle.

Traced, its hooks give graphs with givens. On numbers they are those of the present `Instant`.
"""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from itertools import cycle
from typing import Any

import attrs
import numpy as np

from diffusions.arguments import Array
from diffusions.errors import DiffusionsError, InputError, NoTransition
from diffusions.locks import cached_property
from diffusions.model.averages import averaging
from diffusions.model.calls import call
from diffusions.model.diffusion import Diffusion
from diffusions.model.equation import agree
from diffusions.model.influences import Influences, Trace
from diffusions.model.points import interior_points
from diffusions.symbolic.array import Traced
from diffusions.symbolic.function import current_supply, supplying
from diffusions.symbolic.givens import hoisted, made_of
from diffusions.symbolic.graph import AVERAGE, OWN, PRIMITIVES, TIME, Untraceable
from diffusions.symbolic.reading import Reading
from diffusions.theory.account import Account
from diffusions.theory.changing.base import ChangingAccount
from diffusions.theory.changing.instant import Instant
from diffusions.theory.faces import face_pattern
from diffusions.theory.seen import Seen

_TIMES, _MOST_ROWS, _SPREAD_CROWD, _MOST_CONDITIONS = 5, 8, 256, 12
_FINEST_COURSE, _FINEST_UNTRACED_COURSE, _COURSE_ERROR = 4096, 512, 0.15


@attrs.frozen(eq=False, slots=False)
class VaryingAccount(ChangingAccount):
    influences: Influences = attrs.field(kw_only=True)
    opens_numbers: bool = attrs.field(default=False, kw_only=True)

    @property
    def is_timed(self) -> bool:
        return self.influences.is_timed

    @property
    def has_averages(self) -> bool:
        return self.influences.has_averages

    @property
    def own_rows(self) -> int | None:
        return self.influences.rows.count

    @cached_property
    def seen(self) -> Diffusion:
        return Seen(self, self._hook)

    @cached_property
    def noise_dim(self) -> int:
        return call(self.process, "noise_dim", partial(self.influences.noise_dim, self.span[0]))

    @property
    def trace(self) -> Trace:
        """Or `Untraceable`."""
        if isinstance(self._trace_or_refusal, str):
            raise Untraceable(self._trace_or_refusal)
        return self._trace_or_refusal

    @cached_property
    def _trace_or_refusal(self) -> Trace | str:
        M = self.noise_dim if "noise" in self.influences.hooks else 1
        try:
            return Trace.of(self.influences, self.dim, M, self.opens_numbers)
        except Untraceable as refusal:
            return str(refusal)

    def _hook(self, name: str, *arrays: Array) -> Array:
        given: Sequence[Any] = arrays
        if not isinstance(given[0], Traced):
            now = current_supply.get(None)
            if not (isinstance(now, Instant) and now.account.process is self.process):
                now = self.reference
            return now.hook(name, *arrays)
        if name in self.influences.hooks:
            return self.trace.hook(name, *given)  # type: ignore[return-value]
        if name == "conserved" and self.own_rows is not None:
            raise Untraceable("a row for each particle")
        if name == "conserved":
            with averaging(None):
                return super()._hook(name, *arrays)
        return getattr(Diffusion, name)(self.seen, *arrays)  # type: ignore[no-any-return]

    def read(self, function: Any, *others: Array | float) -> Reading:
        reading = super().read(function, *others)
        return attrs.evolve(reading, scope=lambda: supplying(self.reference))

    def require_shapes(self) -> None:
        super().require_shapes()
        if self.has_averages and "noise" in self.influences.hooks:
            first, second = (self.reference.recorded("noise", dW) for dW in (1, -2))
            if not all(map(partial(np.array_equal, equal_nan=True), first, second)):
                raise InputError(
                    f"{self.name}.noise takes an average that depends on dW. Averages are taken "
                    "before a step, and may depend only on the states and the time."
                )

    def instant(self, t: Any, y: Array, first: int = 0) -> Instant:
        """For the particles y, whose indices begin at `first`."""
        rows = None if self.own_rows is None else np.arange(first, first + len(y))
        return Instant(self, self._before_the_end(t), y, rows, rows)

    def _before_the_end(self, t: float) -> float:
        """No step reads the hooks at t_end, so a table of coefficients need not reach it."""
        first, last = self.span
        return float(np.nextafter(t, first)) if first < t == last else t

    def scopes(self) -> list[AbstractContextManager[Any]]:
        return list(map(supplying, self.instants))

    @contextmanager
    def at(self, t: float, y: Array) -> Iterator[Account]:
        with supplying(self.instant(t, y)):
            yield self

    def frozen_at(self, t: float) -> Account:
        return Account(Seen(self, self.instant(t, self.samples).hook), self.given_names)

    def only(self, rows: Any) -> Account:
        if self.own_rows is None:
            return self
        return Account.unchecked(self.influences.rows.only(rows), self.given_names, self.span)

    @property
    def mixes_particles(self) -> bool:
        """No probe would see that a hook takes the mean of its own array."""
        return super().mixes_particles or (self.own_rows is not None and not self.is_traced)

    @cached_property
    def identity(self) -> None:
        """Its facts depend on the times and on the start, so nothing made from them is reused."""

    @cached_property
    def transition(self) -> Any:
        if not self.varies:
            return self.snapshots[0].transition
        reason = f"{self._why_it_changes}, so no exact transitions are known."
        self._reasons["transition"] = NoTransition(reason)
        return None

    @cached_property
    def absorbing(self) -> tuple[int, ...]:
        """Without a graph, a face might open at a time that no snapshot shows."""
        return super().absorbing if self.is_traced else ()

    @cached_property
    def instants(self) -> list[Instant]:
        """At some times of the run and for some rows, in its starting ensemble if that is known."""
        times = np.unique(np.linspace(*self.span, _TIMES if self.is_timed else 1)).tolist()
        rows, spread = self._telling_rows(), interior_points(self.domain, _SPREAD_CROWD)

        def among(y: Array, t: float, row: int) -> Instant:
            own = np.arange(len(y)) * (self.own_rows or 0) // len(y)
            return Instant(self, self._before_the_end(t), y, own, row)

        crowd, pairs = spread if self.crowd is None else self.crowd, zip(cycle(times), cycle(rows))
        found = [among(crowd, *next(pairs)) for _ in range(max(len(times), len(rows)))]
        # The start may be one point, or unmixed, and then shows little of the process.
        others = [among(spread, times[0], 0)] * (self.has_averages and self.crowd is not None)
        return [*filter(_can_be_read, others), found[0], *filter(_can_be_read, found[1:])]

    @property
    def reference(self) -> Instant:
        """Where the hooks are read outside a step."""
        return self.instants[0]

    @cached_property
    def snapshots(self) -> Sequence[Account]:
        frozen = [Seen(self, now.hook) for now in self.instants] if self.varies else [self.process]
        return [Account(process, self.given_names, integrates=False) for process in frozen]

    @cached_property
    def generics(self) -> Sequence[Account]:
        if not (self.varies and self.is_traced):
            return ()
        rng, graphs = np.random.default_rng(0), dict(zip(self.readings, self.graphs, strict=True))
        split = {name: hoisted(graph, TIME, AVERAGE, OWN) for name, graph in graphs.items()}
        outer = [node for _, givens in split.values() for node in givens.outputs]
        is_condition = np.array([node.is_boolean for node in outer], dtype=bool)
        order, n = np.cumsum(is_condition) - 1, min(int(is_condition.sum()), _MOST_CONDITIONS)
        switches = [order == i for i in range(-1, n)]

        def generic(holds: Any, scale: float = 1) -> Account:
            values = np.where(is_condition, holds, rng.uniform(0.1, 0.9, len(outer)))
            own = dict(zip(split, np.split(values, [len(split["drift"][1].outputs)]), strict=True))
            own["drift"] = np.where(is_condition[: own["drift"].size], 1, scale) * own["drift"]

            def hook(name: str, *arrays: Array) -> Array:
                if name == "diffusion":
                    return Diffusion.diffusion(process, *arrays)
                with supplying(self.reference):
                    return split[name][0](*arrays, own[name])  # type: ignore[no-any-return]

            process = Seen(self, hook)
            return Account(process, self.given_names, integrates=False)

        patterns = [*switches, *(~holds for holds in switches)][: 1 + 2 * n + bool(n)]
        return [*map(generic, patterns), generic(True, 1e3), generic(False, -1e3)]

    @cached_property
    def resolving_step(self) -> float:
        first, last = self.span
        if not (self.is_timed and last > first):
            return np.inf
        values = np.nan_to_num(self.course(_FINEST_COURSE), posinf=0, neginf=0)
        size = np.abs(values - np.median(values, axis=0)).mean(axis=0)
        size += 1e-4 * np.abs(values).mean(axis=0)
        for steps in 2 ** np.arange(int(np.log2(len(values))) - 1):
            within = values.reshape(steps, -1, values.shape[1])
            error = np.abs(within - within[:, [within.shape[1] // 2]]).mean(axis=(0, 1))
            if np.all(error <= _COURSE_ERROR * size):
                break
        return float((last - first) / steps)

    @property
    def may_jump(self) -> bool:
        if not (self.is_timed and self.is_traced):
            return self.is_timed
        of_time = made_of(self.trace.whole, TIME)
        nodes = (node for node in self.trace.whole.nodes if node.index in of_time and node.args)
        return any(n.is_boolean or n.op == "floor" or n.op not in PRIMITIVES for n in nodes)

    def course(self, count: int) -> Array:
        """The drift and the noise at a few states, at evenly spaced times: (times, values)."""
        count = count if self.is_traced else min(count, _FINEST_UNTRACED_COURSE)
        first, last = self.span
        times = first + (last - first) * (np.arange(count) + 0.5) / count
        y, dW, now = self.samples, self.increments(len(self.samples)), self.reference
        with np.errstate(all="ignore"):
            if self.is_traced:
                (drift, noise), y = self.graphs, np.broadcast_to(y, (count, *y.shape))
                with supplying(lambda kind, i: times[:, None] if kind == TIME else now(kind, i)):
                    return np.hstack([drift(y), noise(y, dW)]).reshape(count, -1)
            hooks = (attrs.evolve(now, t=t).hook for t in times)
            return np.array([np.append(hook("drift", y), hook("noise", y, dW)) for hook in hooks])

    @cached_property
    def face_pattern(self) -> bytes:
        """If new numbers leave it as it is, they leave the kinds of the faces."""
        return face_pattern(self.domain, self.generic_values)

    def generic_values(self, y: Array) -> list[Array]:
        """Of each hook that was written, with an arbitrary number for every given."""
        whole, parts = self.trace.whole, self.trace.parts
        with supplying(lambda kind, number: 0.37):
            values = whole(y, self.increments(1) if "noise" in parts else 1.0, 0.37)
        return [values[:, parts[name][0]] for name in self.influences.hooks]

    def record(self) -> dict[str, Any]:
        rows = (np.ascontiguousarray(array) for array in self.influences.rows.arrays.values())
        record: dict[str, Any] = {"center": self.domain.center.tolist(), "bounds": self._bounds}
        record |= {"rows": [hashlib.sha256(array.tobytes()).hexdigest() for array in rows]}
        if self.is_traced:
            form, numbers = self.trace.form_and_numbers
            record |= {"form": hashlib.sha256(repr(form).encode()).hexdigest(), "numbers": numbers}
        course = self.course(256 if self.is_timed else 1)[:, :24]
        return record | {"course": course.tolist(), "instant": self.snapshots[0].record()}

    def matches(self, record: Mapping[str, Any]) -> bool:
        """Another release may give another form for the same formulas. Then their values count."""
        ours = self.record()
        if any(ours[key] != record.get(key) for key in ("center", "bounds", "rows")):
            return False
        if ours.get("form", "") == record.get("form"):
            return agree(np.array(ours["numbers"])[None], np.array(record["numbers"])[None])
        is_alike = agree(np.array(ours["course"]), np.array(record["course"]))
        return is_alike and self.snapshots[0].matches(record["instant"])

    def _telling_rows(self) -> list[int]:
        """The first, and those with the least and the greatest of each number."""
        rows = self.influences.rows
        columns = (rows.column(i, slice(None)) for i in range(min(len(rows.places), _MOST_ROWS)))
        ends = (int(find(column)) for column in columns for find in (np.argmin, np.argmax))
        return list(dict.fromkeys([0, *ends]))[:_MOST_ROWS]


def _can_be_read(instant: Instant) -> bool:
    """A run may never come to such an instant."""
    account = instant.account
    with suppress(DiffusionsError), np.errstate(all="ignore"):
        values = [instant.hook(name, account.samples) for name in ("drift", "diffusion")]
        return all(np.isfinite(np.asarray(each, float)).all() for each in values)
    return False

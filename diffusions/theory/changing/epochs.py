"""The account of `Epochs`, made of those of its processes."""

from bisect import bisect
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, cast

import attrs

from diffusions.arguments import Array
from diffusions.errors import InputError, NoTransition
from diffusions.locks import cached_property
from diffusions.model.epochs import Epochs
from diffusions.symbolic.reading import Reading
from diffusions.theory.account import Account
from diffusions.theory.changing.base import ChangingAccount


@attrs.frozen(eq=False, slots=False)
class EpochsAccount(ChangingAccount):
    """Outside a step, its hooks are those of the first epoch."""

    @property
    def _given(self) -> Epochs:
        return cast(Epochs, self.process)

    @cached_property
    def epochs(self) -> Sequence[Account]:
        """Those within the span, or all from its first time on if its end is not known."""
        first, last = self.span
        later = [t for t in self._given.times if first < t and (t < last or last == first)]
        begins = [first, *later]
        spans = zip(begins, [*later, max(last, begins[-1])], strict=True)
        accounts = (Account.unchecked(self._given.at(s[0]), self.given_names, s) for s in spans)
        return [attrs.evolve(a, crowd=self.crowd, integrates=self.integrates) for a in accounts]

    @property
    def is_timed(self) -> bool:
        return True

    @property
    def has_averages(self) -> bool:
        return any(epoch.has_averages for epoch in self.epochs)

    @property
    def own_rows(self) -> int | None:
        return next(filter(None, (epoch.own_rows for epoch in self.epochs)), None)

    @property
    def noise_dim(self) -> int:
        return self.epochs[0].noise_dim

    @property
    def readings(self) -> Mapping[str, Reading]:
        return self.epochs[0].readings

    def _hook(self, name: str, *arrays: Array) -> Array:
        return self.epochs[0]._hook(name, *arrays)

    def read(self, function: Any, *others: Array | float) -> Reading:
        return self.epochs[0].read(function, *others)

    def require_shapes(self) -> None:
        for epoch in self.epochs:
            epoch.require_shapes()
            for what, own, first in (
                ("noises", epoch.noise_dim, self.noise_dim),
                ("rows", epoch.own_rows or self.own_rows, self.own_rows),
            ):
                if own != first:
                    raise InputError(
                        f"The epoch from t = {epoch.span[0]:g} has {own} {what}, and an earlier "
                        f"one has {first}: all must have the same number."
                    )

    def at(self, t: float, y: Array) -> AbstractContextManager[Account]:
        return self.epochs[bisect(self.changes, t)].at(t, y)

    def only(self, rows: Any) -> Account:
        if self.own_rows is None:
            return self
        process = Epochs({epoch.span[0]: epoch.only(rows).process for epoch in self.epochs})
        return attrs.evolve(self, process=process)

    @property
    def is_traced(self) -> bool:
        return all(epoch.is_traced for epoch in self.epochs)

    @property
    def mixes_particles(self) -> bool:
        return any(epoch.mixes_particles for epoch in self.epochs)

    @cached_property
    def identity(self) -> None:
        """Each epoch has its own."""

    @cached_property
    def snapshots(self) -> Sequence[Account]:
        """An epoch that varies answers for all of its own."""
        return self.epochs

    @property
    def resolving_step(self) -> float:
        return min(epoch.resolving_step for epoch in self.epochs)

    @property
    def may_jump(self) -> bool:
        return any(epoch.may_jump for epoch in self.epochs)

    @cached_property
    def transition(self) -> Any:
        """The first epoch's, if all have theirs."""
        for epoch in self.epochs:
            if epoch.transition is None:
                reason = f"From t = {epoch.span[0]:g}: {epoch.why_no('transition')}"
                self._reasons["transition"] = NoTransition(reason)
                return None
        return self.epochs[0].transition

    def record(self) -> dict[str, Any]:
        return {"changes": self.changes, "epochs": [epoch.record() for epoch in self.epochs]}

    def matches(self, record: Mapping[str, Any]) -> bool:
        return record.get("changes") == self.changes and all(
            epoch.matches(own) for epoch, own in zip(self.epochs, record["epochs"], strict=True)
        )

"""A varying process at one time and in one ensemble, where it is a process like any other."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from diffusions.arguments import Array
from diffusions.errors import HookError, InputError
from diffusions.model.averages import averaging, mean_of_rows
from diffusions.model.calls import call
from diffusions.model.clock import at_time
from diffusions.model.diffusion import Diffusion
from diffusions.symbolic.function import current_supply, supplying
from diffusions.symbolic.graph import NUMBER, OWN, TIME
from diffusions.theory.seen import Seen

if TYPE_CHECKING:
    from diffusions.theory.changing.varying import VaryingAccount


@attrs.frozen(eq=False)
class Instant:
    """It supplies the givens of a graph, and calls the hooks themselves with the same values.

    A hook's averages are taken once, on the crowd. On any other states it gets those again, in the
    order in which it asks for them.
    """

    account: VaryingAccount
    t: Any
    crowd: Array
    crowd_rows: Any
    """The indices of the crowd's particles."""
    rows: Any
    """Those of the particles whose states the hooks get. One index serves any number of states."""
    _tapes: dict[str, list[Array]] = attrs.Factory(dict)
    _averages: dict[int, float] = attrs.Factory(dict)

    def __call__(self, kind: str, number: int) -> Any:
        if kind == TIME:
            return self.t
        if kind == NUMBER:
            return self.account.trace.form_and_numbers[1][number]
        if kind == OWN:
            return self.account.influences.rows.column(number, self.rows)
        if number not in self._averages:
            own, summands = next(level for level in self.account.trace.levels if number in level[0])
            with supplying(attrs.evolve(self, rows=self.crowd_rows)):
                means = mean_of_rows(summands(self.crowd), len(self.crowd))
            self._averages.update(zip(own, means.tolist(), strict=True))
        return self._averages[number]

    def hook(self, name: str, *arrays: Array) -> Array:
        account, y = self.account, arrays[0]
        if name not in (*account.influences.hooks, "conserved"):
            return getattr(Diffusion, name)(Seen(account, self.hook), *arrays)  # type: ignore[no-any-return]
        if account.own_rows is not None and y.ndim != 2:
            result = self.hook(name, *(a.reshape(-1, a.shape[-1]) for a in arrays))
            return result.reshape(*y.shape[:-1], *result.shape[1:])

        def replayed(*given: Array) -> Array:
            if not account.has_averages:
                return self._called(name, self.rows, given)
            tape = iter(self.tape(name))
            with averaging(lambda _: self._next(tape, name)):
                return self._called(name, self.rows, given)

        try:
            return call(account.process, name, replayed, *arrays)
        except HookError as error:
            if not account.is_timed:
                raise
            raise HookError(f"At t = {self.t:.6g}, {error}") from error.__cause__

    def tape(self, name: str) -> list[Array]:
        if name not in self._tapes:
            self._tapes[name] = self.recorded(name)
        return self._tapes[name]

    def recorded(self, name: str, dW: float = 1) -> list[Array]:
        """The averages that a hook takes."""
        tape: list[Array] = []

        def record(x: Array) -> Array:
            tape.append(mean_of_rows(x, len(self.crowd)))
            return tape[-1].copy()

        arrays = [self.crowd]
        if name == "noise":
            arrays.append(np.full((len(self.crowd), self.account.noise_dim), float(dW)))
        with averaging(record), np.errstate(all="ignore"):
            self._called(name, self.crowd_rows, arrays)
        return tape

    def _called(self, name: str, rows: Any, arrays: Any) -> Array:
        rows = np.full(len(arrays[0]), rows) if isinstance(rows, int) else rows
        hook = getattr(self.account.influences.rows.only(rows), name)
        hook = hook if name == "conserved" else at_time(hook, np.float64(self.t))
        # A hook may work in place on what it is given.
        return hook(*(array.copy(order="K") for array in arrays))  # type: ignore[no-any-return]

    def _next(self, tape: Iterator[Array], name: str) -> Array:
        for mean in tape:
            return mean.copy()
        raise InputError(
            f"{self.account.name}.{name} calls average more often for some states than for others. "
            "Take all the averages first, and then choose among them."
        )


@contextmanager
def among(rows: Any) -> Iterator[None]:
    """Meanwhile the hooks get only these of the particles that they were getting."""
    now = current_supply.get(None)
    if isinstance(now, Instant) and now.account.own_rows is not None:
        with supplying(attrs.evolve(now, rows=now.rows[rows])):
            yield
    else:
        yield

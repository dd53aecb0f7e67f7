"""What compiled code is given beside the states, so that it works out nothing twice."""

from contextlib import nullcontext
from typing import Any, Self

import attrs
import numpy as np

from diffusions.arguments import Array
from diffusions.codegen.memory import aligned
from diffusions.codegen.program import Constants
from diffusions.recent import Recent
from diffusions.symbolic.function import Function, supplying
from diffusions.symbolic.givens import hoisted, values_of
from diffusions.symbolic.graph import AVERAGE, OWN, TIME
from diffusions.theory.account import Account
from diffusions.theory.changing.instant import Instant
from diffusions.theory.changing.varying import VaryingAccount


@attrs.frozen(eq=False)
class Feeds:
    """Two functions of no inputs, whose outputs are further inputs of the code."""

    shared: Function = attrs.Factory(lambda: Function([[]], []))
    """What depends on the time and the averages alone, and so is worked out once in a step."""
    own: Function = attrs.Factory(lambda: Function([[]], []))
    """What depends on a particle's own row alone, and so is worked out once for many steps."""

    @classmethod
    def split_off(cls, function: Function) -> tuple[Function, Self]:
        function, shared = hoisted(function, TIME, AVERAGE)
        function, own = hoisted(function, OWN)
        return function, cls(shared, own)

    @property
    def counts(self) -> tuple[int, int]:
        return len(self.shared.outputs), len(self.own.outputs)


@attrs.frozen(eq=False)
class Supplier:
    """Works out the feeds and the constants of one process, with NumPy."""

    account: Account
    lag: float
    """See `Method.lag`."""
    _tables: Recent[Array] = attrs.field(init=False, factory=Recent)

    def constants(self, constants: Constants) -> Array:
        with self._supplying():
            return constants.values()

    def table(self, function: Function, times: Array) -> Array:
        """(times, outputs). All the blocks of a run ask for the same ones."""

        def worked_out() -> Array:
            with self._supplying(t=times):
                return np.ascontiguousarray(values_of(function, len(times)))

        return self._tables.get((function, times.tobytes()), worked_out)

    def columns(self, function: Function, span: range, width: int) -> Array:
        """(outputs, width). Beyond the span, the last particle is repeated."""
        columns = aligned((len(function.outputs), width))
        if columns.size:
            with self._supplying(rows=slice(span.start, span.stop)):
                columns[:, : len(span)] = values_of(function, len(span)).T
            columns[:, len(span) :] = columns[:, [len(span) - 1]]
        return columns

    def _supplying(self, t: Any = None, rows: Any = None) -> Any:
        account = self.account
        if not isinstance(account, VaryingAccount):
            return nullcontext()
        return supplying(Instant(account, t, np.empty(0), None, rows))

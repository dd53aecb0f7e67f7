"""The time and the averages with which a block on NumPy takes its next step."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import attrs
import numpy as np

from diffusions.arguments import Array
from diffusions.engine.kernels.base import Block
from diffusions.engine.planning.grid import Window
from diffusions.engine.planning.method import Method
from diffusions.symbolic.function import supplying
from diffusions.theory.changing.varying import VaryingAccount


def supplied(
    block: Block,
    method: Method,
    window: Window,
    increments: Array | None,
    take: Callable[[Window, Array | None], Any],
) -> AbstractContextManager[None]:
    """For a window of at most one step. `take` takes a window with what is then supplied.

    The averages halfway are those of a trial half step, which is then undone.
    """
    account = method.account
    if not (isinstance(account, VaryingAccount) and window.steps.any()):
        return nullcontext()

    def instant(share: float) -> AbstractContextManager[None]:
        t, y = window.times(share)[0], np.array(block.state, order="F")
        return supplying(account.instant(t, y, block.span.start))

    if not (method.lag and account.has_averages):
        return instant(method.lag)
    memory, counts = block.save(), block.take_counts()
    trial = attrs.evolve(window, dt=window.dt / 2, recorded=np.zeros_like(window.recorded))
    with instant(0):
        take(trial, None if increments is None else increments * 0.5**0.5)
    halfway = instant(method.lag)
    block.restore(memory)
    block.boundary_events, block.counts = counts
    return halfway

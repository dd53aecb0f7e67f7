"""When steps are taken, and when the ensemble is recorded."""

from collections.abc import Iterator
from typing import Self

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

from diffusions.arguments import Array, Mask, as_array
from diffusions.errors import InputError, brief
from diffusions.limits import Need, require_room

_DEFAULT_INTERVALS = 100
_MOST_STEPS = 1e13


@attrs.frozen(eq=False)
class Window:
    """A stretch of a run. Leg i is `steps[i]` steps of `dt[i]`, and may end in a record."""

    first_step: int
    steps: NDArray[np.int64]
    dt: Array
    recorded: Mask


@attrs.frozen(eq=False)
class TimeGrid:
    """Legs of equal steps. `ends[i]` steps have been taken when leg i is over."""

    times: Array
    ends: NDArray[np.int64]
    dt: Array
    recorded: Mask

    @classmethod
    def build(cls, t_end: float, dt: float | None, save_at: ArrayLike | None) -> Self:
        """With no dt, each step goes from one saved time to the next."""
        if dt is not None and t_end / dt > _MOST_STEPS:
            raise InputError(
                f"t_end = {t_end:g} and dt = {dt:g} make {t_end / dt:.3g} steps, and at most "
                f"{_MOST_STEPS:g} can be taken. Use a larger dt."
            )
        times = _default_times(t_end, dt) if save_at is None else _saved_times(save_at, t_end)
        stops = np.append(times, t_end)
        spans = np.diff(stops, prepend=0)
        if dt is None:
            whole, dt, short = np.zeros(len(spans), dtype=np.int64), t_end, spans
        else:
            whole, short = _whole_steps(spans, stops, dt)
        # Each interval is a leg of whole steps, then a leg of at most one short step.
        steps = np.column_stack([whole, short > 0]).ravel()
        sizes = np.column_stack([np.full_like(short, dt), short]).ravel()
        recorded = np.zeros(len(steps), dtype=bool)
        recorded[1 : 2 * len(times) : 2] = True
        needed = recorded | (steps > 0)
        return cls(times, np.cumsum(steps[needed]), sizes[needed], recorded[needed])

    @classmethod
    def going_on(cls, done: int, time: float, steps: int, dt: float) -> Self:
        """More steps, with no record, after `done` steps that took this `time`."""
        sizes = np.array([time / max(done, 1), dt])
        return cls(np.empty(0), np.array([done, done + steps]), sizes, np.zeros(2, dtype=bool))

    @property
    def steps(self) -> int:
        return int(self.ends[-1])

    def time_after(self, steps: int) -> float:
        return float(np.diff(np.minimum(self.ends, steps), prepend=0) @ self.dt)

    def legs_within(self, steps: int) -> int:
        """How many legs are over after so many steps. One of no steps at the start is not yet."""
        return int(np.searchsorted(self.ends, steps, side="right")) if steps else 0

    def windows(
        self, most_steps: int, most_records: int, begin: int = 0, end: int | None = None
    ) -> Iterator[Window]:
        """These steps, in pieces short enough to stop between and small enough to record."""
        end = self.steps if end is None else end
        leg, done = self.legs_within(begin), begin
        while done < end or leg < self.legs_within(end):
            reach = min(done + most_steps, end)
            stop = min(self.legs_within(reach), leg + 2 * most_records)
            if stop == leg:
                yield Window(
                    done, np.array([reach - done]), self.dt[leg : leg + 1], np.zeros(1, bool)
                )
                done = reach
            else:
                steps = np.diff(self.ends[leg:stop], prepend=done)
                yield Window(done, steps, self.dt[leg:stop], self.recorded[leg:stop])
                leg, done = stop, int(self.ends[stop - 1])


def _whole_steps(spans: Array, stops: Array, dt: float) -> tuple[NDArray[np.int64], Array]:
    """How many steps of dt fit each span, and the short step that is left, if any."""
    nearest = np.rint(spans / dt)
    # 0.3 / 0.1 is not quite 3, and the error grows with the time itself.
    rounding = 1e-9 * np.minimum(dt, stops) + 4 * np.spacing(stops)
    fits = np.abs(spans - nearest * dt) <= rounding
    whole = np.where(fits, nearest, np.floor(spans / dt))
    return whole.astype(np.int64), np.where(fits, 0, spans - whole * dt)


def _default_times(t_end: float, dt: float | None) -> Array:
    if dt is None:
        return np.linspace(0, t_end, _DEFAULT_INTERVALS + 1)
    whole, short = _whole_steps(np.array([t_end]), np.array([t_end]), dt)
    steps = int(whole[0] + (short[0] > 0))
    marks = np.unique(np.rint(np.linspace(0, steps, _DEFAULT_INTERVALS + 1)))
    return np.append(marks[:-1] * dt, t_end)


def _saved_times(save_at: ArrayLike, t_end: float) -> Array:
    times = np.atleast_1d(as_array("save_at", save_at))
    require_room(Need(13 * times.size, f"{times.size:,} times", "Use fewer times in save_at."))
    if times.ndim != 1 or np.any(np.diff(times) <= 0):
        raise InputError(f"save_at = {brief(times)}: it must be a list of increasing times.")
    for time in times[(times < 0) | (times > t_end + 4 * np.spacing(t_end))]:
        raise InputError(f"save_at has {time:g}: every time must be from 0 to t_end = {t_end:g}.")
    return np.minimum(times, t_end)

"""A small cache, for results whose key is not their function's arguments."""

import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

Value = TypeVar("Value")

_MOST_KEPT = 16


class Recent(Generic[Value]):
    def __init__(self) -> None:
        self._kept: dict[Hashable, Value] = {}
        self._lock = threading.Lock()

    def get(self, key: Hashable | None, make: Callable[[], Value]) -> Value:
        """With no key, the value is made anew and is not kept."""
        with self._lock:
            if key in self._kept:
                return self._kept.setdefault(key, self._kept.pop(key))
        value = make()
        if key is not None:
            with self._lock:
                self._kept[key] = value
                if len(self._kept) > _MOST_KEPT:
                    del self._kept[next(iter(self._kept))]
        return value

"""A least-recently-used cache, which evicts an item at the same time on all ranks."""

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

T = TypeVar("T")


class Recent(Generic[T]):
    """A cache of the ``size`` most recently used items.

    If a key contains the ``id`` of an object, the cached item must keep that object alive.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        self._items: dict[Hashable, T] = {}

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return the item for a key. If it is not cached, create it by calling ``make``."""
        self._items[key] = self._items.pop(key) if key in self._items else make()
        if len(self._items) > self._size:
            del self._items[next(iter(self._items))]
        return self._items[key]

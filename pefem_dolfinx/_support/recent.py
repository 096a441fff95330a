"""A cache that forgets at the same time on all ranks."""

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

T = TypeVar("T")


class Recent(Generic[T]):
    """The items that were used last, by key. An item must keep alive what its key has ids of."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._items: dict[Hashable, T] = {}

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        """The item for a key, which is made if there is none."""
        self._items[key] = self._items.pop(key) if key in self._items else make()
        if len(self._items) > self._size:
            del self._items[next(iter(self._items))]
        return self._items[key]

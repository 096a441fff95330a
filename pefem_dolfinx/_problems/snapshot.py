"""The detection of changes in the values of functions and constants."""

from collections.abc import Iterable

import numpy as np
from dolfinx import fem

from .._support.arrays import Array


class Snapshot:
    """Copies of this rank's values of some functions and constants.

    A user may write directly into their arrays, so only comparing the values shows every change.
    """

    def __init__(self, items: Iterable[fem.Function | fem.Constant]) -> None:
        self._items = list(dict.fromkeys(items))
        self._copies: list[Array] | None = None

    def take(self) -> None:
        """Copy the current values."""
        self._copies = [_values(item).copy() for item in self._items]

    def differs(self) -> bool:
        """Return True if any value has changed since :meth:`take`, or if that was never called."""
        if self._copies is None:
            return True
        return not all(map(np.array_equal, map(_values, self._items), self._copies))


def _values(item: fem.Function | fem.Constant) -> Array:
    return item.x.array if isinstance(item, fem.Function) else item.value

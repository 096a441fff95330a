"""The values of some functions and constants, to see whether they change."""

from collections.abc import Iterable

import numpy as np
from dolfinx import fem

from .._support.arrays import Array


class Snapshot:
    """Copies of this rank's values. A user may write into the arrays, so nothing less would do."""

    def __init__(self, items: Iterable[fem.Function | fem.Constant]) -> None:
        self._items = list(dict.fromkeys(items))
        self._copies: list[Array] | None = None

    def take(self) -> None:
        """Copy the values as they are now."""
        self._copies = [_values(item).copy() for item in self._items]

    def differs(self) -> bool:
        """Whether any is not as it was, or none were copied."""
        if self._copies is None:
            return True
        return not all(map(np.array_equal, map(_values, self._items), self._copies))


def _values(item: fem.Function | fem.Constant) -> Array:
    return item.x.array if isinstance(item, fem.Function) else item.value

"""The boundary values with which a system's weak conditions were last assembled."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager

import numpy as np

from ..._pointwise import Values
from ..terms.measures import Batch
from .condition import Condition
from .constraints import for_values
from .values import Value


class ValueLog:
    """Evaluates boundary values, and keeps the last result on each batch. Not collective.

    A reaction belongs to the last solve, but a value may have changed since, and a callable cannot
    be set back.
    """

    def __init__(self) -> None:
        self._last: dict[Hashable, list[Values]] = {}
        self._is_replaying = False

    def target(self, condition: Condition, value: Value, batch: Batch) -> list[Values]:
        """Evaluate the flat components of ``g(η)``, or return the last ones during a replay."""
        key = condition, value, batch.index.tobytes(), len(batch.w)
        if not (self._is_replaying and key in self._last):
            self._last[key] = [np.array(g) for g in condition.target(value, for_values(batch))]
        return self._last[key]

    @contextmanager
    def replaying(self) -> Iterator[None]:
        """Use the last values in place of the present ones, within a ``with`` statement."""
        self._is_replaying = True
        try:
            yield
        finally:
            self._is_replaying = False

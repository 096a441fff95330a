"""Detect which constants and functions of a term have changed, by comparing their values."""

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
import ufl
from dolfinx import fem

from ..._extension.fits import FittedCells
from ..._extension.points import values_in
from ..._support.arrays import Array

Datum: TypeAlias = fem.Function | fem.Constant


class Changes:
    """Detects changes by comparing data with copies, since writing to an array leaves no trace.

    Args:
        terminals: The terminals of the term. Its functions must be on the boundary's own mesh.
        cells: The cells that the term reads.
        fits: The patch fits, which provide the values that the term reads from other cells and
            ranks.
    """

    def __init__(
        self, terminals: Iterable[ufl.classes.Terminal], cells: Array, fits: FittedCells
    ) -> None:
        self._data = dict.fromkeys(t for t in terminals if isinstance(t, Datum))
        self._cells = cells
        self._fits = fits
        self._copies: dict[Datum, bytes] = {}

    @property
    def steady(self) -> set[Datum]:
        """The functions and constants that have not been seen to change since :meth:`start`."""
        return set(self._copies)

    def start(self) -> None:
        """Copy the current values of all data. The functions must have been loaded."""
        self._copies = {datum: self._values(datum) for datum in self._data}

    def detect(self, data: Iterable[Datum]) -> bool:
        """Return whether any of these steady data have changed, and mark those as not steady."""
        changed = [datum for datum in data if self._values(datum) != self._copies[datum]]
        for datum in changed:
            del self._copies[datum]
        return bool(changed)

    def _values(self, datum: Datum) -> bytes:
        if isinstance(datum, fem.Constant):
            return np.asarray(datum.value).tobytes()
        found = values_in(datum, self._cells), *self._fits.loaded(datum)
        return b"".join(values.tobytes() for values in found)

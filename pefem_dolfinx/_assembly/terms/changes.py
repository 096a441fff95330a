"""Decide when and how to store a repeated term, from the changes of its constants and functions."""

from collections.abc import Container, Iterable
from functools import partial
from itertools import compress
from typing import NamedTuple, TypeAlias

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from ..._extension.fields import QuadratureField, fields
from ..._extension.fits import FittedCells
from ..._extension.points import values_in
from ..._extension.submeshes import lives_on
from ..._kernels.build import SCALAR
from ..._pointwise import Program
from ..._support.arrays import Array

Datum: TypeAlias = fem.Function | fem.Constant

_MIN_ASSEMBLIES = 8  # the minimum number of assemblies before a term is stored
# Changes are watched in only this many of those assemblies, the last ones, because the first steps
# of a loop may be atypical.
_WATCHED = 4


class Changes:
    """Detects changes by comparing data with copies, since writing to an array leaves no trace.

    Args:
        terminals: The terminals of the term. Its functions must be on the boundary's own mesh.
        cells: The cells that the term reads.
        fits: The patch fits, which provide the values that the term reads from other cells and
            ranks.
        comm: If given, a change on any rank counts on all, and :meth:`detect` is collective.
    """

    def __init__(
        self,
        terminals: Iterable[ufl.classes.Terminal],
        cells: Array,
        fits: FittedCells,
        comm: MPI.Comm = MPI.COMM_SELF,
    ) -> None:
        self._data = dict.fromkeys(t for t in terminals if isinstance(t, Datum))
        self._cells = cells
        self._fits = fits
        self._comm = comm
        self._copies: dict[Datum, bytes] = {}

    @property
    def steady(self) -> set[Datum]:
        """The functions and constants that have not been seen to change since :meth:`start`."""
        return set(self._copies)

    def start(self) -> None:
        """Copy the current values of all data. The functions must have been loaded."""
        self._copies = {datum: self._values(datum) for datum in self._data}

    def detect(self, data: Container[Datum]) -> bool:
        """Return whether any of these steady data have changed, and mark those as not steady."""
        watched = [datum for datum in self._copies if datum in data]
        changed = np.array([self._values(datum) != self._copies[datum] for datum in watched], bool)
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, changed, MPI.LOR)
        for datum in compress(watched, changed):
            del self._copies[datum]
        return bool(changed.any())

    def _values(self, datum: Datum) -> bytes:
        if isinstance(datum, fem.Constant):
            return np.asarray(datum.value).tobytes()
        found = values_in(datum, self._cells), *self._fits.loaded(datum)
        return b"".join(values.tobytes() for values in found)


class Countdown:
    """Counts the assemblies of a term on the space ``V``, until it is worth storing."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        # Storing costs about one assembly for every two dofs of a cell, so wait for that many
        # assemblies first.
        self._delay = max(_MIN_ASSEMBLIES, V.element.space_dimension // 2)
        self._calls = 0  # the number of assemblies since the last attempt to store

    def is_due(self, changes: Changes) -> bool:
        """Count an assembly, watch for changes in the last ones, and return whether to store."""
        self._calls += 1
        left = self._delay - self._calls
        if left == _WATCHED:
            changes.start()
        elif left < _WATCHED:
            changes.detect(changes.steady)
        if left <= 0:
            # If this attempt fails or its result is soon dropped, the next may too. So wait twice
            # as long before it.
            self._calls = 0
            self._delay = 2 * self._delay
        return left <= 0


class AffineSplit(NamedTuple):
    """A linear form's integrand, split as ``Σ a_u(u, v) + L_0(v)``.

    Attributes:
        bilinear: The integrand ``a_u`` of each function u.
        constant: ``L_0``, if there is such a part and its data are steady.
        rest: ``L_0``, if it depends on data that change.
        steady: The data that ``bilinear`` and ``constant`` depend on.
    """

    bilinear: dict[fem.Function, Program]
    constant: Program | None
    rest: Program | None
    steady: set[Datum]


def affine_split(program: Program, steady: set[Datum]) -> AffineSplit | None:
    """Split an integrand, or return ``None`` if some ``a_u`` would depend on changing data."""
    # If the term is affine in all its functions, none of them has to be watched for changes.
    functions = {u for u in _data(program) if isinstance(u, fem.Function)}
    affine_in = partial(program.affine_in, real=SCALAR.kind != "c")
    if (parts := affine_in(functions) or affine_in(functions - steady)) is None:
        return None
    rest = parts.pop(None, None)
    fixed = set[Datum]().union(*map(_data, parts.values()))
    if not fixed <= steady:
        return None
    if rest is not None and _data(rest) <= steady:
        return AffineSplit(parts, rest, None, fixed | _data(rest))
    return AffineSplit(parts, None, rest, fixed)


def is_affine_candidate(program: Program, V: fem.FunctionSpace) -> bool:
    """Return whether all functions of an integrand are extended as a trial function would be."""
    functions = [u for u in program.terminals if isinstance(u, fem.Function)]
    found = [field for u in functions for field in fields(u.ufl_element())]
    return (
        not program.crosses
        and all(lives_on(u, V.mesh) for u in functions)
        and not any(isinstance(field, QuadratureField) for field in found)
    )


def _data(program: Program) -> set[Datum]:
    """Return the functions and constants that a program depends on."""
    return {terminal for terminal in program.terminals if isinstance(terminal, Datum)}

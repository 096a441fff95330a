"""A term of a linear form as sparse matrices, for time loops.

Most right-hand sides are ``L(v) = Σ a_u(u, v) + L_0(v)`` in the functions u that change from step
to step. Each ``a_u`` is then a matrix, and ``L_0`` a vector, for as long as all else stays as it
is. Nothing here communicates, so each rank decides for itself.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse
from dolfinx import fem

from ..._extension.fields import Field, QuadratureField, dofs_in, fields
from ..._extension.fit import PatchFit
from ..._extension.fits import Materials
from ..._extension.submeshes import lives_on
from ..._kernels.build import SCALAR
from ..._pointwise import Program
from ..._support.arrays import Array
from .changes import Changes, Datum
from .measures import Measures
from .steps import shares_of
from .term import Term

_LEAST_PATIENCE = 8  # assemblies before a term is stored
_WATCHED = 4  # the last of them, which show what changes; the first steps of a loop may differ

Source = tuple[Field, PatchFit] | None
"""What a matrix acts on: the loaded values on the patches of a fit, or else a function's array."""


class _SourceMatrix(NamedTuple):
    """The part of ``a_u`` that reads one source, ``(dofs, entries of the source)``."""

    u: fem.Function
    source: Source
    entries: scipy.sparse.csr_array


@dataclass(frozen=True, eq=False)
class _Stored:
    """The parts of a term.

    Attributes:
        steady: The data that they were made with.
        materials: Those that the fits kept to.
        dofs: The entries of the vector that they add to.
        matrices: Those of the functions that may change.
        constant: ``L_0`` at those dofs, or zero.
        rest: ``L_0``, if it holds a constant that changes.
    """

    steady: set[Datum]
    materials: Materials
    dofs: Array
    matrices: list[_SourceMatrix]
    constant: Array
    rest: Term | None


class RepeatedTerm:
    """A term of a linear form on ``V``, which is stored once that is seen to pay."""

    def __init__(self, term: Term, V: fem.FunctionSpace, measures: Measures) -> None:
        self._term = term
        self._V = V
        self._measures = measures
        self._changes: Changes | None = None
        self._stored: _Stored | None = None
        self._storable = not term.is_empty and _can_be_stored(term, V)
        # Storing costs about one assembly for every two dofs of a cell. It waits for as many.
        self._patience = max(_LEAST_PATIENCE, V.element.space_dimension // 2)
        self._calls = 0  # since the last attempt

    def add_to(self, b: Array) -> None:
        """Add it to an array. Its functions must have been loaded."""
        if self._measures.keep and self._storable:
            self._bring_up_to_date(len(b))
        if (stored := self._stored) is None:
            self._term.add_to(b, [self._V], self._measures)
            return
        values = stored.constant
        for u, source, matrix in stored.matrices:
            x = u.x.array if source is None else self._measures.fits.values(u, *source).ravel()
            values = values + matrix @ x
        b[stored.dofs] += values
        if stored.rest is not None:
            stored.rest.add_to(b, [self._V], self._measures)

    def _bring_up_to_date(self, size: int) -> None:
        """Drop the stored parts if their data have changed, or make them if it is time to."""
        term = self._term
        fits = self._measures.fits
        if self._changes is None:
            cells = self._measures.facets.cells[term.index]
            self._changes = Changes(term.program.terminals, cells, fits)
        if (stored := self._stored) is not None:
            if stored.materials is fits.materials and not self._changes.look(stored.steady):
                return
            self._stored = None
        self._calls += 1
        left = self._patience - self._calls
        if left == _WATCHED:
            self._changes.start()
        elif left < _WATCHED:
            self._changes.look(self._changes.steady)
        if left <= 0:
            # An attempt that fails, or whose result is soon dropped, may well do so again.
            self._calls = 0
            self._patience = 2 * self._patience
            self._stored = _store(term, self._V, self._measures, self._changes.steady, size)


def _can_be_stored(term: Term, V: fem.FunctionSpace) -> bool:
    """Whether all its functions are extended as a trial function is."""
    functions = [u for u in term.program.terminals if isinstance(u, fem.Function)]
    return (
        term.sampling is None
        and not term.program.crosses
        and all(lives_on(u, V.mesh) for u in functions)
        and not any(
            isinstance(field, QuadratureField)
            for u in functions
            for field in fields(u.ufl_element())
        )
    )


def _store(
    term: Term, V: fem.FunctionSpace, measures: Measures, steady: set[Datum], size: int
) -> _Stored | None:
    """The parts of a term, unless it has none or they do not fit in the budget."""
    data = _data(term.program)
    # If it is affine in all functions, none has to be watched.
    functions = {u for u in data if isinstance(u, fem.Function)}
    affine_in = partial(term.program.affine_in, real=SCALAR.kind != "c")
    if (parts := affine_in(functions) or affine_in(functions - steady)) is None:
        return None
    rest = replace(term, program=parts.pop(None)) if None in parts else None
    held = set[Datum]().union(*map(_data, parts.values()))
    if not held <= steady:
        return None
    constant = np.zeros(size, dtype=SCALAR)
    if rest is not None and _data(rest.program) <= steady:
        rest.add_to(constant, [V], measures)
        held = held | _data(rest.program)
        rest = None

    dofs = np.unique(dofs_in(V, measures.facets.cells[term.index]))
    matrices: list[_SourceMatrix] = []
    nbytes = dofs.nbytes + constant[dofs].nbytes
    for u, program in parts.items():
        pieces = _pieces(replace(term, program=program), V, u, measures, dofs)
        if (found := _summed(pieces, measures.budget.left - nbytes)) is None:
            return None
        for source, A in found.items():
            matrices.append(_SourceMatrix(u, source, A))
            nbytes += A.data.nbytes + A.indices.nbytes + A.indptr.nbytes
    stored = _Stored(held, measures.fits.materials, dofs, matrices, constant[dofs], rest)
    return stored if measures.budget.claim(stored, nbytes) else None


def _data(program: Program) -> set[Datum]:
    return {terminal for terminal in program.terminals if isinstance(terminal, Datum)}


def _pieces(
    term: Term, V: fem.FunctionSpace, u: fem.Function, measures: Measures, dofs: Array
) -> Iterator[tuple[Source, scipy.sparse.coo_array]]:
    """Matrices that add up to a bilinear term between some sorted dofs of ``V`` and ``u``."""
    spaces = [V, u.function_space]
    for batch in measures.batches(term.rule, term.index):
        points = batch.points
        values = term.for_kernel(spaces, batch, term.program(batch.terminals()))
        for share in shares_of(spaces, points, term.rows(V, batch, values)):
            source: Source = None
            cells = points.cells
            width = len(u.x.array)
            if (fitted := share.fitted) is None:
                columns = dofs_in(u.function_space, cells)
            else:
                source = (share.field, fitted.fit)
                cells = cells[fitted.at]
                loaded = measures.fits.values(u, *source)  # (patches, slots, nodes, components)
                columns = fitted.rows[:, None] * loaded[0].size + np.arange(loaded[0].size)
                width = loaded.size
            rows = np.searchsorted(dofs, dofs_in(V, cells))
            dense = share.matrices(spaces, points, points, values)
            yield source, _sparse(dense, rows, columns, (len(dofs), width))


def _sparse(
    dense: Array, rows: Array, columns: Array, shape: tuple[int, int]
) -> scipy.sparse.coo_array:
    """The entries of matrices ``(n, a, b)`` at rows ``(n, a)`` and columns ``(n, b)``."""
    i, j = np.broadcast_arrays(rows[:, :, None].astype(np.int32), columns[:, None].astype(np.int32))
    used = dense != 0
    return scipy.sparse.coo_array((dense[used], (i[used], j[used])), shape=shape)


def _summed(
    pieces: Iterable[tuple[Source, scipy.sparse.coo_array]], room: int
) -> dict[Source, scipy.sparse.csr_array] | None:
    """The sum for each source, unless it takes more than ``room`` bytes to make."""
    by_source = defaultdict(list)
    for source, piece in pieces:
        by_source[source].append(piece)
        # The pieces, their concatenation and their sum exist at once.
        if (room := room - 3 * (piece.data.nbytes + 2 * piece.row.nbytes)) < 0:
            return None
    sums = {}
    for source, some in by_source.items():
        values, i, j = map(
            np.concatenate, zip(*((A.data, A.row, A.col) for A in some), strict=True)
        )
        total = scipy.sparse.csr_array((values, (i, j)), shape=some[0].shape)
        del values, i, j
        sums[source] = total.copy()  # which frees the room that its duplicates took
    return sums

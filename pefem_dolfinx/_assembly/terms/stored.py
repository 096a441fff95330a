"""Store a term of a linear form as sparse matrices, to speed up time loops.

Most right-hand sides have the form ``L(v) = Σ a_u(u, v) + L_0(v)``, where the functions u change
from step to step. As long as all other data stay the same, each ``a_u`` is a fixed matrix and
``L_0`` is a fixed vector. Nothing here communicates, so each rank decides independently.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse
from dolfinx import fem

from ..._extension.fields import Field, dofs_in
from ..._extension.fit import PatchFit
from ..._extension.fits import Materials
from ..._kernels.build import SCALAR
from ..._support.arrays import Array
from .changes import Changes, Countdown, Datum, affine_split, is_affine_candidate
from .limits import with_limits
from .measures import Measures
from .steps import parts_of
from .term import Term

Source = tuple[Field, PatchFit] | None
"""What a matrix multiplies: the loaded values on a fit's patches, or for ``None`` ``u.x.array``."""


class _SourceMatrix(NamedTuple):
    """The part of ``a_u`` that multiplies one source, ``(dofs, entries of the source)``."""

    u: fem.Function
    source: Source
    entries: scipy.sparse.csr_array


@dataclass(frozen=True, eq=False)
class _Stored:
    """A term in its stored form.

    Attributes:
        steady: The functions and constants whose values are built into the matrices and ``L_0``.
        materials: The materials that the patch fits were made with.
        dofs: The entries of the vector that the term adds to.
        matrices: The matrices of the functions that may change.
        constant: ``L_0`` at those dofs, or zero.
        rest: ``L_0`` as a term to assemble each time, if it depends on a constant that changes.
    """

    steady: set[Datum]
    materials: Materials
    dofs: Array
    matrices: list[_SourceMatrix]
    constant: Array
    rest: Term | None


class RepeatedTerm:
    """A term of a linear form on ``V``, which is stored once it has been assembled often enough."""

    def __init__(self, term: Term, V: fem.FunctionSpace, measures: Measures) -> None:
        self._term = term
        self._V = V
        self._measures = measures
        self._changes: Changes | None = None
        self._stored: _Stored | None = None
        is_plain = not term.is_empty and term.sampling is None
        self._storable = is_plain and is_affine_candidate(term.program, V)
        self._countdown = Countdown(V)

    def add_to(self, b: Array) -> None:
        """Add the term to an array. Its functions must have been loaded."""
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
        """Drop the stored form if its data have changed, and store the term when that is due."""
        term = self._term
        fits = self._measures.fits
        if self._changes is None:
            cells = self._measures.facets.cells[term.index]
            self._changes = Changes(term.program.terminals, cells, fits)
        if (stored := self._stored) is not None:
            if stored.materials is fits.materials and not self._changes.detect(stored.steady):
                return
            self._stored = None
        if self._countdown.is_due(self._changes):
            self._stored = _store(term, self._V, self._measures, self._changes.steady, size)


def _store(
    term: Term, V: fem.FunctionSpace, measures: Measures, steady: set[Datum], size: int
) -> _Stored | None:
    """Return the stored form of a term, or ``None`` if it has none or that exceeds the budget."""
    if (split := affine_split(term.program, steady)) is None:
        return None
    rest = None if split.rest is None else replace(term, program=split.rest)
    constant = np.zeros(size, dtype=SCALAR)
    if split.constant is not None:
        replace(term, program=split.constant).add_to(constant, [V], measures)

    dofs = np.unique(dofs_in(V, measures.facets.cells[term.index]))
    matrices: list[_SourceMatrix] = []
    nbytes = dofs.nbytes + constant[dofs].nbytes
    for u, program in split.bilinear.items():
        pieces = _pieces(replace(term, program=program), V, u, measures, dofs)
        if (found := _summed(pieces, measures.budget.left - nbytes)) is None:
            return None
        for source, A in found.items():
            if not np.isfinite(A.data).all():  # u / r has a limit on the axis, but 1 / r has none
                return None
            matrices.append(_SourceMatrix(u, source, A))
            nbytes += A.data.nbytes + A.indices.nbytes + A.indptr.nbytes
    stored = _Stored(split.steady, measures.fits.materials, dofs, matrices, constant[dofs], rest)
    return stored if measures.budget.claim(stored, nbytes) else None


def _pieces(
    term: Term, V: fem.FunctionSpace, u: fem.Function, measures: Measures, dofs: Array
) -> Iterator[tuple[Source, scipy.sparse.coo_array]]:
    """Yield sparse matrices that add up to a bilinear term, each with the source it multiplies.

    The rows are the sorted ``dofs`` of ``V``, and the columns are the values of ``u``.
    """
    spaces = [V, u.function_space]
    for batch in measures.batches(term.rule, term.index):
        points = batch.points
        values = with_limits(term.program, points, batch.terminals())
        values = term.for_kernel(spaces, batch, values)
        for part in parts_of(spaces, points, term.rows(V, batch, values)):
            source: Source = None
            cells = points.cells
            width = len(u.x.array)
            if (fitted := part.fitted) is None:
                columns = dofs_in(u.function_space, cells)
            else:
                source = (part.field, fitted.fit)
                cells = cells[fitted.at]
                loaded = measures.fits.values(u, *source)  # (patches, slots, nodes, components)
                columns = fitted.rows[:, None] * loaded[0].size + np.arange(loaded[0].size)
                width = loaded.size
            rows = np.searchsorted(dofs, dofs_in(V, cells))
            dense = part.matrices(spaces, points, points, values)
            yield source, _sparse(dense, rows, columns, (len(dofs), width))


def _sparse(
    dense: Array, rows: Array, columns: Array, shape: tuple[int, int]
) -> scipy.sparse.coo_array:
    """Scatter dense matrices ``(n, a, b)`` to the rows ``(n, a)`` and the columns ``(n, b)``."""
    i, j = np.broadcast_arrays(rows[:, :, None].astype(np.int32), columns[:, None].astype(np.int32))
    used = dense != 0
    return scipy.sparse.coo_array((dense[used], (i[used], j[used])), shape=shape)


def _summed(
    pieces: Iterable[tuple[Source, scipy.sparse.coo_array]], bytes_left: int
) -> dict[Source, scipy.sparse.csr_array] | None:
    """Sum the pieces for each source. Return ``None`` if that needs more than ``bytes_left``."""
    by_source = defaultdict(list)
    for source, piece in pieces:
        by_source[source].append(piece)
        # The pieces, their concatenation and their sum exist at once.
        if (bytes_left := bytes_left - 3 * (piece.data.nbytes + 2 * piece.row.nbytes)) < 0:
            return None
    sums = {}
    for source, some in by_source.items():
        values, i, j = map(
            np.concatenate, zip(*((A.data, A.row, A.col) for A in some), strict=True)
        )
        total = scipy.sparse.csr_array((values, (i, j)), shape=some[0].shape)
        del values, i, j
        sums[source] = total.copy()  # frees the memory of the duplicate entries
    return sums

"""A term of a linear form as sparse matrices, for time loops.

Most right-hand sides are ``L(v) = Σ a_u(u, v) + L_0(v)`` in the functions u that change from step
to step. Each ``a_u`` is then a matrix, and ``L_0`` a vector, for as long as all else stays as it
is. Nothing here communicates, so each rank decides for itself.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse
from dolfinx import fem

from ..._extension.fields import Field, QuadratureField, dofs_in, fields
from ..._extension.fit import PatchFit
from ..._extension.fits import Materials
from ..._extension.submeshes import lives_on
from ..._kernels.build import SCALAR
from ..._support.arrays import Array
from .changes import Changes, Datum
from .measures import Measures
from .steps import shares_of
from .term import Term

_PATIENCE = 8  # assemblies before a term is stored, which costs about as much as those

Source = tuple[Field, PatchFit] | None
"""What a matrix acts on: the loaded values on the patches of a fit, or else a function's array."""


@dataclass(frozen=True, eq=False)
class _Stored:
    """The parts of a term.

    Attributes:
        steady: The data that they were made with.
        materials: Those that the fits kept to.
        dofs: The entries of the vector that they add to.
        matrices: Each function that may change, with a matrix ``(dofs, source)``.
        constant: ``L_0`` at those dofs, or zero.
        rest: ``L_0``, if it holds a constant that changes.
    """

    steady: set[Datum]
    materials: Materials
    dofs: Array
    matrices: list[tuple[fem.Function, Source, scipy.sparse.csr_array]]
    constant: Array
    rest: Term | None


class RepeatedTerm:
    """A term of a linear form on ``V``, which is stored once that is seen to pay."""

    def __init__(self, term: Term, V: fem.FunctionSpace, measures: Measures) -> None:
        self._term, self._V, self._measures = term, V, measures
        self._changes: Changes | None = None
        self._stored: _Stored | None = None
        self._hopeless = term.is_empty or not _can_be_stored(term, V)
        self._calls, self._patience = 0, _PATIENCE  # since the last attempt, and until the next

    def add_to(self, b: Array) -> None:
        """Add it to an array. Its functions must have been loaded."""
        if self._measures.keep and not self._hopeless:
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
        term, fits = self._term, self._measures.fits
        if self._changes is None:
            cells = self._measures.facets.cells[term.index]
            self._changes = Changes(term.program.terminals, cells, fits)
        if (stored := self._stored) is not None:
            if stored.materials is fits.materials and not self._changes.look(stored.steady):
                return
            self._stored = None
        self._calls += 1
        # The first steps of a loop are often unlike the others, and what fails may do so again.
        if (left := self._patience - self._calls) == _PATIENCE // 2:
            self._changes.start()
        elif left < _PATIENCE // 2:
            self._changes.look(self._changes.steady)
        if left == 0:
            self._stored = _store(term, self._V, self._measures, self._changes.steady, size)
            self._calls, self._patience = 0, 2 * self._patience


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
    term: Term, V: fem.FunctionSpace, measures: Measures, steady: Collection[Datum], size: int
) -> _Stored | None:
    """The parts of a term, unless it has none or they do not fit in the budget."""
    data = [t for t in term.program.terminals if isinstance(t, Datum)]
    # If it is affine in all functions, none has to be watched.
    functions = {u for u in data if isinstance(u, fem.Function)}
    affine_in = partial(term.program.affine_in, real=SCALAR.kind != "c")
    parts = affine_in(functions) or affine_in(functions - set(steady))
    if parts is None:
        return None
    changing = set(data) - set(steady)
    rest = replace(term, program=parts.pop(None)) if None in parts else None
    held = {t for program in parts.values() for t in program.terminals if isinstance(t, Datum)}
    if held & changing:
        return None
    constant = np.zeros(size, dtype=SCALAR)
    if rest is not None and not changing.intersection(rest.program.terminals):
        rest.add_to(constant, [V], measures)
        held, rest = held | set(data).intersection(rest.program.terminals), None

    dofs = np.unique(dofs_in(V, measures.facets.cells[term.index]))
    pieces, nbytes = defaultdict(list), 3 * dofs.nbytes
    for u, program in parts.items():
        for source, piece in _pieces(replace(term, program=program), V, u, measures, dofs):
            pieces[u, source].append(piece)
            nbytes += piece.data.nbytes + piece.indices.nbytes + piece.indptr.nbytes
            if 2 * nbytes > measures.budget.left:  # their sum needs room too
                return None
    matrices = [(u, source, sum(some[1:], some[0])) for (u, source), some in pieces.items()]
    stored = _Stored(held, measures.fits.materials, dofs, matrices, constant[dofs], rest)
    return stored if measures.budget.claim(stored, nbytes) else None


def _pieces(
    term: Term, V: fem.FunctionSpace, u: fem.Function, measures: Measures, dofs: Array
) -> Iterator[tuple[Source, scipy.sparse.csr_array]]:
    """Matrices that add up to a bilinear term between some sorted dofs of ``V`` and ``u``."""
    spaces = [V, u.function_space]
    for batch in measures.batches(term.rule, term.index):
        points = batch.points
        values = term.for_kernel(spaces, batch, term.program(batch.terminals()))
        for share in shares_of(spaces, points, term.rows(V, batch, values)):
            source: Source = None
            cells, width = points.cells, len(u.x.array)
            if (fitted := share.fitted) is None:
                columns = dofs_in(u.function_space, cells)
            else:
                source, cells = (share.field, fitted.fit), cells[fitted.at]
                loaded = measures.fits.values(u, *source)  # (patches, slots, nodes, components)
                columns = fitted.rows[:, None] * loaded[0].size + np.arange(loaded[0].size)
                width = loaded.size
            rows = np.searchsorted(dofs, dofs_in(V, cells))
            dense = share.matrices(spaces, points, points, values)
            yield source, _sparse(dense, rows, columns, (len(dofs), width))


def _sparse(
    dense: Array, rows: Array, columns: Array, shape: tuple[int, int]
) -> scipy.sparse.csr_array:
    """The sum of matrices ``(n, a, b)`` at rows ``(n, a)`` and columns ``(n, b)``."""
    f, i, j = np.nonzero(dense)
    at = rows.astype(np.int32)[f, i], columns.astype(np.int32)[f, j]
    return scipy.sparse.csr_array((dense[f, i, j], at), shape=shape)

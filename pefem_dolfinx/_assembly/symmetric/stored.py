"""Store the symmetric form's terms of a linear integral as sparse matrices, for time loops.

This is the twin of :mod:`..terms.stored`. The terms reach the cells of other ranks, so here the
ranks decide together, and everything is collective.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array

from ..._extension.fields import dofs_in, global_dofs, piola_fields
from ..._kernels.build import SCALAR
from ..._support.arrays import Array
from ..._support.fetch import Fetch, names_of
from ..._support.parallel import anywhere, collective
from ..algebra.layout import owned_size
from ..joints.periodic import Periodic
from ..terms.changes import Changes, Countdown, Datum, affine_split, is_affine_candidate
from .boundary_data import own_values
from .integrands import SymmetricTerms
from .measures import SymmetricMeasures
from .vectors import add_vectors


class _StoredDofs:
    """The dofs of a space in this rank's boundary cells and in the cells across from them.

    Attributes:
        numbers: Their global indices, sorted.
        fetch: Reads their values from their owners, or sends values there.
    """

    def __init__(self, V: fem.FunctionSpace, measures: SymmetricMeasures) -> None:
        measures.fetch_columns(V)
        own = global_dofs(V, dofs_in(V, measures.facets.cells))
        self.numbers = np.unique(np.vstack([own, *(cells.columns(V) for cells in measures.others)]))
        self.fetch = Fetch(V.mesh.comm, names_of(V.mesh.comm, owned_size(V), self.numbers))


@dataclass(frozen=True, eq=False)
class _StoredTerms:
    """The terms of ``Σ a_u(u, v) + L_0(v)`` in their stored form.

    Attributes:
        steady: The functions and constants whose values are built in.
        shares: The shares of the interfaces that are built in.
        phases: The phases of the periodic conditions that are built in.
        rows: The dofs that the terms add to.
        matrices: For each function u: u, the dofs that it is read at, and the matrix of ``a_u``.
        of_states: The terms of ``a_u`` for the functions that have boundary values.
        constant: ``L_0`` at the owned and ghost dofs, if it is steady.
        rest: The terms of ``L_0``, if it is not.
    """

    steady: set[Datum]
    shares: list[Array]
    phases: list[complex]
    rows: _StoredDofs
    matrices: list[tuple[fem.Function, _StoredDofs, csr_array]]
    of_states: list[SymmetricTerms]
    constant: Array | None
    rest: SymmetricTerms | None


class RepeatedTerms:
    """The terms of a linear integral on ``V``, which are stored once they are used often enough."""

    def __init__(
        self, terms: SymmetricTerms, V: fem.FunctionSpace, measures: SymmetricMeasures
    ) -> None:
        self._terms = terms
        self._V = V
        self._measures = measures
        program = terms.integral.program
        self._changes = Changes(
            program.terminals, measures.facets.cells, measures.fits, V.mesh.comm
        )
        self._countdown = Countdown(V)
        self._stored: _StoredTerms | None = None
        has_piola = any(piola_fields(u.ufl_element()) for u in terms.functions.values())
        rests = any(i.value is None for subject in terms.subjects.values() for i in subject.imposed)
        is_plain = terms.integral.sampling is None and not (has_piola or rests)
        self._storable = is_plain and is_affine_candidate(program, V)

    def add_to(self, b: Array) -> None:
        """Add the terms to an array of owned and ghost dofs."""
        if self._measures.keep and self._storable:
            self._bring_up_to_date(len(b))
        if (stored := self._stored) is None:
            add_vectors(b, self._V, self._terms.of_vector(), self._measures)
            return
        if stored.matrices:
            sums = sum(A @ at.fetch(u.x.array.__getitem__) for u, at, A in stored.matrices)
            np.add.at(b, *stored.rows.fetch.send(np.asarray(sums)))
        if stored.constant is not None:
            b += stored.constant
        for terms in stored.of_states:
            add_vectors(b, self._V, terms.of_boundary_values(own_values), self._measures)
        if stored.rest is not None:
            add_vectors(b, self._V, stored.rest.of_vector(), self._measures)

    def _bring_up_to_date(self, size: int) -> None:
        """Drop the stored form if its data have changed, and store the terms when that is due."""
        if (stored := self._stored) is not None:
            same_shares = list(map(id, stored.shares)) == list(map(id, self._shares()))
            if (
                same_shares
                and stored.phases == self._phases()
                and not self._changes.detect(stored.steady)
            ):
                return
            self._stored = None
        if self._countdown.is_due(self._changes):
            self._stored = self._store(size)

    def _shares(self) -> list[Array]:
        joined = self._terms.subjects[0].joined.values()
        return [shares for entry in joined for shares in entry.whole.shares.of.values()]

    def _phases(self) -> list[complex]:
        conditions = [i.condition for s in self._terms.subjects.values() for i in s.imposed]
        return [c.present_phase() for c in conditions if isinstance(c, Periodic)]

    def _store(self, size: int) -> _StoredTerms | None:
        """Return the stored form, or ``None`` if there is none or if it exceeds the budget."""
        terms = self._terms
        measures = self._measures
        comm = self._V.mesh.comm
        # The jump of a state changes with its boundary value, which may be any callable.
        steady = self._changes.steady - {*terms.states}
        if (split := affine_split(terms.integral.program, steady)) is None:
            return None
        rows = _StoredDofs(self._V, measures)
        matrices = []
        of_states = []
        nbytes = 0
        for u, program in split.bilinear.items():
            bilinear = terms.with_program(program, u)
            columns = _StoredDofs(u.function_space, measures)
            with collective(comm):
                spaces = self._V, u.function_space
                A = _sparse(bilinear, spaces, (rows, columns), measures.budget.left - nbytes)
            # u / r has a limit on the axis, but 1 / r has none.
            if anywhere(comm, A is None or not np.isfinite(A.data).all()):
                return None
            assert A is not None
            matrices.append((u, columns, A))
            nbytes += A.data.nbytes + A.indices.nbytes
            if bilinear.subjects[1].imposed:
                of_states.append(bilinear)
        constant = None
        if split.constant is not None:
            constant = np.zeros(size, dtype=SCALAR)
            add_vectors(constant, self._V, terms.with_program(split.constant).of_vector(), measures)
        rest = None if split.rest is None else terms.with_program(split.rest)
        stored = _StoredTerms(
            split.steady, self._shares(), self._phases(), rows, matrices, of_states, constant, rest
        )
        return None if anywhere(comm, not measures.budget.claim(stored, nbytes)) else stored


def _sparse(
    terms: SymmetricTerms,
    spaces: Sequence[fem.FunctionSpace],
    dofs: tuple[_StoredDofs, _StoredDofs],
    bytes_left: int,
) -> csr_array | None:
    """Add up the matrices of bilinear terms, or return ``None`` if that takes too much memory.

    Not collective.
    """
    shape = len(dofs[0].numbers), len(dofs[1].numbers)
    total = csr_array(shape, dtype=SCALAR)
    for rows, columns, values in terms.matrices(spaces):
        i = np.searchsorted(dofs[0].numbers, rows).astype(np.int32)[:, :, None, :, None]
        j = np.searchsorted(dofs[1].numbers, columns).astype(np.int32)[:, None, :, None, :]
        used = values != 0
        i, j = (np.broadcast_to(at, values.shape)[used] for at in (i, j))
        total = total + csr_array((values[used], (i, j)), shape=shape)
        if 2 * (total.data.nbytes + total.indices.nbytes) > bytes_left:
            return None
    return total

"""A linear or bilinear form with the boundary terms of the symmetric form."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import chain

import numpy as np
from dolfinx import fem

from ..._extension.fields import dofs_in
from ..._support.arrays import Array
from ..._support.parallel import collective
from ..algebra.layout import MatrixBlock
from ..analysis.integrals import Integral
from ..forms import ExtendedForm, Setting
from ..interior.cells import Cells
from ..interior.prepared import PreparedForm
from ..terms import natural
from ..terms.extended import PointTerm, vectors
from ..terms.term import Term
from .essentials import Subjects
from .integrands import SymmetricTerms
from .jumps import BoundaryData, own_values
from .measures import SymmetricMeasures
from .refusals import check_form, check_states


class SymmetricForm(ExtendedForm):
    """A form whose test function is extended like its trial function. Construction is collective.

    Attributes:
        subjects: Where its functions and arguments have jumps.
        terms: The boundary terms of each integral.
    """

    def __init__(self, form: PreparedForm, setting: Setting) -> None:
        measures = setting.measures
        assert isinstance(measures, SymmetricMeasures)
        check_form(form, setting.natural, setting.k)
        super().__init__(form, [_exact_unless_lumped(i, setting.k) for i in form.integrals])
        self.measures = measures
        self.subjects = Subjects(setting.essentials, form.boundary)
        arguments = [self.subjects.of_argument(V) for V in self.spaces]
        self.terms: list[SymmetricTerms] = []
        # A nodal rule only changes its weights in a sliver, so a lumped mass stays diagonal.
        self._lumped: list[Term] = []
        for integral in self.integrals:
            program = integral.program
            if integral.sampling is not None:
                sources = program.only(lambda key: not key[0].derivative)
                curved = form.boundary.eta.curved
                self._lumped += natural.conservative(
                    integral, sources, integral.mask, curved, setting.k
                )
                program = program.only(lambda key: key[0].derivative)
            self.terms.append(
                SymmetricTerms(integral, arguments, self.subjects, measures, setting.k, program)
            )
        check_states(form, self.terms, self.subjects)

    @property
    def has_terms(self) -> bool:
        return any((i.mask & self.measures.moved).any() for i in self.integrals)

    def add_to_matrix(self, block: MatrixBlock, cells: Cells) -> None:
        for term in self._lumped:
            term.add_to(block, self.spaces, self.measures)
        for terms in self.terms:
            for found in terms.matrices(self.spaces):
                cells.add_at(block, *found)

    def add_to_vector(self, target: Array, trial: fem.Function | None = None) -> None:
        with collective(self.spaces[0].mesh.comm):
            for term in self._lumped:
                term.add_to(target, self.spaces, self.measures, trial)
        terms = chain.from_iterable(terms.of_vector(trial) for terms in self.terms)
        add_vectors(target, self.spaces[0], terms, self.measures)

    def add_boundary_values(self, target: Array, data: BoundaryData = own_values) -> None:
        """Add what the values of the weak conditions add to ``a(u, v)``. Collective."""
        self.measures.load(self.prepared.functions)
        terms = chain.from_iterable(terms.of_boundary_values(data) for terms in self.terms)
        add_vectors(target, self.spaces[0], terms, self.measures)


def add_vectors(
    target: Array, V: fem.FunctionSpace, terms: Iterable[PointTerm], measures: SymmetricMeasures
) -> None:
    """Add linear terms to an array of owned and ghost dofs. Collective."""
    width = V.element.space_dimension
    sent = {
        id(cells): np.zeros((len(cells.vertices), width), target.dtype) for cells in measures.others
    }
    with collective(V.mesh.comm):
        for term in terms:
            own, across = vectors(V, term)
            np.add.at(target, dofs_in(V, term.points.cells).ravel(), own.ravel())
            if term.across is not None:
                sent[id(term.across.others)][term.across.rows] += across
    for cells in measures.others:
        cells.add_vectors(target, V, sent[id(cells)])


def _exact_unless_lumped(integral: Integral, k: int) -> Integral:
    """Return the integral, without its ``sampling`` unless its rule lumps the mass."""
    sampling = integral.sampling
    is_lumped = sampling is not None and sampling.nodal and sampling.is_inexact(k, False)
    return integral if is_lumped else replace(integral, sampling=None)

"""A linear or bilinear form with the boundary terms of the symmetric form."""

from copy import copy
from dataclasses import replace
from itertools import chain

from dolfinx import fem

from ..._support.arrays import Array
from ..._support.parallel import collective
from ..algebra.layout import MatrixBlock
from ..analysis.integrals import Integral
from ..forms import ExtendedForm, Setting
from ..interior.cells import Cells
from ..interior.prepared import PreparedForm
from ..joints.periodic import Periodic
from ..terms import natural
from ..terms.term import Term
from .essentials import Subjects
from .integrands import SymmetricTerms
from .jumps import BoundaryData
from .measures import SymmetricMeasures
from .misfits import warn_of_far_states
from .refusals import check_form, check_undeclared
from .stored import RepeatedTerms
from .vectors import add_vectors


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
        check_undeclared(form, self.terms, self.subjects)
        linear = self.terms if len(self.spaces) == 1 else []
        self._repeated = [RepeatedTerms(terms, self.spaces[0], measures) for terms in linear]

    @property
    def data(self) -> list[fem.Function | fem.Constant | None]:
        imposed = [i for t in self.terms for u in t.states for i in t.subjects[id(u)].imposed]
        values = [item for i in imposed if i.value for item in i.value.data]
        phases = [c.phase for c in self.subjects.masks if isinstance(c, Periodic)]
        return [*super().data, *values, *phases]

    @property
    def has_terms(self) -> bool:
        return any((i.mask & self.measures.moved).any() for i in self.integrals)

    def with_walls(self, mask: Array) -> "SymmetricForm":
        """Return a bilinear form without its terms on the walls outside ``mask``."""
        form = copy(self)
        form.terms = [terms.with_walls(mask) for terms in self.terms]
        return form

    def check_states(self) -> None:
        self.measures.load(self.prepared.functions)
        warn_of_far_states(self.terms)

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
        for repeated in self._repeated:
            repeated.add_to(target)
        for terms in () if trial is None else self.terms:
            add_vectors(target, self.spaces[0], terms.of_vector(trial), self.measures)

    def add_boundary_values(self, target: Array, data: BoundaryData) -> None:
        """Add what the values of the weak conditions add to ``a(u, v)``. Collective."""
        self.measures.load(self.prepared.functions)
        terms = chain.from_iterable(terms.of_boundary_values(data) for terms in self.terms)
        add_vectors(target, self.spaces[0], terms, self.measures)


def _exact_unless_lumped(integral: Integral, k: int) -> Integral:
    """Return the integral, without its ``sampling`` unless its rule lumps the mass."""
    sampling = integral.sampling
    is_lumped = sampling is not None and sampling.nodal and sampling.is_inexact(k, False)
    return integral if is_lumped else replace(integral, sampling=None)

"""Linear and bilinear forms with the boundary terms that extend them to the true domain."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from dolfinx import fem

from .._extension.fields import Field, PiolaField, fields
from .._support.arrays import Array
from .._support.parallel import collective, sum_ghosts
from .algebra.layout import MatrixBlock, zeros
from .analysis.integrals import Integral
from .conditions.constraints import Constraints
from .families.choice import discontinuous_terms, is_discontinuous, piola_terms
from .interior.cells import Cells
from .interior.prepared import PreparedForm
from .joints.links import Link
from .symmetric.essentials import Essentials
from .terms import natural
from .terms.blend import blend
from .terms.measures import Measures, Place
from .terms.stored import RepeatedTerm
from .terms.term import Term

_NO_ESSENTIALS = Essentials()


@dataclass(frozen=True)
class Setting:
    """The choices that all forms of one system share.

    Attributes:
        measures: The quadrature on and near the true boundary. It also gives the boundary itself.
        natural: How natural conditions are imposed, ``"conservative"`` or ``"pointwise"``.
        blends: Whether the blend is applied in the slivers. It is separate from ``natural`` because
            reactions replace ``natural``, but must keep the blend of the solve.
        place: Where the terms on the true boundary are integrated.
        k: The highest degree of the system's elements.
        several_fields: Whether the system has more than one field, not counting Real elements.
        has_quadrature_elements: Whether any form of the system has a coefficient with a quadrature
            element.
        multipliers: The DG fields that are multipliers of an H(div) field, and so get no sliver
            terms. Each is paired with the ``id`` of its space.
        essentials: The conditions and unknowns of the whole system, which the symmetric form needs.
    """

    measures: Measures
    natural: str
    blends: bool
    place: Place
    k: int
    several_fields: bool
    has_quadrature_elements: bool
    multipliers: frozenset[tuple[int, Field]]
    essentials: Essentials = _NO_ESSENTIALS

    @classmethod
    def of(
        cls,
        measures: Measures,
        spaces: Sequence[fem.FunctionSpace],
        natural: str,
        *,
        has_quadrature_elements: bool,
        multipliers: Sequence[frozenset[Field]],
        surface_derivatives: bool = False,
    ) -> "Setting":
        """Create the setting for a system with the given spaces.

        ``surface_derivatives`` says that a ``ds`` term differentiates the test function. Such a
        term integrates by parts only with the area element of the true boundary, so all terms on
        the boundary must then use that area element.
        """
        found = [field for V in spaces for field in fields(V.ufl_element()) if not field.real]
        k = highest_degree(spaces)
        place = Place.ETA if natural == "pointwise" and not surface_derivatives else Place.SURFACE
        pairs = zip(spaces, multipliers, strict=True)
        blends = natural == "conservative"
        without_slivers = frozenset((id(V), f) for V, on in pairs for f in on)
        return cls(
            measures,
            natural,
            blends,
            place,
            k,
            len(found) > 1,
            has_quadrature_elements,
            without_slivers,
        )

    def is_multiplier(self, V: fem.FunctionSpace, field: Field) -> bool:
        """Return whether a field of ``V`` is the multiplier of an H(div) field."""
        return (id(V), field) in self.multipliers


def highest_degree(spaces: Sequence[fem.FunctionSpace]) -> int:
    """Return the highest degree of the elements of some spaces."""
    return max((field.degree for V in spaces for field in fields(V.ufl_element())), default=0)


class ExtendedForm(ABC):
    """A linear or bilinear form with the boundary terms that extend it to the true domain.

    The form's functions must have been passed to ``Measures.load`` before each assembly.

    Attributes:
        prepared: The form, without its boundary terms.
        spaces: The spaces of its test and trial functions.
        integrals: The form's ``dx`` and ``ds`` integrals. Only those whose boundary terms use the
            samples of an inexact quadrature rule keep their ``sampling``.
    """

    def __init__(self, form: PreparedForm, integrals: list[Integral]) -> None:
        self.prepared = form
        self.spaces = form.spaces
        self.integrals = integrals

    @property
    def data(self) -> list[fem.Function | fem.Constant | None]:
        """What the form's value depends on. ``None`` stands for a callable."""
        return list(self.prepared.data)

    @property
    @abstractmethod
    def has_terms(self) -> bool:
        """Whether there is any boundary term on this rank."""

    def check_states(self) -> None:  # noqa: B027
        """Warn of a function that does not obey a condition whose terms assume so. Collective."""

    @abstractmethod
    def add_to_matrix(self, block: MatrixBlock, cells: Cells) -> None:
        """Add the boundary terms to a block, which ``cells`` refers to as well. Not collective."""

    @abstractmethod
    def add_to_vector(self, target: Array, trial: fem.Function | None = None) -> None:
        """Add the boundary terms to an array of owned and ghost dofs. Collective.

        In a bilinear form, the loaded function ``trial`` takes the place of the trial function.
        """

    def vector(self) -> Array:
        """Assemble a linear form, sum it over the ranks, and return it with ghosts. Collective."""
        result = zeros(self.spaces[0])
        rest = self.prepared.rest
        with collective(self.spaces[0].mesh.comm):
            self.prepared.cell_vectors.add_to(result.array)
            if rest is not None:
                fem.assemble_vector(result.array, rest)
        self.add_to_vector(result.array)
        return sum_ghosts(result)


class SweptForm(ExtendedForm):
    """The default form, whose test function is constant along the sweep. Creation is collective.

    Args:
        form: The form.
        setting: The choices that the forms of the system share.
        rows: The constraints on the form's test space.
        all_rows: Whether to include the terms that contribute only to rows that a condition
            replaces.

    Attributes:
        terms: All boundary terms.
        reactions: The terms that keep the unknown traction of slip and tangential constraints. They
            are also in ``terms``.
    """

    def __init__(
        self, form: PreparedForm, setting: Setting, rows: Constraints, *, all_rows: bool = False
    ) -> None:
        super().__init__(form, [_sampled_if_inexact(i, setting) for i in form.integrals])
        self._measures = setting.measures
        if form.crosses:
            setting.measures.enable_twin_cells()
        self.reactions = [
            natural.reaction(i, part.directions, i.mask & part.mask, setting.place, setting.k)
            for i in self.integrals
            for part in rows.directional
            if part.directions is not None
        ]
        with collective(self.spaces[0].mesh.comm):  # the blend projects on the true boundary
            moved = [term for i in self.integrals for term in _terms(i, setting, rows, all_rows)]
        for link in (link for link in rows.links if link.normals is not None):
            moved += _sliding_terms(self.integrals, link, setting)
        self.terms = moved + self.reactions
        linear = self.terms if len(self.spaces) == 1 else []
        self._repeated = [RepeatedTerm(term, self.spaces[0], self._measures) for term in linear]

    @property
    def has_terms(self) -> bool:
        return not all(term.is_empty for term in self.terms)

    def add_to_matrix(self, block: MatrixBlock, cells: Cells) -> None:
        for term in self.terms:
            term.add_to(block, self.spaces, self._measures)

    def add_to_vector(self, target: Array, trial: fem.Function | None = None) -> None:
        with collective(self.spaces[0].mesh.comm):
            for repeated in self._repeated:
                repeated.add_to(target)
            for term in () if trial is None else self.terms:
                term.add_to(target, self.spaces, self._measures, trial)


def terms_vector(V: fem.FunctionSpace, terms: Sequence[Term], measures: Measures) -> Array:
    """Assemble linear terms, sum them over the ranks, and return them with ghosts. Collective."""
    result = zeros(V)
    with collective(V.mesh.comm):
        for term in terms:
            term.add_to(result.array, [V], measures)
    return sum_ghosts(result)


def _sliding_terms(integrals: Sequence[Integral], link: Link, setting: Setting) -> Iterator[Term]:
    """Yield the terms that let the curved facets of a joint slide."""
    assert link.normals is not None
    curved = setting.measures.boundary.eta.curved & (link.pairing.signs != 0)
    normals = np.zeros((len(curved), *link.normals.shape[1:]))
    normals[link.pairing.index] = link.normals
    components = tuple(link.field.slots)
    for i in integrals:
        yield from natural.sliding(
            i, components, normals, i.mask & curved, setting.place, setting.k
        )


def _sampled_if_inexact(integral: Integral, setting: Setting) -> Integral:
    """Return the integral, without its ``sampling`` unless its quadrature rule is inexact."""
    # The test is stricter in two cases. A flux that couples fields, such as the shear in a plate,
    # can have degree k. And constant moduli are consistent with a stress in a quadrature element
    # only if both are sampled at the same points.
    strict = setting.several_fields or setting.has_quadrature_elements
    if integral.sampling and not integral.sampling.is_inexact(setting.k, strict):
        return replace(integral, sampling=None)
    return integral


def _terms(
    integral: Integral, setting: Setting, rows: Constraints, all_rows: bool
) -> Iterator[Term]:
    """Yield the terms that extend one integral to the true domain. Not collective.

    In the rows that no condition replaces, the terms must not depend on the conditions, because a
    matrix with conditions is often used with a vector that was assembled without them.
    """
    for field in fields(rows.V.ufl_element()):
        constrained = rows.constrained[list(field.slots)].all(0) & (not all_rows)
        if isinstance(field, PiolaField):
            terms = piola_terms(field, integral, constrained, setting.measures.moved, setting.k)
        else:
            is_multiplier = setting.is_multiplier(rows.V, field)
            terms = _lagrange_terms(field, integral, constrained, setting, is_multiplier)
        # Each side of a joint must see the same jump, and it sees the other side without a fit.
        is_joint = integral.is_on_cut and field in rows.bonds and field not in rows.welded
        yield from map(natural.without_patch_fit, terms) if is_joint else terms


def _lagrange_terms(
    field: Field, integral: Integral, constrained: Array, setting: Setting, multiplier: bool
) -> Iterator[Term]:
    """Yield the terms of one integral for a Lagrange, DG or Real test field."""
    moved = setting.measures.moved
    place = setting.place
    k = setting.k
    program = integral.tested_with(field.slots)
    mask = integral.mask
    if discontinuous := is_discontinuous(field):
        integral = replace(integral, finest=True)
    # Constrained facets can be skipped, unless the term contributes to all rows of the cell. That
    # happens with a derivative of the test function in a ds term, and with a nodal rule.
    inward = not integral.volume and any(key[0].derivative for key in program.outputs)
    lumped = integral.sampling is not None and integral.sampling.nodal
    if not (inward or lumped):
        mask = mask & ~constrained
    if multiplier:
        yield from natural.pointwise(integral, program, mask, moved, place, k)
        return
    # The equation of a Real element is an integral over the true domain.
    if setting.natural == "pointwise" and not field.real:
        yield from natural.pointwise(integral, program, mask, moved, place, k)
    elif discontinuous:
        yield from discontinuous_terms(integral, program, moved, k)
    else:
        yield from natural.conservative(integral, program, mask, moved, k)
    if setting.blends and integral.volume and program.outputs:
        yield from natural.blended(integral, program, blend(setting.measures, field), k)

"""One UFL form, extended to the true domain."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import ufl
from dolfinx import fem

from .._extension.fields import Field, fields
from .._kernels import bridge
from .._kernels.build import SCALAR
from .._support.arrays import Array
from .._support.parallel import collective
from .algebra.layout import Block
from .conditions.constraints import Constraints
from .interior.tensors import is_constant
from .reading.integrals import Integral, for_ffcx, read_form
from .terms import natural
from .terms.measures import Measures, Place
from .terms.term import Term


@dataclass(frozen=True)
class Setting:
    """What all forms of a problem share.

    Attributes:
        measures: The quadrature, and through it the boundary.
        natural: How natural conditions are moved to the true boundary.
        blends: Whether slivers are blended. Reactions change ``natural``, and keep this.
        place: Where the terms on the true boundary are integrated.
        k: The highest degree of the problem's elements.
        several_fields: Whether the problem is mixed, or has blocks.
        compiler: Arguments for ``fem.form``.
    """

    measures: Measures
    natural: str
    blends: bool
    place: Place
    k: int
    several_fields: bool
    compiler: dict[str, Any]

    def compile(self, form: Any) -> Any:
        """``fem.form`` with the problem's options, which it would otherwise modify."""
        options = dict(self.compiler.get("form_compiler_options") or {})
        return fem.form(form, dtype=SCALAR, **self.compiler | {"form_compiler_options": options})


def _read(form: ufl.Form, setting: Setting) -> tuple[list[Integral], list[ufl.classes.Integral]]:
    """As ``read_form``, but only inexact rules stay as the integrals' sampling."""
    integrals, others = read_form(
        form, setting.measures.facets, entity_maps=setting.compiler.get("entity_maps")
    )
    for i, integral in enumerate(integrals):
        if integral.sampling and not integral.sampling.is_inexact(
            setting.k, setting.several_fields
        ):
            integrals[i] = replace(integral, sampling=None)
    return integrals, others


def _terms(
    integral: Integral, setting: Setting, rows: Constraints, all_rows: bool
) -> Iterator[Term]:
    """The boundary terms of one integral. Not collective."""
    moved, place, k = setting.measures.moved, setting.place, setting.k
    for field in fields(rows.V.ufl_element()):
        program = integral.tested_with(field.slots)
        # A derivative in a ds term reaches the rows of the whole cell.
        inward = not integral.volume and any(key[0].derivative for key in program.outputs)
        mask = integral.mask
        if not (all_rows or inward):
            mask = mask & ~rows.held[list(field.slots)].all(0)
        # The equation of a global constant is an integral over the true domain.
        if setting.natural == "pointwise" and not field.real:
            yield from natural.pointwise(integral, program, mask, moved, place, k)
        else:
            yield from natural.conservative(integral, program, mask, moved, k)
        if setting.blends and integral.volume and program.outputs:
            yield from _blended(integral, field, rows, k)
    for part in rows.slips:
        yield natural.slip(integral, part.components, integral.mask & part.mask, place, k)


def _blended(integral: Integral, field: Field, rows: Constraints, k: int) -> Iterator[Term]:
    """The blend's terms for one field. Components that are free on the same facets share one."""
    blend = rows.blend(field)
    sharing: dict[bytes, list[int]] = defaultdict(list)
    for component in field.slots if len(blend.index) else ():
        sharing[rows.held[component].tobytes()].append(component)
    for components in sharing.values():
        mask = integral.mask & ~rows.held[components[0]]
        yield from natural.blended(integral, integral.tested_with(components), mask, blend, k)


class ExtendedForm:
    """A linear or bilinear form: DOLFINx's part, and the boundary terms. Collective to make.

    Args:
        form: The form.
        setting: See :class:`Setting`.
        rows: The constraints on its test space.
        all_rows: Whether to include terms that only reach replaced rows.
        by_rows: Whether the matrix can take integrals with constant coefficients directly.

    Attributes:
        integrals: The ``dx`` and ``ds`` integrals.
        within_cells: Whether there are no others, which could couple neighbouring cells.
        constant: Those that the caller assembles from reference tensors.
        interior: The rest over the mesh, compiled by FFCx.
        terms: The boundary terms.
        functions: The coefficients, which the caller loads into the fits before each assembly.
    """

    def __init__(
        self,
        form: ufl.Form,
        setting: Setting,
        rows: Constraints,
        *,
        all_rows: bool = False,
        by_rows: bool = False,
    ) -> None:
        self.spaces = [argument.ufl_function_space() for argument in form.arguments()]
        self._measures, self.functions = setting.measures, form.coefficients()
        self.integrals, others = _read(form, setting)
        self.within_cells = not others
        self.constant = [i for i in self.integrals if by_rows and not others and is_constant(i)]
        interior = for_ffcx(
            (i for i in self.integrals if i not in self.constant), others, self.spaces[0].mesh
        )
        self.interior = None if interior is None else setting.compile(interior)
        with collective(self.spaces[0].mesh.comm):  # the blend projects on the true boundary
            self.terms = [
                term
                for integral in self.integrals
                for term in _terms(integral, setting, rows, all_rows)
            ]

    @property
    def covers_all_cells(self) -> bool:
        """Whether DOLFINx's part has an entry for each pair of dofs in each cell."""
        return any(i.volume and i.cells is None for i in self.integrals)

    def add_matrix(self, A: Block) -> None:
        """Add the form to a matrix. Not collective."""
        if self.interior is not None:
            bridge.add_form(A.local, self.interior)
        self._add_terms(A)

    def add_vector(self, b: Array) -> None:
        """Add the form to an array. Not collective."""
        if self.interior is not None:
            fem.assemble_vector(b, self.interior)
        self._add_terms(b)

    def _add_terms(self, target: Any) -> None:
        for term in self.terms:
            term.add_to(target, self.spaces, self._measures)

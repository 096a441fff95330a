"""The state that the matrices and vectors of one problem share."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from dolfinx import fem

from .._assembly.algebra.layout import Kind, Layout, is_nest
from .._assembly.analysis import materials
from .._assembly.analysis.blocks import (
    Bilinear,
    FormSource,
    Linear,
    MaybeForm,
    check_rank,
    is_blocked,
    nonzero,
    sources_of,
)
from .._assembly.analysis.fluxes import joined_fields, multiplier_fields
from .._assembly.analysis.integrals import check_functions, differentiates_on_boundary
from .._assembly.analysis.sampling import uses_quadrature_elements
from .._assembly.conditions.condition import (
    GivenCondition,
    check_same_on_all_ranks,
    unpack_conditions,
)
from .._assembly.conditions.constraints import Theta, is_on
from .._assembly.families.multipliers import multipliers_of
from .._assembly.forms import ExtendedForm, Setting
from .._assembly.interior.prepared import Compiler, PreparedForm
from .._assembly.joints.periodic import Periodic
from .._assembly.scales import RowScales
from .._assembly.symmetric.assembler import assembler_for
from .._assembly.symmetric.essentials import essentials_of
from .._assembly.symmetric.shares import choose_shares
from .._assembly.system import System
from .._assembly.terms.natural import check_natural
from .._assembly.warnings.matrix_checks import MatrixChecks
from .._assembly.warnings.uncut_interfaces import InterfaceCheck
from .._boundary.record import BoundaryRecord
from .._kernels import build
from .._support.garbage import free_dropped
from .spaces import on_spaces, sort_conditions, unknown_spaces


class Equations:
    """The spaces, conditions and assembly settings of a problem. All methods are collective.

    Args:
        a: The bilinear form or forms, which determine the spaces.
        other: The problem's other form or forms: the right-hand side, the residual or the mass.
        boundary: The true boundary.
        bcs: The conditions of this package and of DOLFINx.
        natural: How natural conditions are imposed on the true boundary.
        kind: The PETSc type of the matrices.
        compiler: The arguments for ``fem.form``.
        unknowns: The functions that a residual is solved for, one for each space.

    Attributes:
        assembler: The assembler of the problem's matrices and vectors.
        scales: For each space, the scales θ of its constrained rows.
        forms: The blocks of the matrices and vectors that have been created so far.
    """

    def __init__(
        self,
        a: Bilinear,
        other: Linear | Bilinear,
        boundary: BoundaryRecord,
        bcs: Sequence[GivenCondition] | None,
        natural: str,
        kind: Kind,
        compiler: Compiler,
        unknowns: Sequence[fem.Function] = (),
    ) -> None:
        check_natural(natural)
        free_dropped(boundary.mesh.comm)
        build.prepare(boundary.mesh.comm, compiler.jit_options)
        self.kind = kind
        self.compiler = compiler
        spaces = unknown_spaces(a, boundary.mesh)
        self.assembler = assembler_for(boundary, kind)
        self.measures = self.assembler.measures
        self.family_check = self.assembler.family_check
        forms = nonzero([a, other])
        self.setting = Setting.of(
            self.measures,
            spaces,
            natural,
            has_quadrature_elements=any(map(uses_quadrature_elements, forms)),
            multipliers=multipliers_of(spaces, other, a),
            surface_derivatives=natural == "pointwise"
            and differentiates_on_boundary(forms, boundary),
        )
        conditions = unpack_conditions(bcs)
        check_same_on_all_ranks(boundary.mesh.comm, conditions)
        by_space = sort_conditions(conditions, spaces, a)
        is_periodic = any(isinstance(c, Periodic) for c in conditions)
        if kind == "is" and is_periodic:
            raise NotImplementedError(
                'A matrix of the kind "is" cannot couple periodic faces. Use kind="aij" or "nest".'
            )
        joined = joined_fields(spaces, other, a) if boundary.interface else [()] * len(spaces)
        has_roles = is_periodic and self.setting.several_fields
        multipliers = multiplier_fields(spaces, a) if has_roles else [set() for _ in spaces]
        rows = list(map(self.assembler.constraints, spaces, by_space, joined, multipliers))
        essentials = essentials_of(spaces, by_space, joined, unknowns)
        self.setting = replace(self.setting, essentials=essentials)
        self.bcs = tuple(bcs or ())
        self.forms: list[PreparedForm] = []
        self._sources: list[FormSource] = []
        self.system = System(Layout(spaces, is_blocked(a), is_nest(kind)), rows)
        self.scales = [RowScales(on.theta(np.ones(on.dofs.size))) for on in rows]
        self.checks = MatrixChecks()
        self.interface_check = InterfaceCheck(forms)
        loose = {field for on in rows for joint in on.unbonded for field in joint.by_field(on.V)}
        self.joined = [field for fields in joined for field in fields if field not in loose]
        self._bilinear = nonzero(a)
        self._coefficients = [u for form in forms for u in form.coefficients()]
        self.knows_materials = False
        self.accept(other)  # before the Jacobian that may have been derived from it

    @property
    def theta(self) -> list[Theta]:
        """For each space, the θ with which the matrices and vectors are assembled."""
        return [scales.fitted for scales in self.scales if scales.fitted is not None]

    @theta.setter
    def theta(self, theta: Sequence[Theta]) -> None:
        for scales, fitted in zip(self.scales, theta, strict=True):
            scales.fitted = fitted

    def accept(self, forms: Linear | Bilinear) -> None:
        """Check that compiled forms suit the problem, and keep their compiler's arguments."""
        conditions = unpack_conditions(self.bcs)
        for source in sources_of(forms):
            if (
                source.boundary is not self.measures.boundary
                or source.natural != self.setting.natural
            ):
                raise ValueError(
                    "A form was compiled with another boundary or another natural= than the "
                    "problem has. Give pefem_dolfinx.form and the problem the same ones."
                )
            declared = source.conditions or ()
            spaces = self.system.spaces
            if any(c not in conditions and is_on(V, c) for c in declared for V in spaces):
                raise ValueError(
                    "A form was compiled with a condition that the problem does not have. Pass "
                    "the same conditions to the problem, as bcs=."
                )
            self._sources.append(source)
            # Jacobians and reactions are derived from these forms, and need their entity maps.
            maps = [*(self.compiler.entity_maps or ()), *(source.compiler.entity_maps or ())]
            distinct = list({id(entity_map): entity_map for entity_map in maps}.values())
            self.compiler = replace(self.compiler, entity_maps=distinct or None)

    def begin_assembly(self, *, renew_materials: bool = False) -> None:
        """Check the mesh and the interfaces, and find the materials if they are not known yet."""
        self.assembler.check_unmoved()
        self.assembler.check_interfaces(self.interface_check, self.joined)
        if renew_materials or not self.knows_materials:
            self.find_materials()

    def find_materials(self) -> None:
        """Find the materials from the current values of the coefficients.

        The constructor does not do this, because a user may set the coefficients afterwards.
        """
        self.knows_materials = True
        interface = self.measures.boundary.interface
        if interface is not None and self.measures.boundary.is_symmetric:
            for joined in self.setting.essentials.joined:
                choose_shares(joined, self.forms, interface)
        if self.measures.fits.needed(self.setting.k):
            boundary = self.measures.boundary
            found = materials.of_forms(boundary, self._bilinear)
            found = found or materials.carried_by(boundary, self._coefficients, data=False)
            self.measures.set_materials(found or materials.by_tags(boundary))

    def note_solution(self, functions: Sequence[fem.Function]) -> None:
        """Make ``integrate`` treat a solution and the coefficients as this problem does."""
        if self.measures.fits.needed(self.setting.k):
            boundary = self.measures.boundary
            used = self.measures.fits.materials
            materials.give_to_functions(boundary, used, self._coefficients, solved=False)
            materials.give_to_functions(boundary, used, functions, solved=True)

    def prepared(self, given: MaybeForm, *blocks: int) -> PreparedForm:
        """Check and prepare one block of a form, with its arguments in the problem's spaces."""
        form = check_rank(given, len(blocks))
        spaces = [self.system.spaces[i] for i in blocks]
        if [v.ufl_element() for v in form.arguments()] != [V.ufl_element() for V in spaces]:
            raise ValueError(
                f"The form at block {blocks} has other spaces than the unknowns. Test and trial "
                "functions must come from the same spaces, in the same order."
            )
        check_functions(form.arguments(), self.measures.facets.mesh)
        compiler = next((s.compiler for s in self._sources if s.form is form), self.compiler)
        prepared = PreparedForm(on_spaces(form, spaces), self.measures.boundary, compiler)
        self.family_check.note_form(prepared)
        return prepared

    def extended(self, given: MaybeForm, *blocks: int) -> ExtendedForm:
        """Prepare one block of a form as :meth:`prepared` does, and add its boundary terms."""
        prepared = self.prepared(given, *blocks)
        return self.assembler.extended(prepared, self.setting, self.system.rows[blocks[0]])

    def check_conditions(self) -> None:
        """Refuse conditions that the forms cannot impose. Call it when all forms are known."""
        self.assembler.check_conditions(self.forms, self.setting)

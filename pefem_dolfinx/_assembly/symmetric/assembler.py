"""The assembler of the symmetric form, and the choice between the two assemblers."""

from collections.abc import Collection, Sequence

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..._boundary.record import BoundaryRecord
from ..._extension.fields import Field
from ..._support.arrays import Array
from ..._support.parallel import anywhere, sum_ghosts
from .. import matrix
from ..algebra.layout import Kind, zeros
from ..algebra.sparsity import SparsityRequirement
from ..assembler import MatrixForms, SystemAssembler
from ..conditions.condition import AnyCondition
from ..conditions.constraints import Constraints
from ..conditions.symmetric import SymmetricConstraints
from ..forms import ExtendedForm, Setting
from ..interior.prepared import PreparedForm
from ..system import System
from ..terms.measures import Measures
from .boundary_data import Increment, own_values
from .effect import check_effect
from .form import SymmetricForm
from .measures import SymmetricMeasures


def assembler_for(boundary: BoundaryRecord, kind: Kind = None) -> SystemAssembler:
    """Create the assembler of a boundary's form, for matrices of this kind. Collective."""
    # A matrix of the kind "is" cannot couple cells of different ranks.
    if kind == "is" and (boundary.is_symmetric or boundary.interface is not None):
        cause = "that split_regions has cut" if boundary.interface else "of the symmetric form"
        what = "the two sides of an interface" if boundary.interface else "the slivers"
        raise NotImplementedError(
            f'A matrix of the kind "is" cannot couple {what} {cause}. Use kind="aij" or "nest".'
        )
    if boundary.is_symmetric:
        return SymmetricAssembler(SymmetricMeasures(boundary))
    return SystemAssembler(Measures(boundary, fitted=kind != "is"))


class SymmetricAssembler(SystemAssembler):
    """Assembles the matrices and vectors of the symmetric form. All methods are collective."""

    measures: SymmetricMeasures

    def __init__(self, measures: SymmetricMeasures) -> None:
        super().__init__(measures)
        self.check_unmoved()  # the lengths ρ depend on the present places of all vertices

    def constraints(
        self,
        V: fem.FunctionSpace,
        conditions: Sequence[AnyCondition],
        joined: Sequence[Field],
        multipliers: Collection[Field],
    ) -> Constraints:
        return SymmetricConstraints(V, conditions, self.measures, multipliers)

    def extended(
        self, form: PreparedForm, setting: Setting, rows: Constraints, *, all_rows: bool = False
    ) -> ExtendedForm:
        return SymmetricForm(form, setting)

    def check_conditions(self, forms: Collection[PreparedForm], setting: Setting) -> None:
        check_effect(forms, setting.essentials, self.boundary)

    def _with_cells_across(
        self, requirement: SparsityRequirement, reserve: bool
    ) -> SparsityRequirement:
        if (form := requirement.form) is None:
            return requirement
        measures = self.measures
        across = []
        if reserve or form.has_gradients:
            across.append((measures.wall_cells, measures.neighbours))
        if reserve or form.depends_on_jumps:
            across += measures.across_pairs()
        return requirement._replace(across=across, rows_across=True)

    def _all_duplicates(self, V: fem.FunctionSpace) -> None:
        return None

    def _check_matrix(self, given: MatrixForms) -> None:
        given.checks.run_symmetric(given.forms)

    def _drop_columns(self, A: PETSc.Mat, given: MatrixForms, lifted: System | None) -> None:
        columns = lifted or given.system
        if given.columns is not None and not all(on.dolfinx_bcs.is_empty for on in columns.rows):
            given.columns.take(A, given.layout, columns.replaced())
        matrix.drop_fixed_columns(A, given.layout, columns)

    def lifted_values(
        self, given: MatrixForms, values: Sequence[Array], u: Sequence[fem.Function] | None = None
    ) -> list[Array]:
        system = given.system
        assert given.columns is not None
        sums = [zeros(V) for V in system.spaces]
        for (i, j), form in given.forms.items():
            assert isinstance(form, SymmetricForm)
            data = own_values if u is None else Increment(u[j])
            form.add_boundary_values(sums[i].array, data)
        loads = (-1 if u is None else 1) * system.owned([sum_ghosts(vector) for vector in sums])
        if anywhere(system.comm, (strong := system.owned(values)) != 0):
            loads -= given.columns.times(strong)
        return np.split(loads, system.layout.offsets[1:-1])

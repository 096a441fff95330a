"""The assembler that the problem classes and the free functions share."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from weakref import WeakSet

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from .._boundary.record import Placement
from .._extension.fields import Field
from .._support.arrays import Array
from .._support.parallel import collective, sum_ghosts
from . import matrix
from .algebra import sparsity
from .algebra.duplicated_dofs import DuplicatedDofs, continuous_fields
from .algebra.eliminated import EliminatedColumns
from .algebra.layout import Kind, Layout, MatrixLayout, zeros
from .conditions.condition import AnyCondition
from .conditions.constraints import Constraints, Theta
from .forms import ExtendedForm, Setting, SweptForm
from .interior.prepared import PreparedForm
from .scales import RowScales
from .system import System
from .terms.measures import Measures
from .warnings.data import warn_of_boundary_only_loads, warn_of_trace_only_values
from .warnings.families import FamilyCheck
from .warnings.matrix_checks import MatrixChecks
from .warnings.uncut_interfaces import InterfaceCheck


@dataclass(frozen=True)
class MatrixForms:
    """All that a matrix is assembled from.

    Attributes:
        system: The spaces of the rows, with their conditions.
        layout: The spaces of the rows and of the columns.
        forms: The nonzero blocks, with their boundary terms.
        setting: The setting of those forms.
        checks: The warnings about this matrix, each of which is given once.
        scales: The scales θ for each block row.
        columns: If given, it keeps the columns that an assembly eliminates.
    """

    system: System
    layout: MatrixLayout
    forms: matrix.Forms
    setting: Setting
    checks: MatrixChecks
    scales: Sequence[RowScales]
    columns: EliminatedColumns | None = None


class SystemAssembler:
    """Assembles the default form's matrices and vectors on one boundary. All is collective.

    A problem owns one, and the free functions share one for each boundary.

    Args:
        measures: The quadrature on and near the true boundary.
    """

    def __init__(self, measures: Measures) -> None:
        self.boundary = measures.boundary
        self.measures = measures
        self.family_check = FamilyCheck()
        self._seen: WeakSet[PreparedForm | Constraints] = WeakSet()
        self._warned_of_interface = False
        self._placement: Placement | None = None

    @property
    def is_outdated(self) -> bool:
        """Whether vertices have moved since the first assembly, whose geometry is cached."""
        if self._placement is None or self._placement is self.boundary.placement:
            return False
        return self.boundary.has_moved_from(self._placement)

    def check_unmoved(self) -> None:
        """Raise ``ValueError`` if the mesh has moved. Each assembly begins with this."""
        self.boundary.check_unmoved()
        if self.is_outdated:
            raise ValueError(
                "Interior vertices of the mesh were moved after this problem or form was first "
                "assembled. Create the problem again, or compile the forms and create their "
                "matrices again. The TrueBoundary is still valid."
            )
        self._placement = self.boundary.placement

    def check_interfaces(self, check: InterfaceCheck, joined: Collection[Field]) -> None:
        """Warn, at most once, about a curved interface that the forms do not treat as one."""
        self._warned_of_interface = self._warned_of_interface or check.run(self.boundary, joined)

    def check_values(self, rows: Constraints) -> None:
        """Check the values of some conditions. Warn once if they cannot be extended."""
        rows.check_offsets()
        if rows not in self._seen:
            self._seen.add(rows)
            warn_of_trace_only_values(rows, self.measures)

    def constraints(
        self,
        V: fem.FunctionSpace,
        conditions: Sequence[AnyCondition],
        joined: Sequence[Field],
        multipliers: Collection[Field],
    ) -> Constraints:
        """Create the constraints of a space, whose ``joined`` fields do not jump across a cut."""
        return Constraints(V, conditions, self.measures, joined, multipliers)

    def extended(
        self, form: PreparedForm, setting: Setting, rows: Constraints, *, all_rows: bool = False
    ) -> ExtendedForm:
        """Add the boundary terms to a form. The arguments are those of :class:`SweptForm`."""
        return SweptForm(form, setting, rows, all_rows=all_rows)

    def check_conditions(self, forms: Collection[PreparedForm], setting: Setting) -> None:
        """Refuse conditions that these forms cannot impose. Replaced rows can impose any."""

    def create_matrix(
        self,
        layout: MatrixLayout,
        forms: Mapping[tuple[int, int], PreparedForm | None],
        kind: Kind,
        system: System | None = None,
    ) -> PETSc.Mat:
        """Create a zero matrix for some forms and the conditions of ``system``.

        Without a ``system``, the matrix suits any conditions on the blocks in ``forms``.
        """
        reserve = system is None
        requirements = {}
        for i, V in enumerate(layout.rows.spaces):
            duplicates = self._all_duplicates(V) if system is None else system.rows[i].duplicates
            for j, trial in enumerate(layout.columns.spaces):
                if system is not None:
                    has_conditions = i == j and system.rows[i].change_rows
                else:
                    has_conditions = (i, j) in forms and trial == V
                form = forms.get((i, j))
                requirement = sparsity.SparsityRequirement(form, has_conditions, duplicates)
                requirements[i, j] = self._with_cells_across(requirement, reserve)
        return sparsity.create_matrix(layout, requirements, kind, self.measures, reserve=reserve)

    def _with_cells_across(
        self, requirement: sparsity.SparsityRequirement, reserve: bool
    ) -> sparsity.SparsityRequirement:
        """Add the cells that a block's form couples to. With ``reserve``, others may be added."""
        interface = self.boundary.interface
        twins = self.measures.twins
        if not (interface and twins and requirement.form and requirement.form.crosses):
            return requirement
        self.measures.enable_twin_cells()
        return requirement._replace(across=[(interface.facets.cells[interface.index], twins)])

    def _all_duplicates(self, V: fem.FunctionSpace) -> DuplicatedDofs | None:
        """Return the duplicated dofs of all fields that could be joined across a cut."""
        interface = self.boundary.interface
        joinable = continuous_fields(V)
        return (
            DuplicatedDofs(V, dict.fromkeys(joinable, interface))
            if interface and joinable
            else None
        )

    def add_matrix(
        self,
        A: PETSc.Mat,
        given: MatrixForms,
        diag: float = 1.0,
        *,
        refit: bool = False,
        lifted: System | None = None,
    ) -> list[Array] | None:
        """Add ``(I − Q) R + θ Q C`` to a matrix, and assemble it.

        Args:
            A: The matrix.
            given: The forms and conditions.
            diag: A factor on the boundary conditions. Zero leaves all constrained rows empty.
            refit: Whether to replace θ by the one that suits this matrix.
            lifted: The spaces of the columns, to eliminate the columns of DOLFINx's conditions.

        Returns:
            For a square matrix with constraints, the magnitudes of each space's constrained rows.
        """
        system = given.system
        layout = given.layout
        self._note(given.forms.values())
        matrix.add_forms(A, layout, given.forms, self.measures)
        if layout.is_square:
            self._check_matrix(given)
        sizes = matrix.row_sizes(A, system) if system.is_constrained and layout.is_square else None
        if refit and sizes is not None:
            for scales, rows, size in zip(given.scales, system.rows, sizes, strict=True):
                scales.fitted = rows.theta(size)
        self._drop_columns(A, given, lifted)
        if system.is_constrained:
            matrix.drop_rows(A, layout, system)
        if system.is_constrained and diag:
            theta = [self._theta(given, i, sizes, diag) for i in range(len(system.rows))]
            matrix.add_conditions(A, layout, system, theta)
        return sizes

    def _check_matrix(self, given: MatrixForms) -> None:
        """Warn if a square matrix may be unstable or inaccurate."""
        given.checks.run(given.forms, given.system.rows, given.setting)
        self.family_check.note_matrix(given.forms, given.setting)

    def _drop_columns(self, A: PETSc.Mat, given: MatrixForms, lifted: System | None) -> None:
        """Eliminate the columns of the dofs that conditions set. A problem need not do so."""
        if lifted is not None:
            matrix.drop_fixed_columns(A, given.layout, lifted)

    def lifted_values(
        self, given: MatrixForms, values: Sequence[Array], u: Sequence[fem.Function] | None = None
    ) -> list[Array] | None:
        """Return what the boundary values add to a problem's load, or ``None`` for nothing.

        Args:
            given: The problem's matrix.
            values: For each space, the values of the dofs that conditions set.
            u: For the residual of a Newton step, its state. The step's boundary value is ``u − g``.
        """
        return None

    def _theta(self, given: MatrixForms, i: int, sizes: list[Array] | None, diag: float) -> Theta:
        """Return the θ of block row ``i``, with ``diag`` applied to its boundary conditions."""
        rows = given.system.rows[i]
        if (j := given.layout.diagonal_column(i)) is None:
            return Theta(np.zeros(0), np.zeros(0))  # no block of this row holds the conditions
        form = given.forms.get((i, j))
        known = None if sizes is None else sizes[i]
        find = cache(lambda: self.row_sizes(form, rows) if known is None else known)
        theta = given.scales[i].for_matrix(rows, form.prepared if form else None, known, find)
        return theta._replace(conditions=diag * theta.conditions)

    def row_sizes(self, form: ExtendedForm | None, rows: Constraints) -> Array:
        """Compute the magnitudes of a diagonal block's constrained rows in a temporary matrix."""
        one = Layout([rows.V], False, False)
        layout = MatrixLayout(one, one)
        A = self.create_matrix(layout, {(0, 0): form.prepared if form else None}, None)
        matrix.add_forms(A, layout, {(0, 0): form} if form else {}, self.measures)
        (sizes,) = matrix.row_sizes(A, System(one, [rows]))
        A.destroy()
        return sizes

    def vectors(
        self, forms: Collection[ExtendedForm], others: Sequence[fem.Function] = ()
    ) -> list[Array]:
        """Assemble linear forms, ghosts included, and load some ``others`` with their functions."""
        self.measures.load([*(f for form in forms for f in form.prepared.functions), *others])
        for form in self._note(forms):
            warn_of_boundary_only_loads(form, self.measures)
        return [form.vector() for form in forms]

    def lifting(self, form: ExtendedForm, values: fem.Function) -> Array:
        """Assemble ``−a(values, v)``, for a function that is zero at most dofs."""
        V = form.spaces[0]
        interior = form.prepared.interior
        # DOLFINx visits every cell with a constrained dof, so omit the many dofs whose value is 0.
        bs = values.function_space.dofmap.index_map_bs
        nodes = np.unique(np.flatnonzero(values.x.array != 0) // bs)
        bc = fem.dirichletbc(values, nodes.astype(np.int32))
        self.measures.load([*form.prepared.functions, values])
        result = zeros(V)
        form.add_to_vector(result.array, values)
        result.array[:] *= -1
        with collective(V.mesh.comm):
            if interior is not None:
                fem.apply_lifting(result.array, [interior], [[bc]])
        return sum_ghosts(result)

    def _note(self, forms: Iterable[ExtendedForm]) -> list[PreparedForm]:
        """Return the forms that are assembled for the first time. Any other turns on caching."""
        prepared = [form.prepared for form in forms]
        new = [form for form in prepared if form not in self._seen]
        self.measures.keep |= len(new) < len(prepared)
        self._seen.update(new)
        return new

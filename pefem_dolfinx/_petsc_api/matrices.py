"""Matrices: ``create_matrix`` and ``assemble_matrix``."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, singledispatch
from typing import TypeAlias

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc

from .._assembly import matrix
from .._assembly.algebra import sparsity
from .._assembly.algebra.duplicated_dofs import DuplicatedDofs, continuous_fields
from .._assembly.algebra.layout import Kind, Layout, MatrixLayout, is_nest
from .._assembly.analysis.blocks import as_table, is_blocked
from .._assembly.conditions.condition import (
    AnyCondition,
    Condition,
    GivenCondition,
    unpack_conditions,
)
from .._assembly.conditions.constraints import Constraints, Theta
from .._assembly.system import System
from .._support.arrays import Array
from .._support.parallel import anywhere, collective
from .._support.reporting import warn
from .form import AnyForm, Packed, are_ours, free_form, unpack_forms
from .state.continuity_scales import continuity_scales, follow_sizes, warn_if_never_set
from .state.memory import FreeForm
from .state.origin import Origin, origin_of, set_origin
from .state.workspace import Workspace

Bilinear: TypeAlias = AnyForm | Sequence[Sequence[AnyForm]]

_UNLIKE = 1e8  # turning rows that are further from their scale lose digits to round-off


@dataclass(frozen=True)
class Blocks:
    """The bilinear forms of one matrix. All methods are collective."""

    workspace: Workspace
    forms: dict[tuple[int, int], FreeForm]
    layout: MatrixLayout

    @classmethod
    def of(cls, a: Bilinear, nest: bool, *packed: Packed) -> "Blocks":
        """From a user's argument."""
        table = as_table(a)
        workspace, _ = unpack_forms(a, 2, *packed)
        shape = len(table), len(table[0])
        forms = {(i, j): f for i, j in np.ndindex(shape) if (f := free_form(table[i][j]))}
        tests = [_common_space(forms, 0, i) for i in range(shape[0])]
        trials = [_common_space(forms, 1, j) for j in range(shape[1])]
        rows, columns = (Layout(spaces, is_blocked(a), nest) for spaces in (tests, trials))
        return cls(workspace, forms, MatrixLayout(rows, columns))

    def system(self, layout: Layout, conditions: Sequence[AnyCondition]) -> System:
        """The rows or the columns with their conditions."""
        return System(layout, [self.workspace.constraints(V, conditions) for V in layout.spaces])

    def create(self, kind: Kind) -> PETSc.Mat:
        """A matrix with room for the forms and for any conditions."""
        if kind == "is":
            raise NotImplementedError('The kind "is" needs a problem class. Use "aij" or "nest".')
        requirements = {
            at: sparsity.SparsityRequirement(None, False) for at in self.layout.positions()
        }
        interface = self.workspace.measures.boundary.interface
        duplicates = [
            DuplicatedDofs(V, continuous_fields(V), interface)
            if interface and continuous_fields(V)
            else None
            for V in self.layout.rows.spaces
        ]
        for (i, j), form in self.forms.items():
            requirements[i, j] = sparsity.SparsityRequirement(
                form.prepared, form.spaces[0] == form.spaces[1], duplicates[i]
            )
        return sparsity.create_matrix(
            self.layout, requirements, kind, self.workspace.measures, reserve=True
        )

    def extended(self, system: System) -> matrix.Forms:
        """The forms that are not zero, with their boundary terms."""
        setting = self.workspace.setting(list(self.forms.values()))
        forms = {at: form for at, form in self.forms.items() if form.prepared is not None}
        return {(i, j): form.extended(setting, system.rows[i]) for (i, j), form in forms.items()}


def _common_space(
    forms: dict[tuple[int, int], FreeForm], side: int, line: int
) -> fem.FunctionSpace:
    """The test space of a block row, or on side 1 the trial space of a column."""
    spaces = [form.spaces[side] for at, form in forms.items() if at[side] == line]
    if not spaces or any(spaces[0] != V for V in spaces):
        raise ValueError(
            "Each block row needs one test space, and each column one trial space. For a row or "
            "column of zeros, compile a ufl.ZeroBaseForm."
        )
    return spaces[0]


def create_matrix(a: Bilinear, kind: Kind = None) -> PETSc.Mat:
    """A matrix of zeros with room for bilinear forms and any conditions. Collective.

    Args:
        a: A compiled form, or a list of lists of them.
        kind: The PETSc type, or ``"nest"``, or a type for each block of a nest.
    """
    if not are_ours(a):
        return petsc.create_matrix(a, kind)
    blocks = Blocks.of(a, is_nest(kind))
    A = blocks.create(kind)
    system = blocks.system(blocks.layout.rows, [])
    set_origin(A, Origin(system, blocks.layout, blocks.extended(system)))
    return A


@singledispatch
def assemble_matrix(
    a: Bilinear,
    bcs: Sequence[GivenCondition] | None = None,
    diag: float = 1,
    constants: Packed = None,
    coeffs: Packed = None,
    kind: Kind = None,
) -> PETSc.Mat:
    """Assemble bilinear forms into a new matrix, or add them to ``A`` if that comes first.

    Collective. The rows of our conditions become those conditions, and their columns stay.

    Args:
        a: A compiled form, or a list of lists of them.
        bcs: Conditions of this package and of DOLFINx. Those on other spaces are ignored.
        diag: A factor on the rows of the conditions. Zero leaves them empty.
            It leaves out the ties of interfaces too, which no other factor changes.
        constants: Packed constants, for forms of DOLFINx only.
        coeffs: Packed coefficients, likewise.
        kind: As for :func:`create_matrix`.
    """
    return _add_to_matrix(create_matrix(a, kind), a, bcs, diag, constants, coeffs)


@assemble_matrix.register(PETSc.Mat)
def _add_to_matrix(
    A: PETSc.Mat,
    a: Bilinear,
    bcs: Sequence[GivenCondition] | None = None,
    diag: float = 1,
    constants: Packed = None,
    coeffs: Packed = None,
) -> PETSc.Mat:
    conditions = unpack_conditions(bcs)
    if not are_ours(a):
        refuse_ours(conditions)
        return petsc.assemble_matrix(A, a, bcs, diag, constants, coeffs)
    blocks = Blocks.of(a, A.getType() == "nest", constants, coeffs)
    workspace = blocks.workspace
    layout = blocks.layout
    given = list(blocks.forms.values())
    system = blocks.system(layout.rows, conditions)
    _get_ready(A, blocks, system)
    workspace.find_materials(given, assembling=True)
    workspace.use_materials(*layout.rows.spaces, *layout.columns.spaces)
    forms = blocks.extended(system)
    setting = workspace.setting(given)
    for i, j in forms:
        workspace.note_assembly(blocks.forms[i, j], setting, system.rows[i])
    matrix.add_forms(A, layout, forms, workspace.measures)
    if layout.is_square:
        given[0].checks.run(forms, system.rows, setting)
        workspace.family_check.note_matrix(forms, setting)
    scales = _scales(A, blocks, system) if diag else []
    theta = [Theta(diag * conditions, continuity) for conditions, continuity in scales]
    _drop_fixed_columns(A, layout, blocks.system(layout.columns, conditions))
    if system.is_constrained:
        matrix.drop_rows(A, layout, system)
        if diag:
            matrix.add_conditions(A, layout, system, theta)
    set_origin(A, Origin(system, layout, forms))
    return A


def refuse_ours(conditions: Sequence[AnyCondition]) -> None:
    """Refuse our conditions beside forms of DOLFINx."""
    if any(isinstance(condition, Condition) for condition in conditions):
        raise TypeError(
            "A condition of pefem_dolfinx needs a form that knows the true boundary. Compile the "
            "forms with pefem_dolfinx.form(a, boundary=...) in place of fem.form(a)."
        )


def _get_ready(A: PETSc.Mat, blocks: Blocks, system: System) -> None:
    """Refuse a matrix that cannot take the forms and conditions, and set its options."""
    layout = blocks.layout
    needed = {at for at, form in blocks.forms.items() if form.prepared is not None}
    for i, rows in enumerate(system.rows):
        if rows.change_rows and (j := layout.diagonal_column(i)) is not None:
            if (i, j) not in blocks.forms:
                raise ValueError(
                    f"Block ({i}, {j}) is None, but must hold conditions or ties. Compile a "
                    "ufl.ZeroBaseForm for it."
                )
            needed.add((i, j))
    with collective(system.comm):
        fits = A.getLocalSize() == (layout.rows.offsets[-1], layout.columns.offsets[-1])
        if fits and A.getType() == "nest":
            shape = len(layout.rows.spaces), len(layout.columns.spaces)
            fits = layout.rows.blocked and A.getNestSize() == shape
            fits = fits and all(A.getNestSubMatrix(*at) for at in needed)
        if not fits:
            raise ValueError("The matrix does not fit these forms. Make it with create_matrix(a).")
    sparsity.set_options(A, layout)
    if origin_of(A) is not None:
        A.assemble()  # in case the user has added entries
        return
    for part, _, _ in layout.stored(A):  # DOLFINx leaves no room for the fits
        part.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)


def _scales(A: PETSc.Mat, blocks: Blocks, system: System) -> list[Theta]:
    """θ for each block row of a matrix that holds ``R``."""
    layout = blocks.layout
    scales = []
    has_ours = any(rows.parts or rows.continuity for rows in system.rows)
    sizes = matrix.row_sizes(A, system) if has_ours and layout.is_square else None
    for i, rows in enumerate(system.rows):
        if not (rows.parts or rows.continuity) or (j := layout.diagonal_column(i)) is None:
            scales.append(Theta(np.ones(rows.dofs.size), np.zeros(0)))
        else:
            known = None if sizes is None else sizes[i]
            scales.append(_row_scales(blocks.workspace, blocks.forms[i, j], rows, known))
    return scales


def _row_scales(
    workspace: Workspace, form: FreeForm, rows: Constraints, sizes: Array | None
) -> Theta:
    """θ for a form that has one space twice, from the sizes of its rows if those are known."""
    memory = workspace.memory(rows.V)
    theta = Theta(np.ones(rows.dofs.size), np.zeros(0))
    find_sizes = cache(lambda: sizes_of(workspace, form, rows) if sizes is None else sizes)
    if rows.parts:
        theta = theta._replace(conditions=memory.theta(rows, find_sizes))
        if sizes is not None:
            _warn_if_unlike(rows, theta.conditions, sizes)
    if rows.continuity is not None:
        warn_if_never_set(form, memory)
        if sizes is not None:
            follow_sizes(form, rows, sizes)
        theta = theta._replace(continuity=continuity_scales(form, rows, find_sizes))
    return theta


def sizes_of(workspace: Workspace, form: FreeForm, rows: Constraints) -> Array:
    """The size of the constrained rows of a form on one space, from a matrix of its own."""
    layout = Layout([rows.V], False, False)
    blocks = Blocks(workspace, {(0, 0): form}, MatrixLayout(layout, layout))
    A = blocks.create(None)
    system = System(layout, [rows])
    matrix.add_forms(A, blocks.layout, blocks.extended(system), workspace.measures)
    (sizes,) = matrix.row_sizes(A, system)
    A.destroy()
    return sizes


def _warn_if_unlike(rows: Constraints, theta: Array, sizes: Array) -> None:
    """A turning row is a sum of ``R`` and ``θ C``, so the smaller of the two is rounded."""
    if not rows.directional:
        return
    at = rows.Q.turned[~rows.Q.replaced[rows.Q.turned]]
    ratio = theta[at] / rows.scales(sizes)[at]
    if anywhere(rows.V.mesh.comm, np.abs(np.log(ratio)) > np.log(_UNLIKE)):
        warn(
            "The rows of a slip or tangential condition were scaled for an earlier matrix on this "
            f"space, which differs from this one by more than {_UNLIKE:.0e}. That costs as many "
            "digits. Give the lesser of two matrices that you add diag=0, and another problem a "
            "space of its own, V.clone()."
        )


def _drop_fixed_columns(A: PETSc.Mat, layout: MatrixLayout, columns: System) -> None:
    """As DOLFINx does for its conditions. ``apply_lifting`` moves them to the right-hand side."""
    if not any(on.fixed.bcs for on in columns.rows):
        return
    fixed = columns.owned([on.fixed.mask for on in columns.rows])
    for part, _, constrained in layout.stored(A):
        factors = part.createVecRight()
        factors.array[:] = ~fixed[constrained]
        part.diagonalScale(None, factors)
        factors.destroy()

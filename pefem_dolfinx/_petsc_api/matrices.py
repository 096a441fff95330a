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

# Warn if θ of a slip or tangential constraint is off by more than this factor, which costs digits.
_UNLIKE = 1e8


@dataclass(frozen=True)
class Blocks:
    """The bilinear forms of one matrix. All methods are collective."""

    workspace: Workspace
    forms: dict[tuple[int, int], FreeForm]
    layout: MatrixLayout

    @classmethod
    def of(cls, a: Bilinear, nest: bool, *packed: Packed) -> "Blocks":
        """Check a user's form or table of forms, and arrange it by blocks."""
        table = as_table(a)
        workspace, _ = unpack_forms(a, 2, *packed)
        shape = len(table), len(table[0])
        forms = {(i, j): f for i, j in np.ndindex(shape) if (f := free_form(table[i][j]))}
        tests = [_common_space(forms, 0, i) for i in range(shape[0])]
        trials = [_common_space(forms, 1, j) for j in range(shape[1])]
        rows, columns = (Layout(spaces, is_blocked(a), nest) for spaces in (tests, trials))
        return cls(workspace, forms, MatrixLayout(rows, columns))

    def system(self, layout: Layout, conditions: Sequence[AnyCondition]) -> System:
        """Return the spaces of the rows or of the columns, each with its conditions."""
        return System(layout, [self.workspace.constraints(V, conditions) for V in layout.spaces])

    def create(self, kind: Kind) -> PETSc.Mat:
        """Create a matrix whose sparsity pattern suits the forms and any conditions."""
        if kind == "is":
            raise NotImplementedError(
                'The matrix kind "is" works only with a problem class such as LinearProblem. '
                'Use "aij" or "nest".'
            )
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
        """Return the nonzero forms, with their boundary terms."""
        setting = self.workspace.setting(list(self.forms.values()))
        forms = {at: form for at, form in self.forms.items() if form.prepared is not None}
        return {(i, j): form.extended(setting, system.rows[i]) for (i, j), form in forms.items()}


def _common_space(
    forms: dict[tuple[int, int], FreeForm], side: int, line: int
) -> fem.FunctionSpace:
    """Return the test space of a block row (``side`` 0), or the trial space of a column (1)."""
    spaces = [form.spaces[side] for at, form in forms.items() if at[side] == line]
    if not spaces or any(spaces[0] != V for V in spaces):
        raise ValueError(
            "Each block row needs one test space, and each column one trial space. For a row or "
            "column of zeros, compile a ufl.ZeroBaseForm."
        )
    return spaces[0]


def create_matrix(a: Bilinear, kind: Kind = None) -> PETSc.Mat:
    """Create a zero matrix with the sparsity pattern of bilinear forms. Collective.

    For forms from :func:`pefem_dolfinx.form`, the pattern includes the entries that their boundary
    terms and any conditions need.

    Args:
        a: A compiled bilinear form, or a list of lists of them with ``None`` for a zero block.
        kind: The PETSc matrix type, or ``"nest"``, or a list of lists with the type of each block
            of a nested matrix.

    Returns:
        The new matrix.

    Raises:
        TypeError: If a form is not compiled, or DOLFINx forms are mixed with this package's.
        ValueError: If a form is not bilinear, the forms differ in ``boundary`` or ``natural``, or a
            block row or column does not have exactly one space.
        NotImplementedError: If ``kind`` is ``"is"`` for this package's forms.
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
    """Assemble bilinear forms into a matrix, including their boundary terms. Collective.

    ``assemble_matrix(a)`` creates a new matrix. ``assemble_matrix(A, a)`` adds to the matrix ``A``,
    without zeroing it first. As in DOLFINx, call ``A.assemble()`` afterwards.

    The rows that this package's conditions constrain are replaced by the equations of those
    conditions, and their columns stay in the matrix. The matrix is therefore not symmetric.
    DOLFINx's conditions have their rows and columns eliminated as usual.

    Args:
        a: A compiled bilinear form, or a list of lists of them with ``None`` for a zero block.
        bcs: Conditions of this package and of DOLFINx. Conditions on other spaces are ignored.
        diag: A factor that multiplies the constrained rows. Zero leaves those rows empty, and also
            leaves out the continuity constraints of interfaces. Other values do not scale the
            continuity constraints.
        constants: Packed constants. They are accepted only with DOLFINx forms.
        coeffs: Packed coefficients. They are accepted only with DOLFINx forms.
        kind: The type of a new matrix, as for :func:`create_matrix`.

    Returns:
        The matrix.

    Raises:
        TypeError: If a form is not compiled, ``bcs`` is not a list of conditions, or a DOLFINx form
            is combined with this package's forms or conditions.
        ValueError: If the forms are not valid for :func:`create_matrix`, ``A`` does not match them,
            a diagonal block with constrained rows is ``None``, or packed data are not accepted.
        NotImplementedError: If ``kind`` is ``"is"`` for this package's forms.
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
    """Add bilinear forms to an existing matrix. This is ``assemble_matrix(A, a)``."""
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
    """Raise ``TypeError`` for a condition of this package, in a call with DOLFINx's forms."""
    if any(isinstance(condition, Condition) for condition in conditions):
        raise TypeError(
            "A condition of pefem_dolfinx needs a form that knows the true boundary. Compile the "
            "forms with pefem_dolfinx.form(a, boundary=...) in place of fem.form(a)."
        )


def _get_ready(A: PETSc.Mat, blocks: Blocks, system: System) -> None:
    """Check that ``A`` matches the forms and conditions, and set its PETSc options."""
    layout = blocks.layout
    needed = {at for at, form in blocks.forms.items() if form.prepared is not None}
    for i, rows in enumerate(system.rows):
        if rows.change_rows and (j := layout.diagonal_column(i)) is not None:
            if (i, j) not in blocks.forms:
                raise ValueError(
                    f"Block ({i}, {j}) is None, but the rows of boundary conditions or continuity "
                    "constraints belong in it. Compile a ufl.ZeroBaseForm for that block."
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
    for part, _, _ in layout.stored(A):  # DOLFINx preallocates no entries for patch fits
        part.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)


def _scales(A: PETSc.Mat, blocks: Blocks, system: System) -> list[Theta]:
    """Return the scales θ for each block row. ``A`` must still contain the forms' own rows."""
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
    """Return θ for a form whose test and trial spaces are the same.

    ``sizes`` are the sizes of its rows. If they are ``None``, they are computed when needed.
    """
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
    """Compute the sizes of a diagonal block's constrained rows, from a temporary matrix."""
    layout = Layout([rows.V], False, False)
    blocks = Blocks(workspace, {(0, 0): form}, MatrixLayout(layout, layout))
    A = blocks.create(None)
    system = System(layout, [rows])
    matrix.add_forms(A, blocks.layout, blocks.extended(system), workspace.measures)
    (sizes,) = matrix.row_sizes(A, system)
    A.destroy()
    return sizes


def _warn_if_unlike(rows: Constraints, theta: Array, sizes: Array) -> None:
    """Warn if θ of a slip or tangential constraint is far from the scale that these rows need.

    Such a row is the sum of the form's row ``R`` and ``θ C``, so the smaller part loses digits.
    """
    if not rows.directional:
        return
    at = rows.Q.directional_dofs[~rows.Q.replaced[rows.Q.directional_dofs]]
    ratio = theta[at] / rows.scales(sizes)[at]
    if anywhere(rows.V.mesh.comm, np.abs(np.log(ratio)) > np.log(_UNLIKE)):
        warn(
            "The rows of a slip or tangential condition were scaled for an earlier matrix on this "
            f"space, whose entries differ from this one's by a factor of more than {_UNLIKE:.0e}. "
            "Round-off errors grow by that factor. If you add two matrices, assemble the one with "
            "the smaller entries with diag=0. For a separate problem, use V.clone()."
        )


def _drop_fixed_columns(A: PETSc.Mat, layout: MatrixLayout, columns: System) -> None:
    """Zero the columns that DOLFINx's conditions constrain, as DOLFINx does.

    ``apply_lifting`` moves their contribution to the right-hand side.
    """
    if not any(on.dolfinx_bcs.bcs for on in columns.rows):
        return
    fixed = columns.owned([on.dolfinx_bcs.mask for on in columns.rows])
    for part, _, constrained in layout.stored(A):
        factors = part.createVecRight()
        factors.array[:] = ~fixed[constrained]
        part.diagonalScale(None, factors)
        factors.destroy()

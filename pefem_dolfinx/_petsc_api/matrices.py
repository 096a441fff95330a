"""Matrices: ``create_matrix`` and ``assemble_matrix``."""

from collections.abc import Container, Sequence
from functools import singledispatch
from typing import TypeAlias

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc

from .._assembly.algebra import sparsity
from .._assembly.algebra.layout import Kind, Layout, MatrixLayout, is_nest
from .._assembly.analysis.blocks import as_table, is_blocked
from .._assembly.assembler import MatrixForms
from .._assembly.conditions.condition import (
    AnyCondition,
    Condition,
    GivenCondition,
    unpack_conditions,
)
from .form import AnyForm, Packed, are_ours, free_forms, unpack_forms
from .inference.jacobians import warn_if_never_set
from .state.memory import FreeForm
from .state.origin import Origin, origin_of, set_origin
from .state.workspace import Workspace

Bilinear: TypeAlias = AnyForm | Sequence[Sequence[AnyForm]]


def _unpack(
    a: Bilinear, nest: bool, *packed: Packed
) -> tuple[Workspace, dict[tuple[int, int], FreeForm], MatrixLayout]:
    """Check a user's form or table of forms, and arrange it by blocks. Collective."""
    table = as_table(free_forms(a))
    workspace, _ = unpack_forms(a, 2, *packed)
    shape = len(table), len(table[0])
    forms = {(i, j): f for i, j in np.ndindex(shape) if (f := table[i][j])}
    tests = [_common_space(forms, 0, i) for i in range(shape[0])]
    trials = [_common_space(forms, 1, j) for j in range(shape[1])]
    rows, columns = (Layout(spaces, is_blocked(a), nest) for spaces in (tests, trials))
    return workspace, forms, MatrixLayout(rows, columns)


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
    workspace, forms, layout = _unpack(a, is_nest(kind))
    if kind == "is":
        raise NotImplementedError(
            'The matrix kind "is" works only with a problem class such as LinearProblem. '
            'Use "aij" or "nest".'
        )
    A = workspace.assembler.create_matrix(layout, {at: f.prepared for at, f in forms.items()}, kind)
    given = workspace.matrix_forms(forms, layout, [])
    set_origin(A, Origin(given.system, layout, given.forms))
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
    conditions, and their columns stay in the matrix. The matrix is therefore not symmetric, unless
    the boundary comes from :func:`~pefem_dolfinx.symmetrize`. DOLFINx's conditions have their rows
    and columns eliminated as usual.

    Args:
        a: A compiled bilinear form, or a list of lists of them with ``None`` for a zero block.
        bcs: Conditions of this package and of DOLFINx. Conditions on other spaces are ignored.
            Leave them out for a matrix that only multiplies vectors.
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
            a diagonal block with constrained rows is ``None``, packed data are not accepted, or a
            form was compiled with other slip or tangential conditions than ``bcs``.
        NotImplementedError: If ``kind`` is ``"is"`` for this package's forms.
    """
    if are_ours(a):
        unpack_forms(a, 2)[0].expect(unpack_conditions(bcs))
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
    workspace, forms, layout = _unpack(a, A.getType() == "nest", constants, coeffs)
    workspace.check_expected(conditions)
    workspace.find_materials(list(forms.values()), assembling=True)
    workspace.use_materials(*layout.rows.spaces, *layout.columns.spaces)
    given = workspace.matrix_forms(forms, layout, conditions)
    _get_ready(A, forms, given)
    for i, j in given.forms:
        rows = given.system.rows[i]
        if diag and rows.continuity is not None and j == layout.diagonal_column(i):
            warn_if_never_set(forms[i, j], workspace.memory(rows.V))
        workspace.note_assembly(forms[i, j], given.setting, workspace.for_terms(forms[i, j], rows))
    columns = workspace.system(layout.columns, conditions)
    workspace.assembler.add_matrix(A, given, diag, lifted=columns)
    set_origin(A, Origin(given.system, layout, given.forms))
    return A


def refuse_ours(conditions: Sequence[AnyCondition]) -> None:
    """Raise ``TypeError`` for a condition of this package, in a call with DOLFINx's forms."""
    if any(isinstance(condition, Condition) for condition in conditions):
        raise TypeError(
            "A condition of pefem_dolfinx needs a form that knows the true boundary. Compile the "
            "forms with pefem_dolfinx.form(a, boundary=...) in place of fem.form(a)."
        )


def _get_ready(A: PETSc.Mat, forms: Container[tuple[int, int]], given: MatrixForms) -> None:
    """Check that ``A`` matches the forms and conditions, and set its PETSc options."""
    layout = given.layout
    needed = set(given.forms)
    for i, rows in enumerate(given.system.rows):
        if rows.change_rows and (j := layout.diagonal_column(i)) is not None:
            if (i, j) not in forms:
                raise ValueError(
                    f"Block ({i}, {j}) is None, but the rows of boundary conditions or continuity "
                    "constraints belong in it. Compile a ufl.ZeroBaseForm for that block."
                )
            needed.add((i, j))
    layout.check_matrix(A, needed)
    sparsity.set_options(A, layout, given.system.is_symmetric_form)
    if origin_of(A) is not None:
        A.assemble()  # in case the user has added entries
        return
    for part, _, _ in layout.stored(A):  # DOLFINx preallocates no entries for patch fits
        part.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)

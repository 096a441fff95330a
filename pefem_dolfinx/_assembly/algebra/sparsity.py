"""Creation of matrices with entries preallocated for forms, conditions, patch fits and cuts."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc

from ..._boundary.facets import Facets
from ..._extension.fields import dofs_in, global_dofs
from ..._extension.fits import FittedCells
from ..._kernels import bridge
from ..._kernels.rows import create_row_matrix
from ..._support.arrays import Array
from ..interior.prepared import PreparedForm
from ..terms.across import CellsAcross
from ..terms.measures import Measures
from . import joining
from .duplicated_dofs import DuplicatedDofs
from .layout import Kind, MatrixLayout
from .wide import Coupling, Pairs, entries_of, monolithic, patches_of, widen


class SparsityRequirement(NamedTuple):
    """The entries that one block of a matrix needs.

    Attributes:
        form: The block's form, or ``None`` if it is zero.
        all_cells: Whether the block needs the entries of every cell, as the rows of conditions do.
        duplicates: The duplicated dofs of the test space, if their rows may be summed.
        across: Lists of cells, each with the cells across a cut or a wall that they couple to.
        rows_across: Whether the rows of those other cells get entries too.
    """

    form: PreparedForm | None
    all_cells: bool
    duplicates: DuplicatedDofs | None = None
    across: Sequence[tuple[Array, CellsAcross]] = ()
    rows_across: bool = False


def create_matrix(
    layout: MatrixLayout,
    requirements: Mapping[tuple[int, int], SparsityRequirement],
    kind: Kind,
    measures: Measures,
    *,
    reserve: bool,
) -> PETSc.Mat:
    """Create a matrix of zeros with the required sparsity pattern. Collective.

    Args:
        layout: The test and trial spaces.
        requirements: The entries that each block needs, by block row and column.
        kind: The PETSc type of the matrix.
        measures: The boundary and its patch fits.
        reserve: Whether to insert explicit zeros at all entries, even if assembling the forms is
            sure to set them all. PETSc drops the entries that the first assembly leaves out.
    """
    blocked = layout.rows.blocked
    if kind == "mpi" or (kind == "nest" and not blocked):  # these name a layout; any type will do
        kind = None
    wide = _wide_entries(layout, requirements, measures)
    is_aij = kind is None and PETSc.Options().getString("mat_type", "aij") == "aij"
    if is_aij and _suits_row_matrix(layout, requirements):
        extra = monolithic(layout, wide) if blocked and wide else wide.get((0, 0))
        A = create_row_matrix(layout.rows.nodes(), extra)
    else:
        patterns = {
            at: _pattern(layout, at, requirement, measures.facets)
            for at, requirement in requirements.items()
        }
        table = _table(layout, patterns)
        A = petsc.create_matrix(table if blocked else table[0][0], kind)
        used = [requirements[at].form for at, pattern in patterns.items() if pattern is not None]
        if reserve or wide or not all(form and form.covers_all_cells for form in used):
            _set_zeros(A, layout, patterns)
        if wide:
            widen(A, layout, wide)
    set_options(A, layout, measures.boundary.is_symmetric)
    return A


def _suits_row_matrix(
    layout: MatrixLayout, requirements: Mapping[tuple[int, int], SparsityRequirement]
) -> bool:
    """Return whether ``create_row_matrix`` can create the matrix.

    The matrix must be square, and its forms must couple all dofs within each cell and no others. A
    zero diagonal block is allowed: ``rows.c`` preallocates its entries too, which a factorisation
    would fill in anyway.
    """
    forms = {
        at: requirement.form
        for at, requirement in requirements.items()
        if requirement.form is not None
    }
    coupled = all(i == j or (i, j) in forms for i, j in requirements)
    real = any(V.ufl_element().is_real for V in layout.rows.spaces)
    within_cells = bool(forms) and all(form.within_cells for form in forms.values())
    return layout.is_square and coupled and within_cells and not real


def set_options(A: PETSc.Mat, layout: MatrixLayout, may_be_symmetric: bool) -> None:
    """Set the PETSc options for replacing rows, and mark the matrix as not symmetric.

    A matrix that ``may_be_symmetric`` gets no mark at all. PETSc would keep a claim of symmetry
    through some sums and copies that destroy the symmetry.
    """
    option = PETSc.Mat.Option
    parts = [part for part, _, _ in layout.stored(A)]
    for part in parts:
        part.setOption(option.KEEP_NONZERO_PATTERN, True)
        part.setOption(option.NO_OFF_PROC_ZERO_ROWS, True)
    for matrix in () if may_be_symmetric else (A, *parts):
        for claim in (option.SYMMETRIC, option.HERMITIAN, option.SPD):
            matrix.setOption(claim, False)
        matrix.setOption(option.SYMMETRY_ETERNAL, True)


def _wide_entries(
    layout: MatrixLayout,
    requirements: Mapping[tuple[int, int], SparsityRequirement],
    measures: Measures,
) -> dict[tuple[int, int], Pairs]:
    """Return the entries that couple dofs of different cells, for the blocks that have any."""
    found = {}
    fits = measures.widest_fits()
    for (i, j), requirement in requirements.items():
        spaces = layout.rows.spaces[i], layout.columns.spaces[j]
        if (requirement.all_cells or requirement.form) and (
            some := _couplings(*spaces, requirement, fits, measures)
        ):
            found[i, j] = entries_of(some, *spaces)
    return found


def _couplings(
    test: fem.FunctionSpace,
    trial: fem.FunctionSpace,
    requirement: SparsityRequirement,
    fits: FittedCells,
    measures: Measures,
) -> list[Coupling]:
    """Return one block's couplings to patches and to the cells across, with global rows.

    The list has the same length on all ranks.
    """
    form = requirement.form
    duplicates = requirement.duplicates
    patches = patches_of(fits, trial) if requirement.all_cells or (form and form.integrals) else []
    local = [Coupling(dofs_in(test, cells), columns) for cells, columns in patches]
    from_across = []
    for cells, others in requirement.across:
        others.fetch_columns(trial)
        local.append(Coupling(dofs_in(test, cells), others.columns(trial)))
        if requirement.rows_across:
            others.fetch_columns(test)
            own = global_dofs(trial, dofs_in(trial, cells))
            from_across.append(Coupling(others.columns(test), own))
    found = [Coupling(global_dofs(test, rows), columns) for rows, columns in local] + from_across
    if duplicates is not None:
        local += joining.cells_with_secondaries(duplicates, test, trial, _neighbours(form))
        found += joining.moved_to_primaries(duplicates, local)
        if requirement.all_cells:
            found += joining.continuity_couplings(duplicates, test, patches)
    return found


def _neighbours(form: PreparedForm | None) -> Array:
    """Return the pairs of cells that the form's ``dS`` integrals couple, ``(n, 2)``."""
    if form is None or form.within_cells or form.rest is None:
        return np.zeros((0, 2), dtype=np.int32)
    return bridge.interior_facets(form.rest).reshape(-1, 2, 2)[..., 0]


def _pattern(
    layout: MatrixLayout, at: tuple[int, int], requirement: SparsityRequirement, facets: Facets
) -> fem.Form | None:
    """Create a form that adds zero to each entry that a block needs, except the wide entries."""
    interior = None if requirement.form is None else requirement.form.rest
    if (
        requirement.all_cells
        or interior is not None
        or (requirement.form and requirement.form.tensor_integrals)
    ):
        owned = facets.mesh.topology.index_map(facets.tdim).size_local
        domains = {bridge.CELL: np.arange(owned)}
        if interior is not None:
            domains[fem.IntegralType.interior_facet] = bridge.interior_facets(interior)
    elif requirement.form is not None:
        domains = {bridge.FACET: np.column_stack([facets.cells, facets.local])}
    else:
        return None
    spaces = layout.rows.spaces[at[0]], layout.columns.spaces[at[1]]
    return bridge.custom_form(spaces, "pefem_zero", domains)


def _table(
    layout: MatrixLayout, patterns: Mapping[tuple[int, int], fem.Form | None]
) -> list[list[fem.Form | None]]:
    """Arrange the pattern forms in nested lists, by block row.

    DOLFINx needs a form in each block row and column, so empty forms are added where necessary.
    """
    tests = layout.rows.spaces
    trials = layout.columns.spaces
    table = [[patterns[i, j] for j in range(len(trials))] for i in range(len(tests))]
    for i, j in sorted(patterns, key=lambda at: at[0] != at[1]):  # the diagonal first
        if not (any(table[i]) and any(row[j] for row in table)):
            table[i][j] = bridge.custom_form([tests[i], trials[j]], "pefem_zero", {})
    return table


def _set_zeros(
    A: PETSc.Mat, layout: MatrixLayout, patterns: Mapping[tuple[int, int], fem.Form | None]
) -> None:
    """Insert explicit zeros at the entries of the patterns, so that PETSc keeps them."""
    for (i, j), pattern in patterns.items():
        if pattern is not None:
            with layout.block(A, i, j) as block:
                bridge.add_form(block.local, pattern)
    A.assemble()

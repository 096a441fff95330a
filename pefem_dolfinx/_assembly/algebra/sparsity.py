"""A matrix with room for the forms, the conditions and the fits."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc

from ..._boundary.facets import Facets
from ..._extension.fits import Fits
from ..._kernels import bridge
from ..._kernels.rows import create_row_matrix
from ..interior.prepared import PreparedForm
from ..terms.measures import Measures
from .layout import Kind, MatrixLayout
from .wide import Pairs, wide_entries, widen


class Room(NamedTuple):
    """What one block must be able to hold.

    Attributes:
        form: Its form, unless that is zero.
        all_cells: Whether it needs the entries of every cell, as rows of conditions do.
    """

    form: PreparedForm | None
    all_cells: bool


def create_matrix(
    layout: MatrixLayout,
    rooms: Mapping[tuple[int, int], Room],
    kind: Kind,
    measures: Measures,
    *,
    reserve: bool,
) -> PETSc.Mat:
    """A matrix of zeros. Collective.

    Args:
        layout: The spaces.
        rooms: What each block must hold.
        kind: The type of the matrix.
        measures: The boundary and its fits.
        reserve: Whether to set all entries even if the forms themselves are sure to. PETSc drops
            those that the first assembly leaves out.
    """
    blocked = layout.rows.blocked
    if kind == "mpi" or (kind == "nest" and not blocked):  # these name a layout; any type will do
        kind = None
    wide = _wide_entries(layout, rooms, measures.widest_fits())
    spaces = layout.rows.spaces[0], layout.columns.spaces[0]
    if kind is None and not blocked and takes_rows(spaces, rooms[0, 0].form):
        A = create_row_matrix(spaces[0], wide.get((0, 0)))
    else:
        patterns = {at: _pattern(layout, at, room, measures.facets) for at, room in rooms.items()}
        table = _table(layout, patterns)
        A = petsc.create_matrix(table if blocked else table[0][0], kind)
        used = [rooms[at].form for at, pattern in patterns.items() if pattern is not None]
        if reserve or wide or not all(form and form.covers_all_cells for form in used):
            _set_zeros(A, layout, patterns)
        if wide:
            widen(A, layout, wide)
    set_options(A, layout)
    return A


def takes_rows(spaces: Sequence[fem.FunctionSpace], form: PreparedForm | None) -> bool:
    """Whether a form has one space twice, and cells that do not couple, as ``rows.c`` needs."""
    single = spaces[0] == spaces[1] and not spaces[0].ufl_element().is_real
    return single and form is not None and form.within_cells


def set_options(A: PETSc.Mat, layout: MatrixLayout) -> None:
    """Tell PETSc how rows are replaced, and that no solver may count on symmetry."""
    option = PETSc.Mat.Option
    parts = [part for part, _, _ in layout.stored(A)]
    for part in parts:
        part.setOption(option.KEEP_NONZERO_PATTERN, True)
        part.setOption(option.NO_OFF_PROC_ZERO_ROWS, True)
    for matrix in (A, *parts):
        for claim in (option.SYMMETRIC, option.HERMITIAN, option.SPD):
            matrix.setOption(claim, False)
        matrix.setOption(option.SYMMETRY_ETERNAL, True)


def _wide_entries(
    layout: MatrixLayout, rooms: Mapping[tuple[int, int], Room], fits: Fits
) -> dict[tuple[int, int], Pairs]:
    """The entries beyond a cell's own, for the blocks that have any."""
    found = {}
    for (i, j), room in rooms.items():
        if room.all_cells or (room.form is not None and room.form.integrals):
            entries = wide_entries(fits, layout.rows.spaces[i], layout.columns.spaces[j])
            if entries is not None:
                found[i, j] = entries
    return found


def _pattern(
    layout: MatrixLayout, at: tuple[int, int], room: Room, facets: Facets
) -> fem.Form | None:
    """A form that adds zero to each entry that a block needs within the cells."""
    interior = None if room.form is None else room.form.interior
    if room.all_cells or interior is not None:
        owned = facets.mesh.topology.index_map(facets.tdim).size_local
        domains = {bridge.CELL: np.arange(owned)}
        if interior is not None:
            domains[fem.IntegralType.interior_facet] = bridge.interior_facets(interior)
    elif room.form is not None:
        domains = {bridge.FACET: np.column_stack([facets.cells, facets.local])}
    else:
        return None
    spaces = layout.rows.spaces[at[0]], layout.columns.spaces[at[1]]
    return bridge.custom_form(spaces, "pefem_zero", domains)


def _table(
    layout: MatrixLayout, patterns: Mapping[tuple[int, int], fem.Form | None]
) -> list[list[fem.Form | None]]:
    """The patterns by row. DOLFINx needs a form in each row and column, if only an empty one."""
    tests, trials = layout.rows.spaces, layout.columns.spaces
    table = [[patterns[i, j] for j in range(len(trials))] for i in range(len(tests))]
    for i, j in sorted(patterns, key=lambda at: at[0] != at[1]):  # the diagonal first
        if not (any(table[i]) and any(row[j] for row in table)):
            table[i][j] = bridge.custom_form([tests[i], trials[j]], "pefem_zero", {})
    return table


def _set_zeros(
    A: PETSc.Mat, layout: MatrixLayout, patterns: Mapping[tuple[int, int], fem.Form | None]
) -> None:
    for (i, j), pattern in patterns.items():
        if pattern is not None:
            with layout.block(A, i, j) as block:
                bridge.add_form(block.local, pattern)
    A.assemble()

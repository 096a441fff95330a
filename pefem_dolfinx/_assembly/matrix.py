"""The matrix of a problem: the user's bilinear forms, with the constrained rows replaced."""

from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from .._kernels import bridge
from .._kernels.rows import RowMatrix
from .._support.arrays import Array
from .._support.garbage import watch
from .._support.parallel import collective
from .algebra.wide import Pairs, wide_entries, widen
from .checks.plates import warn_if_thin_plate
from .checks.stability import warn_if_unstable
from .interior.tensors import cell_tensors
from .system import System


class Matrix:
    """A bilinear form or block of forms, and the PETSc matrix that it is assembled into.

    Args:
        system: The spaces and conditions.
        a: The form or forms.
        conditions: Whether the constrained rows get their conditions, or stay zero.

    Attributes:
        scales: The θ that suit the matrix as it was last assembled.
    """

    def __init__(self, system: System, a: Any, *, conditions: bool = True) -> None:
        self._system, self._conditions = system, conditions
        count = len(system.spaces)
        rows = a if isinstance(a, Sequence) else [[a]]
        if [len(row) for row in rows] != [count] * count:
            raise ValueError(f"All bilinear forms must have the same {count} × {count} blocks.")
        layout, V = system.layout, system.spaces[0]
        single = not layout.blocked and layout.kind is None and not V.ufl_element().is_real
        by_rows = single and not V.ufl_element().is_mixed
        self.forms = {
            (i, j): system.extended(rows[i][j], i, j, by_rows=by_rows)
            for i, j in np.ndindex(count, count)
        }
        self._own: RowMatrix | None = None
        self._patterns: dict[tuple[int, int], fem.Form | None] = {}
        self._assembled = self._reserved = False
        wide = self._wide_entries()
        if single and (form := self.forms[0, 0]) is not None and form.within_cells:
            self._own = RowMatrix(V, wide.get((0, 0)))
            self.mat = self._own.mat
        else:
            self._patterns = {at: self._pattern(*at, bool(wide)) for at in self.forms}
            self.mat = layout.create_matrix(
                [[self._patterns[i, j] for j in range(count)] for i in range(count)]
            )
            if wide:
                self._widen(wide)
        for part, _ in system.layout.stored(self.mat):
            part.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            part.setOption(PETSc.Mat.Option.NO_OFF_PROC_ZERO_ROWS, True)
        watch(system, self.mat)
        self.scales: list[Array] = []

    def _wide_entries(self) -> dict[tuple[int, int], Pairs]:
        """The entries beyond a cell's own, for the blocks that have any."""
        system, found = self._system, {}
        for (i, j), form in self.forms.items():
            has_terms = form is not None and form.integrals
            if has_terms or (i == j and system.rows[i].active):
                spaces = system.spaces[i], system.spaces[j]
                if (entries := wide_entries(system.setting.measures.fits, *spaces)) is not None:
                    found[i, j] = entries
        return found

    def _widen(self, entries: dict[tuple[int, int], Pairs]) -> None:
        """Fix DOLFINx's pattern, by assembling zeros, and add the further entries to it."""
        layout = self._system.layout
        for (i, j), pattern in self._patterns.items():
            if pattern is not None:
                with layout.block(self.mat, i, j) as block:
                    bridge.add_form(block.local, pattern)
        self.mat.assemble()
        widen(self.mat, layout, entries)
        self._reserved = True

    def _pattern(self, i: int, j: int, zero: bool) -> fem.Form | None:
        """A form with the entries of a block within the cells, which with ``zero`` adds nothing."""
        form, spaces = self.forms[i, j], [self._system.spaces[i], self._system.spaces[j]]
        if form is not None and form.covers_all_cells and not zero:
            return form.interior
        constrained = i == j and self._system.rows[i].active
        facets = self._system.setting.measures.facets
        if constrained or (form is not None and form.interior is not None):
            domains = {
                bridge.CELL: np.arange(facets.mesh.topology.index_map(facets.tdim).size_local)
            }
            if form is not None and form.interior is not None:
                domains[fem.IntegralType.interior_facet] = bridge.interior_facets(form.interior)
        elif form is not None and form.integrals:
            domains = {bridge.FACET: np.column_stack([facets.cells, facets.local])}
        else:
            return None
        return bridge.custom_form(spaces, "pefem_zero", domains)

    def assemble(self, *, rescale: bool = False) -> None:
        """Assemble the matrix, and with ``rescale`` fit the system's θ to it."""
        system, A = self._system, self.mat
        system.setting.measures.boundary.check_unmoved()
        if self._assembled:
            PETSc.garbage_cleanup(A.comm)
            system.setting.measures.keep = True
            (A.zeroEntries if self._own is None else self._own.clear)()
        forms = [form for form in self.forms.values() if form is not None]
        if rescale or not system.knows_materials:
            system.find_materials()
        for V in system.spaces:
            system.setting.measures.fits.fetch_columns(V)
        system.setting.measures.fits.load(f for form in forms for f in form.functions)
        for (i, j), form in self.forms.items():
            pattern = self._patterns.get((i, j))
            if pattern is None and self._own is None:
                continue
            if self._own is not None and form is not None and form.constant:
                with collective(system.comm):
                    tensors = cell_tensors(form.constant, system.spaces[0])
                self._own.add(*tensors)
            with system.layout.block(A, i, j) as block, collective(system.comm):
                if not self._reserved and pattern not in (None, form and form.interior):
                    bridge.add_form(block.local, pattern)  # PETSc drops entries never set
                if form is not None:
                    form.add_matrix(block)
        A.assemble()
        self._assembled = self._reserved = True
        self._warn()
        if not any(rows.active for rows in system.rows):
            self.scales = [rows.theta for rows in system.rows]
            return
        diagonal = system.layout.read(A.getDiagonal())
        self.scales = [rows.scales(d) for rows, d in zip(system.rows, diagonal, strict=True)]
        if rescale:
            self.lend_scales()
        self._drop_rows()
        for i, rows in enumerate(system.rows):
            if rows.active and self._conditions:
                with system.layout.block(A, i, i) as block, collective(system.comm):
                    rows.add_matrix(block)
        A.assemble()

    def _warn(self) -> None:
        """At each assembly, since constants may change, but of each thing once in a problem."""
        system, warned = self._system, self._system.warned
        for (i, j), form in self.forms.items():
            if i == j and form is not None and not warned["unstable"]:
                warned["unstable"] = warn_if_unstable(form, system.setting)
        if not warned["plate"]:
            warned["plate"] = warn_if_thin_plate(self.forms, system.rows, system.setting)

    def lend_scales(self) -> None:
        """Make the system use :attr:`scales`."""
        for rows, theta in zip(self._system.rows, self.scales, strict=True):
            rows.theta = theta

    def _drop_rows(self) -> None:
        """Turn ``R`` into ``(I − Q) R``."""
        system = self._system
        replaced = np.concatenate([rows.replaced[: rows.owned] for rows in system.rows])
        for part, held in system.layout.stored(self.mat):
            rows = part.getOwnershipRange()[0] + np.flatnonzero(replaced[held])
            part.zeroRows(rows.astype(PETSc.IntType), diag=0.0)
            if any(on.slips for on in system.rows):
                Q = system.slip_projector(held)
                normal_rows = Q.matMult(part)
                part.axpy(-1.0, normal_rows, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
                Q.destroy()
                normal_rows.destroy()

"""The matrices and vectors of a problem: the user's forms, with the constrained rows replaced."""

from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, la

from .._boundary.true_boundary import TrueBoundary, check_boundary
from .._extension.fields import fields
from .._kernels import bridge, build
from .._support.arrays import Array
from .._support.parallel import collective, gathered
from .conditions import BoundaryCondition
from .constraints import Constraints
from .forms import ExtendedForm, Setting
from .integrals import check_functions
from .layout import Layout
from .measures import Measures
from .natural import NATURAL


class System:
    """The spaces and conditions of a problem. All methods are collective.

    Args:
        a: The bilinear form or forms, which give the spaces.
        boundary: The true boundary.
        bcs: Our conditions and DOLFINx's.
        natural: How natural conditions are moved to the true boundary.
        kind: The type of the matrices.
        compiler: Arguments for ``fem.form``.
    """

    def __init__(
        self, a: Any, boundary: TrueBoundary, bcs: Any, natural: str, kind: Any, **compiler: Any
    ) -> None:
        check_boundary(boundary)
        if natural not in NATURAL:
            raise ValueError(f"natural must be one of {NATURAL}, not {natural!r}.")
        self.comm = boundary.mesh.comm
        # petsc4py puts off destroying parallel objects until all ranks can do it together.
        PETSc.garbage_cleanup(self.comm)
        build.prepare(self.comm)
        self.layout = Layout(_spaces(a, boundary), isinstance(a, Sequence), kind)
        self.spaces = self.layout.spaces
        k = max(field.degree for V in self.spaces for field in fields(V.ufl_element()))
        self.setting = Setting(Measures(boundary), natural, k, compiler)
        self.constrain(bcs)

    def constrain(self, bcs: Any) -> None:
        """Sort the conditions into the spaces."""
        if not isinstance(bcs, Sequence | None):
            raise TypeError("bcs must be a list of conditions. Write bcs=[bc].")
        self.bcs = list(bcs or ())
        ours: list[list[Any]] = [[] for _ in self.spaces]
        theirs: list[list[Any]] = [[] for _ in self.spaces]
        for bc in self.bcs:
            if isinstance(bc, BoundaryCondition):
                lists, holds = ours, [V.contains(bc.function_space) for V in self.spaces]
            elif isinstance(bc, fem.DirichletBC):
                lists, holds = theirs, [bridge.holds(V, bc) for V in self.spaces]
            else:
                raise TypeError(f"bcs holds a {type(bc).__name__}, which is not a condition.")
            if not any(holds):
                raise ValueError(
                    "A condition is on a space that is not the problem's. Make it with the space "
                    "of the unknown, or with a subspace W.sub(i) that is not collapsed."
                )
            for i in np.flatnonzero(holds):
                lists[i].append(bc)
        measures = self.setting.measures
        self.rows = [
            Constraints(*on, measures) for on in zip(self.spaces, ours, theirs, strict=True)
        ]

    def extended(self, form: Any, *blocks: int) -> ExtendedForm | None:
        """One block of a form, or ``None`` if it is zero."""
        if is_zero(form):
            return None
        elements = [self.spaces[i].ufl_element() for i in blocks]
        if not isinstance(form, ufl.Form) or len(form.arguments()) != len(blocks):
            raise ValueError(_wrong_rank(form, len(blocks)))
        if [argument.ufl_element() for argument in form.arguments()] != elements:
            raise ValueError(
                f"The form at block {blocks} has other spaces than the unknowns. Test and trial "
                "functions must come from the same spaces, in the same order."
            )
        return ExtendedForm(form, self.setting, self.rows[blocks[0]])

    def zeros(self, i: int) -> la.Vector:
        """A vector for one space."""
        dofmap = self.spaces[i].dofmap
        return la.vector(dofmap.index_map, dofmap.index_map_bs, build.SCALAR)

    def slip_projector(self, rows: slice = np.s_[:]) -> PETSc.Mat:
        """``Q`` of the slip nodes, for a range of the owned rows."""
        blocks = []
        for on in self.rows:
            mine = on.slip_dofs[:, 0] < on.owned
            i, j = np.broadcast_arrays(on.slip_dofs[mine, :, None], on.slip_dofs[mine, None, :])
            entries = (on.Q[mine].ravel(), (i.ravel(), j.ravel()))
            blocks.append(scipy.sparse.csr_array(entries, shape=(on.owned, on.owned)))
        Q = scipy.sparse.block_diag(blocks, format="csr")[rows, rows]
        size = Q.shape[0]
        columns = Q.indices + (self.comm.exscan(size) or 0)
        csr = Q.indptr.astype(PETSc.IntType), columns.astype(PETSc.IntType), Q.data
        return PETSc.Mat().createAIJ(((size, None), (size, None)), csr=csr, comm=self.comm)


def is_zero(form: Any) -> bool:
    """Whether this is one of the ways to write no form."""
    return (
        form is None
        or isinstance(form, ufl.ZeroBaseForm)
        or (isinstance(form, ufl.Form) and form.empty())
        or (isinstance(form, int) and form == 0)
    )


def _wrong_rank(form: Any, rank: int) -> str:
    found = type(form).__name__
    if isinstance(form, ufl.Form):
        found = f"form with {len(form.arguments())} arguments"
    return (
        f"Expected a {'bilinear' if rank == 2 else 'linear'} UFL form, not a {found}. Pass forms "
        "as written, without fem.form, and split block forms with ufl.extract_blocks."
    )


def _spaces(a: Any, boundary: TrueBoundary) -> list[fem.FunctionSpace]:
    """The trial space of each block column."""
    rows = a if isinstance(a, Sequence) else [[a]]
    if any(not isinstance(row, Sequence) or len(row) != len(rows) for row in rows):
        raise ValueError("A block form must be a square list of lists. Use None for a zero block.")
    spaces = []
    for j, column in enumerate(zip(*rows, strict=True)):
        form = next((form for form in column if not is_zero(form)), None)
        if form is None:
            raise ValueError(f"The bilinear form is zero for unknown {j}, so nothing decides it.")
        if not isinstance(form, ufl.Form) or len(form.arguments()) != 2:
            raise ValueError(_wrong_rank(form, 2))
        check_functions(form.arguments(), boundary.mesh)
        spaces.append(form.arguments()[1].ufl_function_space())
    return spaces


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
        self.forms = {
            (i, j): system.extended(rows[i][j], i, j) for i, j in np.ndindex(count, count)
        }
        self._patterns = {at: self._pattern(*at) for at in self.forms}
        self.mat = system.layout.create_matrix(
            [[self._patterns[i, j] for j in range(count)] for i in range(count)]
        )
        for part, _ in system.layout.stored(self.mat):
            part.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            part.setOption(PETSc.Mat.Option.NO_OFF_PROC_ZERO_ROWS, True)
        self.scales: list[Array] = []
        self._assembled = False

    def _pattern(self, i: int, j: int) -> fem.Form | None:
        """A form with all entries of a block. Boundary terms stay within their cell's entries."""
        form, spaces = self.forms[i, j], [self._system.spaces[i], self._system.spaces[j]]
        if form is not None and form.covers_all_cells:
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
        if self._assembled:
            system.setting.measures.keep = True
            A.zeroEntries()
        for (i, j), form in self.forms.items():
            if (pattern := self._patterns[i, j]) is None:
                continue
            with system.layout.block(A, i, j) as block, collective(system.comm):
                if not self._assembled and (form is None or pattern is not form.interior):
                    bridge.add_form(block, pattern)  # PETSc drops entries that were never set
                if form is not None:
                    form.add_matrix(block)
        A.assemble()
        self._assembled = True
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


class Vector:
    """A linear form or list of forms: a right-hand side, or a residual."""

    def __init__(self, system: System, L: Any) -> None:
        self._system = system
        forms = L if isinstance(L, Sequence) else [L]
        if len(forms) != len(system.spaces):
            raise ValueError(
                f"There are {len(forms)} linear forms for {len(system.spaces)} unknowns. "
                "Give one for each, with None for a zero form."
            )
        self.forms = [system.extended(form, i) for i, form in enumerate(forms)]
        self._conditions: list[tuple[Array, Array]] = []

    def assemble(self, b: PETSc.Vec, u: Sequence[fem.Function] | None = None) -> None:
        """Assemble into ``b``. With ``u``, the conditions' rows are residuals too."""
        system, arrays = self._system, []
        system.setting.measures.keep |= bool(self._conditions)
        self._conditions = []
        for i, (form, rows) in enumerate(zip(self.forms, system.rows, strict=True)):
            r, c = system.zeros(i), system.zeros(i)
            with collective(system.comm):
                if form is not None:
                    form.add_vector(r.array)
                rows.add_vector(c.array, None if u is None else u[i])
            rows.drop(gathered(r))
            arrays.append(r.array + gathered(c))
            self._conditions.append((c.array[: rows.owned], rows.theta))
        system.layout.write(arrays, b)

    def follow_scales(self, b: PETSc.Vec) -> None:
        """Bring an assembled vector up to date with the system's θ."""
        if not self._conditions:
            return
        arrays = self._system.layout.read(b)
        for i, (array, rows) in enumerate(zip(arrays, self._system.rows, strict=True)):
            c, theta = self._conditions[i]
            scaled = c * (rows.theta / theta)[: rows.owned]
            array -= c
            array += scaled
            self._conditions[i] = scaled, rows.theta
        self._system.layout.write(arrays, b)

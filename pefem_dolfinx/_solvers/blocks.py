"""A block-triangular preconditioner for flow and for mixed elasticity.

The pressure comes first, from ``S⁻¹ ≈ (C + M)⁻¹ + (C + L)⁻¹``, as Cahouet and Chabard proposed:
see :mod:`.._assembly.saddle`. Each other field then gets one cycle of multigrid.
"""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from .._assembly.algebra.layout import entries
from .._assembly.saddle import Saddle
from .._assembly.system import System
from .._kernels.rows import from_rows
from .._kernels.sweep import Sweep
from .._support.arrays import Array
from . import multigrid
from .options import Options
from .scales import Scales
from .storage import fill, plain_copy

_OUTFLOW = 2.0  # on the Laplacian's diagonal; it stands in for a pressure of zero there


class _Cycle:
    """Multigrid for one space, with its own preconditioner object. All methods are collective."""

    def __init__(
        self,
        name: str,
        options: Options,
        V: fem.FunctionSpace,
        dropped: Array,
        Q: PETSc.Mat | None = None,
        within: tuple[Array, int] | None = None,
    ) -> None:
        self._options = Options(f"{options.prefix}{name}_", None)
        self._options.defaults |= multigrid.options(V, self._options)
        self.pc = PETSc.PC().create(V.mesh.comm)
        self.pc.setOptionsPrefix(self._options.prefix)
        self._levels = multigrid.Multigrid(self.pc, V, dropped, Q, within=within)

    def update(self, A: PETSc.Mat) -> None:
        """Follow a matrix."""
        with self._options.applied():
            self.pc.setOperators(A)
            self._levels.update(self.pc, A)
            self.pc.setUp()
            self.pc.setUpOnBlocks()

    def apply(self, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        """One cycle."""
        (self.pc.applyTranspose if transposed else self.pc.apply)(b, x)


class BlockTriangular:
    """The preconditioner. PETSc calls ``apply`` and ``applyTranspose``. All is collective.

    Args:
        pc: The preconditioner to take over.
        system: The spaces and conditions.
        saddle: The roles of the fields.
        options: Those of the problem, for their prefix.
    """

    def __init__(self, pc: PETSc.PC, system: System, saddle: Saddle, options: Options) -> None:
        self._layout, self._saddle, self._options = system.layout, saddle, options
        replaced = system.replaced()
        turning = system.turning_projector() if system.turns else None
        self._cycles, self._rest = [], np.ones(len(replaced), dtype=bool)
        for number, part in enumerate(saddle.diffusing):
            V, at = saddle.alone(part)
            within = at, len(replaced)
            self._cycles.append(_Cycle(f"field{number}", options, V, replaced[at], turning, within))
            self._rest[at] = False
        self._Q, self._at = saddle.alone(saddle.pressure)
        self._rest[self._at] = False
        self._fixed = replaced[self._at]
        self._embedding = _embedding(system, self._at)
        self._laplacian: _Cycle | None = None
        pc.setType("python")
        pc.setPythonContext(self)

    def update(self, A: PETSc.Mat, scales: Scales) -> None:
        """Follow a new matrix, whose scales have been fitted."""
        A = plain_copy(A) if A.getType() == "nest" else A
        for cycle in self._cycles:
            cycle.update(A)
        self._columns = A.matMult(self._embedding)  # those of the pressure
        C = self._embedding.transposeMatMult(self._columns)
        M, L = self._saddle.schur_parts(self._Q)
        self._mass = Sweep(self._with_block(M, C))
        self._pivots = np.broadcast_to(scales.pivots, len(self._rest))[self._rest]
        self._x, self._b = A.createVecs()
        self._p, self._q = C.createVecs()
        self._has_inertia = L is not None
        if L is not None:
            diagonal = L.getDiagonal()
            diagonal.array[self._saddle.outflow(self._Q)] *= _OUTFLOW
            L.setDiagonal(diagonal)
            if self._laplacian is None:
                self._laplacian = _Cycle("pressure", self._options, self._Q, self._fixed)
            self._laplacian.update(self._with_block(L, C))

    def _with_block(self, part: PETSc.Mat, C: PETSc.Mat) -> PETSc.Mat:
        """``C`` plus a part of the Schur complement, which the rows of conditions do not get."""
        free = part.createVecLeft()
        free.array[:] = ~self._fixed
        part.diagonalScale(free)
        total = C.copy()
        total.axpy(1.0, part, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        part.destroy()
        return total

    def apply(self, _: PETSc.PC | None, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """The pressure, and then the other fields with that."""
        load = entries(b)
        pressure = self._pressure(load[self._at], transposed=False)
        self._p.array_w[:] = pressure
        self._columns.mult(self._p, self._b)
        self._b.array_w[:] = load - self._b.array_r
        result = self._others(load, transposed=False)
        result[self._at] = pressure
        fill(self._layout, result, x)

    def applyTranspose(self, _: PETSc.PC | None, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """The same steps in reverse."""
        self._b.array_w[:] = load = entries(b)
        result = self._others(load, transposed=True)
        self._x.array_w[:] = result * ~self._rest
        self._columns.multTranspose(self._x, self._p)
        result[self._at] = self._pressure(load[self._at] - self._p.array_r, transposed=True)
        fill(self._layout, result, x)

    def _others(self, load: Array, transposed: bool) -> Array:
        """The fields that diffuse, for the right-hand side ``_b``, and the global numbers."""
        result = np.zeros_like(load)
        result[self._rest] = load[self._rest] / self._pivots
        self._b.stateIncrease()
        for cycle in self._cycles:
            cycle.apply(self._b, self._x, transposed)
            result += self._x.array_r
        return result

    def _pressure(self, load: Array, transposed: bool) -> Array:
        """The approximate inverse of the Schur complement."""
        result = np.empty_like(load)
        (self._mass.solve_transposed if transposed else self._mass.solve)(load, result)
        if self._has_inertia and self._laplacian is not None:
            with self._q as values:
                values[:] = load * ~self._fixed
            self._laplacian.apply(self._q, self._p, transposed)
            result += self._p.array_r * ~self._fixed
        return result


def _embedding(system: System, at: Array) -> PETSc.Mat:
    """The matrix that puts the owned dofs of a field into their rows ``at`` of the system."""
    starts = np.zeros(system.layout.offsets[-1] + 1, dtype=np.int64)
    starts[at + 1] = 1
    columns = (system.comm.exscan(len(at)) or 0) + np.argsort(at)
    return from_rows(system.comm, (np.cumsum(starts), columns, np.ones(len(at))), len(at), (1, 1))

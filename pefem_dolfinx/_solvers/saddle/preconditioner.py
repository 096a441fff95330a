"""A block-triangular preconditioner for flow and for mixed elasticity.

The pressure is solved first, with ``S⁻¹ ≈ (C + M)⁻¹ (I + N (C + L)⁻¹) + (C + L)⁻¹`` for the inverse
of its Schur complement. :mod:`.schur` defines these matrices. The last term is Cahouet and
Chabard's, and the term with ``N`` is the pressure convection-diffusion of Kay, Loghin and Wathen.
Each elliptic field then gets one multigrid cycle.
"""

from collections.abc import Callable
from functools import partial

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..._assembly.algebra.layout import entries
from ..._assembly.system import System
from ..._kernels.rows import from_rows
from ..._kernels.sweep import GaussSeidelSweep
from ..._support.arrays import Array
from ..multigrid import multigrid
from ..options.options import Options
from ..petsc_utils import Map, fill, galerkin
from ..scaling.scales import Scales
from ..structure import NONE, Symmetry
from .schur import Saddle

_OUTFLOW = 2.0  # multiplies the Laplacian's diagonal at an outflow, to mimic a zero pressure there


class _Cycle:
    """Multigrid for one field, with its own PETSc preconditioner. All methods are collective.

    Args:
        options: The multigrid's options.
        V: The space of the field.
        system: The system that the field belongs to.
        dropped: See :class:`Multigrid`.
        Q: See :class:`Multigrid`.
        within: See :class:`Multigrid`.
        strong: Whether to use the smoother and the coarse solver that cope with convection.
    """

    def __init__(
        self,
        options: Options,
        V: fem.FunctionSpace,
        system: System,
        dropped: Array,
        Q: PETSc.Mat | None = None,
        within: tuple[Array, int] | None = None,
        *,
        strong: bool = False,
    ) -> None:
        self._options = options
        self.pc = PETSc.PC().create(V.mesh.comm)
        self.pc.setOptionsPrefix(options.prefix)
        gaps = system.gaps(V.mesh)
        stiffness = system.wall_stiffness()
        self._levels = multigrid.Multigrid(
            self.pc, V, dropped, gaps, Q, None, within, stiffness, system.is_periodic
        )
        self._options.defaults |= self._levels.options(self._options)
        if strong:
            self._options.defaults |= self._levels.stronger_options()

    def update(self, A: PETSc.Mat, symmetry: Symmetry = NONE) -> None:
        """Set up the cycle for a new matrix."""
        with self._options.applied():
            self.pc.setOperators(A)
            self._levels.update(self.pc, A, symmetry)
            self.pc.setUp()
            self.pc.setUpOnBlocks()

    def apply(self, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        """Apply one cycle, or its transpose, to ``b``."""
        (self.pc.applyTranspose if transposed else self.pc.apply)(b, x)


class _StrongCycle:
    """A :class:`_Cycle` with ILU smoothing, which acts on the vectors of the whole system.

    ILU needs a separate copy of the field's diagonal block.
    """

    def __init__(
        self, options: Options, V: fem.FunctionSpace, system: System, at: Array, Q: PETSc.Mat | None
    ) -> None:
        self._E = _embedding(system, at, V.dofmap.index_map_bs)
        Q = None if Q is None else Q.ptap(self._E)
        self._cycle = _Cycle(options, V, system, system.replaced()[at], Q, strong=True)
        self._x = self._E.createVecRight()
        self._b = self._E.createVecRight()

    def update(self, A: PETSc.Mat, symmetry: Symmetry) -> None:
        """Extract the field's block from a new matrix, and set up the cycle for it."""
        self._cycle.update(galerkin(A, self._E), symmetry)

    def apply(self, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        """Apply one cycle, or its transpose, to the field's part of ``b``."""
        self._E.multTranspose(b, self._b)
        self._cycle.apply(self._b, self._x, transposed)
        self._E.mult(self._x, x)


class _LinkedPressure:
    """The rows of a periodic pressure, in which the links are solved apart from the equations.

    Args:
        Q: The projector of the links, on the pressure's dofs.
        C: The pressure's diagonal block. The links' constraints are taken out of it.
    """

    def __init__(self, Q: PETSc.Mat, C: PETSc.Mat) -> None:
        self._Q = Q
        constraints = Q.matMult(C)
        C.axpy(-1.0, constraints, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        weights, diagonal = (A.getDiagonal().array_r.copy() for A in (Q, constraints))
        self._inverse = np.divide(
            weights, diagonal, out=np.zeros_like(weights), where=abs(weights) > 1e-8
        )
        self._x, self._y = Q.createVecs()

    def solve(self, inverse: Callable[[Array], Array], load: Array, transposed: bool) -> Array:
        """Apply ``inverse`` to the equations' part of a load, and Jacobi's method to the rest."""

        def projected(values: Array) -> Array:
            with self._x as entries:
                entries[:] = values
            (self._Q.multTranspose if transposed else self._Q.mult)(self._x, self._y)
            return self._y.array_r.copy()

        of_links = projected(load)
        pressure = inverse(load - of_links)
        return pressure + projected(self._inverse * of_links - pressure)


class BlockTriangular:
    """The block-triangular preconditioner. PETSc calls ``apply`` and ``applyTranspose``.

    All methods are collective.

    Args:
        pc: The PETSc preconditioner, of which this object becomes the Python context.
        system: The spaces and conditions.
        saddle: The roles of the fields.
        options: The problem's options. Those of the cycles begin with ``field0_`` or ``pressure_``.
        strong: Whether to smooth by ILU, which suits convection.
    """

    def __init__(
        self, pc: PETSc.PC, system: System, saddle: Saddle, options: Options, *, strong: bool
    ) -> None:
        self._layout = system.layout
        self._saddle = saddle
        self._options = options
        self._system = system
        replaced = system.replaced()
        fields = [saddle.alone(part) for part in saddle.elliptic]
        self._real_rows = np.ones(len(replaced), dtype=bool)  # marks the rows of Real elements
        self._real_rows[np.concatenate([at for _, at in fields])] = False
        Q = system.directional_projector() if system.has_directional else None
        self._cycles: list[_Cycle | _StrongCycle] = []
        for number, (V, at) in enumerate(fields):
            inner = options.inner(f"field{number}_")
            if strong:
                self._cycles.append(_StrongCycle(inner, V, system, at, Q))
            else:
                self._cycles.append(_Cycle(inner, V, system, replaced[at], Q, (at, len(replaced))))
        self._Q, self._at = saddle.alone(saddle.pressure)
        self._real_rows[self._at] = False
        self._constrained = replaced[self._at]
        self._embedding = _embedding(system, self._at)
        self._laplacian: _Cycle | None = None
        self._is_linked = any(
            link.field is saddle.pressure.field for link in system.rows[saddle.pressure.block].links
        )
        self._links: _LinkedPressure | None = None
        pc.setType("python")
        pc.setPythonContext(self)

    def update(self, A: PETSc.Mat, scales: Scales, symmetry: Symmetry) -> None:
        """Set up the preconditioner for a new AIJ matrix, with ``scales`` already fitted to it."""
        for cycle in self._cycles:
            cycle.update(A, symmetry)
        self._columns = A.matMult(self._embedding)  # the pressure's columns of A
        C = self._embedding.transposeMatMult(self._columns)
        if self._is_linked:
            self._links = _LinkedPressure(
                self._system.directional_projector().ptap(self._embedding), C
            )
        M, L, self._N = self._saddle.schur_parts(self._Q)
        self._mass = GaussSeidelSweep(self._with_block(M, C))
        self._pivots = np.broadcast_to(scales.pivots, len(self._real_rows))[self._real_rows]
        self._x, self._b = A.createVecs()
        self._p, self._q = C.createVecs()
        if L is None:
            self._laplacian = None
        else:
            diagonal = L.getDiagonal()
            diagonal.array[self._saddle.outflow(self._Q)] *= _OUTFLOW
            L.setDiagonal(diagonal)
            if self._laplacian is None:
                options = self._options.inner("pressure_")
                self._laplacian = _Cycle(options, self._Q, self._system, self._constrained)
            self._laplacian.update(self._with_block(L, C), symmetry)

    def _with_block(self, part: PETSc.Mat, C: PETSc.Mat) -> PETSc.Mat:
        """Return ``C + part``, without the constrained rows of ``part``, and destroy ``part``."""
        free = part.createVecLeft()
        free.array[:] = ~self._constrained
        part.diagonalScale(free)
        total = C.copy()
        total.axpy(1.0, part, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        part.destroy()
        return total

    def apply(self, _: PETSc.PC | None, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve for the pressure, and then for the other fields given that pressure."""
        load = entries(b)
        pressure = self._pressure(load[self._at], transposed=False)
        self._p.array_w[:] = pressure
        self._columns.mult(self._p, self._b)
        self._b.array_w[:] = load - self._b.array_r
        result = self._others(load, transposed=False)
        result[self._at] = pressure
        fill(self._layout, result, x)

    def applyTranspose(self, _: PETSc.PC | None, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Apply the transpose of :meth:`apply`, which takes the same steps in reverse."""
        self._b.array_w[:] = load = entries(b)
        result = self._others(load, transposed=True)
        self._x.array_w[:] = result * ~self._real_rows
        self._columns.multTranspose(self._x, self._p)
        result[self._at] = self._pressure(load[self._at] - self._p.array_r, transposed=True)
        fill(self._layout, result, x)

    def _others(self, load: Array, transposed: bool) -> Array:
        """Solve for the elliptic fields from ``self._b``, and for Real elements from ``load``."""
        result = np.zeros_like(load)
        result[self._real_rows] = load[self._real_rows] / self._pivots
        self._b.stateIncrease()
        for cycle in self._cycles:
            cycle.apply(self._b, self._x, transposed)
            result += self._x.array_r
        return result

    def _pressure(self, load: Array, transposed: bool) -> Array:
        """Apply the approximate inverse of the Schur complement, or its transpose, to ``load``."""
        inverse = partial(self._unlinked_pressure, transposed=transposed)
        return (
            inverse(load) if self._links is None else self._links.solve(inverse, load, transposed)
        )

    def _unlinked_pressure(self, load: Array, transposed: bool) -> Array:
        """Do what :meth:`_pressure` does, as if the pressure had no periodic condition."""
        sweep = self._mass.solve_transposed if transposed else self._mass.solve
        free = ~self._constrained
        result = np.empty_like(load)
        if self._laplacian is None:
            sweep(load, result)
        elif not transposed:
            potential = self._through(partial(self._laplacian.apply, transposed=False), load * free)
            carried = 0 if self._N is None else self._through(self._N.mult, potential)
            sweep(load + carried, result)
            result += potential
        else:
            sweep(load, result)
            carried = 0 if self._N is None else self._through(self._N.multTranspose, result * free)
            cycle = partial(self._laplacian.apply, transposed=True)
            result += self._through(cycle, (load + carried) * free)
        return result

    def _through(self, apply: Map, values: Array) -> Array:
        """Apply an operator on the pressure space, and zero the constrained rows of the result."""
        with self._q as entries:
            entries[:] = values
        apply(self._q, self._p)
        return self._p.array_r * ~self._constrained


class BlockDiagonal(BlockTriangular):
    """The same blocks without their coupling, for MINRES.

    It is positive definite if the elliptic fields' blocks are, since the Schur complement is then
    negative, and is negated here.
    """

    def apply(self, _: PETSc.PC | None, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve for each field by itself."""
        self._solve(b, x, transposed=False)

    def applyTranspose(self, _: PETSc.PC | None, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Apply the transpose of :meth:`apply`."""
        self._solve(b, x, transposed=True)

    def _solve(self, b: PETSc.Vec, x: PETSc.Vec, *, transposed: bool) -> None:
        self._b.array_w[:] = load = entries(b)
        result = self._others(load, transposed)
        pressure = self._pressure(load[self._at], transposed)
        result[self._at] = np.where(self._constrained, pressure, -pressure)
        fill(self._layout, result, x)


def _embedding(system: System, at: Array, bs: int = 1) -> PETSc.Mat:
    """Build the matrix that puts the owned dofs of a field into the rows ``at`` of the system."""
    starts = np.zeros(system.layout.offsets[-1] + 1, dtype=np.int64)
    starts[at + 1] = 1
    columns = (system.comm.exscan(len(at)) or 0) + np.argsort(at)
    return from_rows(system.comm, (np.cumsum(starts), columns, np.ones(len(at))), len(at), (1, bs))

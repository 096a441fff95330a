"""Scales for the equations and unknowns of each field, which take the units out of a matrix.

In SI units the blocks of a Stokes matrix may be twenty orders of magnitude apart. A norm over all
dofs then measures only the largest field. This module finds diagonal matrices ``R`` and ``C`` such
that ``R A C`` is the same in any units, and has blocks of order one.
"""

from collections.abc import Iterator

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..._assembly.algebra.layout import entries, owned_size
from ..._assembly.system import System
from ..._extension.fields import Field, dofs, fields
from ..._support.arrays import Array
from ..petsc_utils import matvec

_BADLY_SCALED = 1e5  # fields whose scales differ by a smaller factor can share a norm


def signs(count: int) -> Array:
    """Return random signs, the same at each call.

    Multiplying a matrix by this vector estimates the size of its rows.
    """
    return np.random.default_rng(0).choice([-1.0, 1.0], count)


def owned_dofs(V: fem.FunctionSpace, field: Field, slot: int) -> Array:
    """Return the owned dofs of one slot of a field. A dof may appear several times."""
    cells = np.arange(len(V.dofmap.list))
    at = dofs(V, cells, field.cell_dofs(np.arange(field.element.dim), slot)[None])
    return at[at < owned_size(V)]


class Scales:
    """The row scales ``R`` and the column scales ``C`` of a system. With one field, both are 1.

    All methods are collective.

    Attributes:
        count: The number of fields.
        rows: The diagonal of ``R`` on the owned dofs, or one number for all of them.
        columns: The diagonal of ``C``, in the same form.
        pivots: With several fields, the size of the diagonal at each dof after block elimination.
            For a pressure, this is the size of the Schur complement.
        blocks: The size of each block of ``R A C``, ``(count, count)``.
        badly_scaled: Whether the scales differ too much for a common norm, or for unscaled LU.
    """

    def __init__(self, system: System) -> None:
        self._layout = system.layout
        self._comm = system.comm
        self.count = len(list(self._fields()))
        self.rows: Array | float = 1.0
        self.columns: Array | float = 1.0
        self.pivots: Array | float = 1.0
        self.blocks = np.ones((self.count, self.count))
        self.badly_scaled = False
        if self.count == 1:
            return
        self._field = np.zeros(self._layout.offsets[-1], dtype=np.int32)
        for number, (V, offset, field) in enumerate(self._fields()):
            for slot in range(field.width):
                self._field[offset + owned_dofs(V, field, slot)] = number
        self._replaced = system.replaced()
        free = np.bincount(self._field[~self._replaced], minlength=self.count)
        self._free = self._comm.allreduce(free)

    def _fields(self) -> Iterator[tuple[fem.FunctionSpace, int, Field]]:
        """Yield each field's space, that space's offset among the owned dofs, and the field."""
        for V, offset in zip(self._layout.spaces, self._layout.offsets, strict=False):
            for field in fields(V.ufl_element()):
                yield V, offset, field

    def fit(self, A: PETSc.Mat) -> None:
        """Find the scales of ``A``, at the cost of one matrix-vector product for each field."""
        if self.count == 1:
            return
        probe = signs(len(self._field))
        products = [matvec(self._layout, A, probe * (self._field == j)) for j in range(self.count)]
        # Constrained rows have their own scale, which says nothing about the scale of their field.
        norms = np.column_stack([self.norms(y * ~self._replaced) for y in products])
        sizes = norms / np.sqrt(np.maximum(self._free, 1))[:, None]  # (equation, unknown)
        sizes[~np.isfinite(sizes)] = 0.0
        pivots = _pivots(sizes, self._free)
        r, c = _balance(sizes, pivots)
        self.blocks = r[:, None] * sizes * c
        self.badly_scaled = bool(max(r.max() / r.min(), c.max() / c.min()) > _BADLY_SCALED)
        rows = r[self._field]
        self.columns = c[self._field]
        self.pivots = pivots[self._field]
        if self._comm.allreduce(int(self._replaced.sum())):
            diagonal = A.getDiagonal()
            size = np.abs(entries(diagonal)) * self.columns
            diagonal.destroy()
            np.divide(1.0, size, out=rows, where=self._replaced & (size > 0))
        self.rows = rows

    def norms(self, values: Array) -> Array:
        """Return the norm of each field's part of a vector, given its owned entries."""
        squares = np.bincount(self._field, np.abs(values) ** 2, minlength=self.count)
        return np.sqrt(self._comm.allreduce(squares))

    def residual_norm(self, values: Array) -> float:
        """Return ``‖R r‖``, given the owned entries of ``r``."""
        scaled = self.rows * values
        return float(np.sqrt(self._comm.allreduce(np.vdot(scaled, scaled).real)))

    def solution_norm(self, values: Array) -> float:
        """Return ``‖C⁻¹ x‖``, given the owned entries of ``x``."""
        scaled = values / self.columns
        return float(np.sqrt(self._comm.allreduce(np.vdot(scaled, scaled).real)))

    def relative_residual(self, A: PETSc.Mat, b: PETSc.Vec, x: PETSc.Vec) -> float:
        """Return ``‖R (A x − b)‖ / ‖R b‖``."""
        r = b.duplicate()
        A.mult(x, r)
        r.axpy(-1.0, b)
        if self.count == 1:
            size = r.norm()
            reference = b.norm()
        else:
            size = self.residual_norm(entries(r))
            reference = self.residual_norm(entries(b))
        r.destroy()
        return size / max(reference, 1e-300)


def _pivots(sizes: Array, dof_counts: Array) -> Array:
    """Estimate the size of each field's diagonal block after eliminating the fields with more dofs.

    This order eliminates a velocity before its pressure, even if the pressure has a small diagonal
    block of its own.
    """
    sizes = sizes.copy()
    pivots = np.ones(len(sizes))
    waiting = np.argsort(-dof_counts, kind="stable").tolist()
    while ready := [i for i in waiting if sizes[i, i] > 0]:
        i = ready[0]
        waiting.remove(i)
        pivots[i] = sizes[i, i]
        sizes = np.maximum(sizes, np.outer(sizes[:, i] / pivots[i], sizes[i]))
    for i in waiting:  # no diagonal at all
        pivots[i] = np.sqrt(sizes[i].max() * sizes[:, i].max()) or 1.0
    return pivots


def _balance(sizes: Array, pivots: Array) -> tuple[Array, Array]:
    """Return scales ``r`` and ``c``, with ``r c = 1 / pivots``, that bring the blocks near one."""
    root = np.sqrt(pivots)
    i, j = np.nonzero(sizes)
    # With r = t / root and c = 1 / (t root), block (i, j) is multiplied by t[i] / t[j].
    incidence = np.eye(len(sizes))[i] - np.eye(len(sizes))[j]  # (blocks, fields)
    excess = np.log(sizes[i, j] / root[i] / root[j])
    t = np.exp(np.linalg.lstsq(incidence, -excess, rcond=None)[0])
    return t / root, 1 / (t * root)

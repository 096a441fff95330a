"""Scales for the equations and unknowns of each field, which take the units out of a matrix.

In SI units the blocks of a Stokes matrix may be twenty orders of magnitude apart. A norm over all
dofs then measures only the largest field. This module finds diagonal matrices ``R`` and ``C`` such
that ``R A C`` is the same in any units, and has blocks of order one.
"""

from petsc4py import PETSc

import numpy as np

from ..._assembly.system import System
from ..._support.arrays import Array
from ..._support.parallel import anywhere
from ..petsc_utils import diagonal_of, matvec, stamp
from .components import Components, Couplings

_BADLY_SCALED = 1e5  # fields whose scales differ by a smaller factor can share a norm
_LEVEL = 100.0  # in geometric means of the diagonal: the most that a levelled row keeps


def random_probe(count: int) -> Array:
    """Return numbers of random sign and of size near one, the same at each call.

    Multiplying a matrix by this vector estimates the size of its rows. The sizes vary, so that
    equal entries of a row cannot cancel exactly.
    """
    values = np.random.default_rng(0).uniform(-1.0, 1.0, count)
    return values + np.copysign(0.5, values)


class Scales:
    """The row scales ``R`` and the column scales ``C`` of a system. With one field, both are 1.

    All methods are collective. The attributes describe the matrix of the last :meth:`fit`.

    Attributes:
        count: The number of fields.
        components: The components of the fields.
        couplings: The sizes of the blocks of ``A``, by component.
        rows: The diagonal of ``R`` on the owned dofs, or one number for all of them.
        columns: The diagonal of ``C``, in the same form.
        pivots: With several fields, the size of the diagonal at each dof after block elimination.
            For a pressure, this is the size of the Schur complement.
        blocks: The size of each block of ``R A C``, ``(count, count)``.
        badly_scaled: Whether the scales differ too much for a common norm, or for unscaled LU.
    """

    couplings: Couplings

    def __init__(self, system: System) -> None:
        self._layout = system.layout
        self._comm = system.comm
        self.components = components = Components(system)
        self.count = int(components.field[-1]) + 1
        self.rows: Array | float = 1.0
        self.columns: Array | float = 1.0
        self.pivots: Array | float = 1.0
        self.blocks = np.ones((self.count, self.count))
        self.badly_scaled = False
        self._fitted: object = None  # the stamp of the matrix

    def fit(self, A: PETSc.Mat) -> None:
        """Find the scales of ``A``, at the cost of one matrix-vector product for each component."""
        if not anywhere(self._comm, stamp(A) != self._fitted):
            return
        self._fitted = stamp(A)
        components = self.components
        diagonal = np.abs(diagonal_of(A))
        components.find_penalties(diagonal)
        probe = random_probe(len(components.of_dof))
        parts = (probe * (components.of_dof == j) for j in range(components.count))
        products = (matvec(self._layout, A, part) for part in parts)
        blocks = np.stack([components.row_norms(y) for y in products], axis=-1)
        blocks[~np.isfinite(blocks)] = 0.0
        pivots = _pivots(blocks[0], components.sizes)
        self.couplings = Couplings(components, blocks, pivots, components.contrast(diagonal))
        if self.count > 1:
            self._balance_fields(diagonal, blocks[0])

    def _balance_fields(self, diagonal: Array, blocks: Array) -> None:
        """Find ``R`` and ``C`` from the norms of the free rows' blocks, by component."""
        components = self.components
        field_of_dof = components.field[components.of_dof]
        by_field = np.eye(self.count)[components.field]  # (components, fields)
        free_counts = components.row_sums(np.ones(len(diagonal)))[0] @ by_field
        sizes = np.sqrt(by_field.T @ blocks**2 @ by_field / np.maximum(free_counts, 1)[:, None])
        pivots = _pivots(sizes, free_counts)  # sizes is (equation, unknown)
        r, c = _balance(sizes, pivots)
        self.blocks = r[:, None] * sizes * c
        self.badly_scaled = bool(max(r.max() / r.min(), c.max() / c.min()) > _BADLY_SCALED)
        rows = r[field_of_dof]
        self.columns = c[field_of_dof]
        self.pivots = pivots[field_of_dof]
        size = diagonal * self.columns
        np.divide(1.0, size, out=rows, where=components.constrained & (size > 0))
        self.rows = rows

    @property
    def symmetric(self) -> Array | float:
        """The diagonal that takes the place of both ``R`` and ``C``, to keep a matrix symmetric."""
        return np.sqrt(self.rows * self.columns)

    def levelling(self, A: PETSc.Mat) -> Array:
        """Return weights that keep a few huge rows of ``R A`` from hiding the others."""
        components = self.components
        diagonal = self.rows * np.abs(diagonal_of(A))
        is_used = (diagonal > 0) & np.isfinite(diagonal)
        diagonal = np.where(is_used, diagonal, 1.0)
        counts = np.maximum(components.row_sums(1.0 * is_used).sum(0), 1)
        level = _LEVEL * np.exp(components.row_sums(np.log(diagonal)).sum(0) / counts)
        return np.where(is_used, np.minimum(level[components.of_dof] / diagonal, 1), 1)

    def residual_norm(self, values: Array) -> float:
        """Return ``‖R r‖``, given the owned entries of ``r``."""
        scaled = self.rows * values
        return float(np.sqrt(self._comm.allreduce(np.vdot(scaled, scaled).real)))

    def solution_norm(self, values: Array) -> float:
        """Return ``‖C⁻¹ x‖``, given the owned entries of ``x``."""
        scaled = values / self.columns
        return float(np.sqrt(self._comm.allreduce(np.vdot(scaled, scaled).real)))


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

"""The size of the rows of a scalar field whose diagonal says little, as that of a pressure."""

from petsc4py import PETSc

import numpy as np

from ..._extension.fields import fields
from ..._support.arrays import Array
from ..._support.parallel import anywhere
from ..algebra.layout import Layout, cell_dofs, entries, owned_size

_PROBES = 4


def raise_to_pivots(diagonal: PETSc.Vec, A: PETSc.Mat, layout: Layout) -> None:
    """Raise the diagonal of the scalar fields to an estimate of their Schur complement. Collective.

    That is ``Σ |a_ij a_ji / a_jj|`` over the dofs ``j`` of the other fields. A link shares its rows
    with the equations, so it needs their units.
    """
    comm = A.comm.tompi4py()
    sizes = np.abs(entries(diagonal))
    is_scalar = _of_scalar_fields(layout)
    is_eliminated = ~is_scalar & (sizes > 0)
    if not (anywhere(comm, is_scalar) and anywhere(comm, is_eliminated)):
        return
    weights = np.divide(1, np.sqrt(sizes), out=np.zeros_like(sizes), where=is_eliminated)
    x, y = diagonal.duplicate(), diagonal.duplicate()
    squares = np.zeros((2, len(sizes)))
    for signs in np.random.default_rng(comm.rank).choice([-1, 1], (_PROBES, len(sizes))):
        layout.write(np.split(signs * weights, layout.offsets[1:-1]), x)
        for total, multiply in zip(squares, (A.mult, A.multTranspose), strict=True):
            multiply(x, y)
            total += np.abs(entries(y)) ** 2 / _PROBES
    raised = np.maximum(sizes, is_scalar * np.sqrt(squares.prod(0)))
    layout.write(np.split(raised, layout.offsets[1:-1]), diagonal)
    x.destroy()
    y.destroy()


def _of_scalar_fields(layout: Layout) -> Array:
    """Return a mask of the owned dofs that belong to scalar fields."""
    mask = np.zeros(layout.offsets[-1], dtype=bool)
    for V, offset in zip(layout.spaces, layout.offsets, strict=False):
        for field in (field for field in fields(V.ufl_element()) if not field.shape):
            at = cell_dofs(V)[:, field.offset : field.offset + field.element.dim]
            mask[offset + at[at < owned_size(V)]] = True
    return mask

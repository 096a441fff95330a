"""Cell matrices from reference tensors, for coefficients that are constant in each cell.

This is what straight cells buy: with one Jacobian a cell, no quadrature is left to do.
"""

from collections.abc import Sequence
from functools import cache
from itertools import product

import numpy as np
from dolfinx import fem
from ufl import classes as c

from ..._extension.fields import Field, fields
from ..._extension.points import CellPoints
from ..._kernels.build import SCALAR
from ..._support import simplex
from ..._support.arrays import Array, chunks
from ..reading.integrals import Integral

_CELLS_AT_ONCE = 8192


def is_constant(integral: Integral) -> bool:
    """Whether a bilinear integral, on a space of one field, can be taken from reference tensors."""
    if not integral.volume or (integral.sampling and integral.sampling.stored):
        return False
    for part in integral.parts:  # a rule that the user chose to be inexact, as in mass lumping
        options = dict(part.metadata())
        if options.pop("quadrature_degree", integral.estimated) < integral.estimated or options:
            return False
    return all(len(key[1].derivative) < 2 for key in integral.program.outputs) and all(
        _is_constant(terminal) for terminal in integral.program.terminals
    )


def _is_constant(terminal: c.Terminal) -> bool:
    if isinstance(terminal, fem.Function):
        return all(field.degree == 0 for field in fields(terminal.ufl_element()))
    return not isinstance(terminal, c.SpatialCoordinate)


def cell_tensors(integrals: Sequence[Integral], V: fem.FunctionSpace) -> tuple[Array, Array]:
    """``G[cell, c, d, t]`` and ``R[a, t, b]`` for the owned cells: see ``rows.c``."""
    msh, (field,) = V.mesh, fields(V.ufl_element())
    orders = {
        (len(test.derivative), len(trial.derivative))
        for integral in integrals
        for test, trial in integral.program.outputs
    }
    # A tensor for each pair of reference derivatives; () stands for the value.
    pairs = [
        (r, s)
        for m, n in sorted(orders)
        for r in product(range(field.tdim), repeat=m)
        for s in product(range(field.tdim), repeat=n)
    ]
    count = msh.topology.index_map(field.tdim).size_local
    G = np.empty((count, field.width, field.width, len(pairs)), dtype=SCALAR)
    for part in chunks(count, _CELLS_AT_ONCE):
        cells = np.arange(part.start, part.stop)
        first_vertex = msh.geometry.x[msh.geometry.dofmaps[0][part, 0], : field.tdim]
        points = CellPoints(msh, cells, first_vertex.T[:, :, None])
        K, sums = points.K.transpose(1, 2, 0).copy(), np.zeros((*G.shape[1:], len(cells)), SCALAR)
        for integral in integrals:
            for (test, trial), value in integral.program(points).items():
                value = np.ravel(value) * np.abs(points.det)
                if integral.cells is not None:
                    value = np.where(integral.cells[part], value, 0)
                left, right = (
                    K[:, jet.derivative[0]] if jet.derivative else 1.0 for jet in (test, trial)
                )
                terms = np.atleast_2d(left * value)[:, None] * right
                first = pairs.index(((0,) * len(test.derivative), (0,) * len(trial.derivative)))
                block = sums[field.slots[test.component], field.slots[trial.component]]
                block[first : first + terms[..., 0].size] += terms.reshape(-1, len(cells))
        G[part] = np.moveaxis(sums, 3, 0)
    return G, np.stack([_reference(field, r, s) for r, s in pairs], axis=1)


@cache
def _reference(field: Field, r: tuple[int, ...], s: tuple[int, ...]) -> Array:
    """``∫ ∂^r φ_a ∂^s φ_b`` on the reference cell. The modes are orthonormal."""
    D, basis = simplex.differentiation(field.tdim, field.degree), field.basis
    left, right = (basis @ D[axes[0]] if axes else basis for axes in (r, s))
    return left @ right.T

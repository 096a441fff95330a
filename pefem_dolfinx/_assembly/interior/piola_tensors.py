"""Cell matrices of an H(curl) or H(div) space, computed from reference tensors by matrix products.

The cell matrices are formed densely before they are added, because each cell applies its own dof
transformations to the dofs of its edges and faces.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import reduce
from itertools import product

import numpy as np
from dolfinx import fem
from ufl import classes as c

from ..._extension.fields import PiolaField, fields, piola_fields
from ..._extension.points import CellPoints, midpoints
from ..._pointwise import Jet
from ..._support import simplex
from ..._support.arrays import Array, chunks
from ..analysis.integrals import Integral
from .cells import Cells

_ENTRIES_AT_ONCE = 2**21


def takes(integral: Integral, spaces: Sequence[fem.FunctionSpace]) -> bool:
    """Return whether :func:`add_piola_cells` can assemble a bilinear integral.

    It must be a ``dx`` integral on one field, with an exact quadrature rule and with coefficients
    that are constant in each cell.
    """
    if spaces[0] != spaces[1] or spaces[0].ufl_element().is_mixed:
        return False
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


def add_piola_cells(target: Cells, integrals: Sequence[Integral]) -> None:
    """Add integrals that :func:`takes` accepts to a matrix."""
    V = target.spaces[0]
    (field,) = piola_fields(V.ufl_element())
    count = V.mesh.topology.index_map(field.tdim).size_local
    n = field.element.dim
    tensors: dict[tuple[int, int], Array] = {}
    for part in chunks(count, max(_ENTRIES_AT_ONCE // n**2, 1)):
        points = midpoints(V.mesh, np.arange(part.start, part.stop))
        factors = _coefficients(integrals, field, points)
        tensors = tensors or {orders: _reference_tensor(field, *orders) for orders in factors}
        terms = (G.reshape(len(G), -1) @ tensors[orders] for orders, G in factors.items())
        matrices = reduce(np.add, terms).reshape(-1, n, n)
        points.orient(V, matrices)
        points.orient(V, matrices.swapaxes(1, 2))
        target.add(points.cells, field, field, matrices[:, None, None])


def _reference_tensor(field: PiolaField, test: int, trial: int) -> Array:
    """Integrate products of jets of these orders, ``(test jets · trial jets, nodes · nodes)``."""
    left = _in_modes(field, test)
    right = _in_modes(field, trial)
    return (left[:, None] @ right.swapaxes(1, 2)).reshape(len(left) * len(right), -1)


def _in_modes(field: PiolaField, order: int) -> Array:
    """Expand the reference basis or its gradient in orthonormal modes, ``(jets, nodes, modes)``.

    A jet is one component of the basis, or one first derivative of a component.
    """
    bases = [field.along(component).basis for component in field.slots]
    D = simplex.differentiation(field.tdim, field.degree)
    return np.array([basis @ D_r for basis, D_r in product(bases, D)] if order else bases)


def _coefficients(
    integrals: Sequence[Integral], field: PiolaField, points: CellPoints
) -> dict[tuple[int, int], Array]:
    """Compute the geometry and coefficient factors ``(cells, test jets, trial jets)``.

    The result is keyed by the derivative orders of the test and the trial function.
    """
    M = points.piola(field)
    volume = np.abs(points.det)

    def chain(jet: Jet) -> Array:
        """Return the factors of the reference jets in one physical jet, ``(cells, jets)``."""
        if not jet.derivative:
            return M[:, jet.component]
        factors = M[:, jet.component, :, None] * points.K[:, None, :, jet.derivative[0]]
        return factors.reshape(len(M), -1)

    sums: dict[tuple[int, int], Array] = defaultdict(lambda: np.zeros(()))
    for integral in integrals:
        for (test, trial), value in integral.program(points).items():
            factor = np.ravel(value) * volume
            if integral.cells is not None:
                factor = np.where(integral.cells[points.cells], factor, 0)
            orders = len(test.derivative), len(trial.derivative)
            left = factor[:, None] * chain(test)
            sums[orders] = sums[orders] + left[:, :, None] * chain(trial)[:, None]
    return sums

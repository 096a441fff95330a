"""Move the vertices inside a thin coating along with the coating's two surfaces.

If these vertices stayed in place, they would remain as far from the middle of the coating as the
facets of the first mesh were, while the cells get thinner with each refinement. The gaps, measured
in cell heights, would then grow.
"""

from collections.abc import Callable

import numpy as np
from dolfinx import mesh

from .._support.arrays import Array, dot, norm
from .._support.parallel import accumulate, total
from .._support.tags import owned_cells
from .untangle import volumes

_THIN = 0.25  # a cell is thin if its smallest height is below this fraction of its longest edge
_TOLERANCE = 1e-4
_STEPS = 300


def through_thin_cells(msh: mesh.Mesh, before: Array, moves: Array, frozen: Array) -> Array:
    """Extend the displacements of the frozen nodes harmonically through thin cells. Collective.

    Args:
        msh: The mesh. Only its thin cells take part.
        before: The node coordinates before the displacement, ``(nodes, gdim)``.
        moves: The displacements, ``(gdim, nodes)``. They are zero at nodes that are not frozen.
        frozen: A mask of the nodes whose displacement is prescribed.

    Returns:
        The displacements of all nodes, ``(gdim, nodes)``.
    """
    index_map = msh.geometry.index_map()
    nodes = msh.geometry.dofmaps[0][owned_cells(msh)]
    determinant, gradient = volumes(before, nodes)  # gradient / determinant = ∇(hat function)
    ends = zip(*np.triu_indices(nodes.shape[1], 1), strict=True)
    longest = np.max([norm((before[nodes[:, i]] - before[nodes[:, j]]).T) for i, j in ends], axis=0)
    thin = np.abs(determinant) < _THIN * longest * norm(gradient).max(1)
    nodes = nodes[thin]
    gradient = gradient[:, thin] / np.sqrt(np.abs(determinant[thin, None]))
    stiffness = np.einsum("xci,xcj->cij", gradient, gradient)

    def laplacian(u: Array) -> Array:
        local = np.einsum("cij,xcj->xci", stiffness, u[:, nodes])
        return np.array([accumulate(index_map, nodes, values) for values in local]) * ~frozen

    def inner(u: Array, v: Array) -> float:
        return total(msh.comm, dot(u, v)[: index_map.size_local])

    diagonal = accumulate(index_map, nodes, dot(gradient, gradient))
    diagonal[diagonal == 0] = 1
    return moves + _conjugate_gradients(laplacian, -laplacian(moves), diagonal, inner)


def _conjugate_gradients(
    matrix: Callable[[Array], Array],
    residual: Array,
    diagonal: Array,
    inner: Callable[[Array, Array], float],
) -> Array:
    """Solve approximately by Jacobi-preconditioned conjugate gradients, starting from zero.

    The solution stays zero at nodes that are not coupled to a nonzero residual.
    """
    solution = np.zeros_like(residual)
    direction = residual / diagonal
    first = size = inner(residual, direction)
    for _ in range(_STEPS):
        if size <= _TOLERANCE**2 * first:
            break
        product = matrix(direction)
        step = size / inner(direction, product)
        solution += step * direction
        residual = residual - step * product
        earlier = size
        size = inner(residual, residual / diagonal)
        direction = residual / diagonal + size / earlier * direction
    return solution

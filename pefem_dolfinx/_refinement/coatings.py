"""Let the vertices within a thin coating follow its sides.

Left in place, they would stay as far from its middle as the first mesh's facets were, while its
cells get thinner with each refinement. So the gaps, in cell heights, would grow.
"""

from collections.abc import Callable

import numpy as np
from dolfinx import mesh

from .._support.arrays import Array, dot, norm
from .._support.parallel import accumulate, total
from .._support.tags import owned_cells
from .untangle import volumes

_THIN = 0.25  # a thin cell's least height is below this share of its longest edge
_TOLERANCE = 1e-4
_STEPS = 300


def through_thin_cells(msh: mesh.Mesh, before: Array, moves: Array, frozen: Array) -> Array:
    """The moves ``(gdim, nodes)`` of the frozen nodes, extended harmonically. Collective.

    Args:
        msh: The mesh. Only its thin cells take part.
        before: Its nodes, ``(nodes, gdim)``.
        moves: Zero at the nodes that are not frozen.
        frozen: Which nodes have their move.
    """
    index_map = msh.geometry.index_map()
    nodes = msh.geometry.dofmaps[0][owned_cells(msh)]
    determinant, gradient = volumes(before, nodes)  # their ratio is that of a hat function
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
    """A rough solution, with Jacobi's preconditioner. Nodes that nothing pulls stay at zero."""
    solution = np.zeros_like(residual)
    direction = residual / diagonal
    first = size = inner(residual, direction)
    for _ in range(_STEPS):
        if size <= _TOLERANCE**2 * first:
            break
        image = matrix(direction)
        step = size / inner(direction, image)
        solution += step * direction
        residual = residual - step * image
        size, earlier = inner(residual, residual / diagonal), size
        direction = residual / diagonal + size / earlier * direction
    return solution

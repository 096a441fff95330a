"""Whether each cell, together with its signed slivers, gives polynomials a positive norm.

Where a sweep has a negative Jacobian, its sliver is subtracted. Mostly another part of the sweep
covers the same points again, so the sign alone proves no fault. The Gram matrix decides.
"""

import numpy as np

from .._boundary.mapping.slivers import Slivers
from .._support import simplex
from .._support.arrays import Array, chunks, dual_basis, edge_vectors, groups

DEGREE = 5
"""The highest degree of the polynomials that an inscribed mesh is checked for."""

LOWER_DEGREE = 3
"""The degree that an inscribed mesh must at least serve. Each form checks its own degree."""

_LATTICE = 8  # the degree of the lattice on which the sign of the Jacobian is sampled
_HARMLESS = 0.02  # subtracted parts that take less than this from any norm need no closer look
_POINTS_AT_ONCE = 2**15


def doubtful_cells(slivers: Slivers, moved: Array) -> Array:
    """Return the cells from whose norms the slivers of the ``moved`` facets may subtract much.

    The loss of a polynomial of norm one is at most the integral, over the subtracted parts, of the
    sum of the squared modes.
    """
    facets = slivers.facets
    s = simplex.lattice(facets.tdim - 1, _LATTICE)
    t = np.linspace(0, 1, 3)
    loss = np.zeros(len(facets))
    for part in chunks(len(moved), _POINTS_AT_ONCE // len(s)):
        index = moved[part]
        sweep = slivers.sweep(index, s, t)
        share = sweep.det / (facets.jacobian * facets.height)[index, None, None]
        row, *at = np.nonzero(share < -1e-9)
        X = pulled_back(slivers, index[row], sweep.x[:, row, *at, None])
        squares = (simplex.modes(X[:, 0], DEGREE) ** 2).sum(0)
        loss[index] = np.bincount(row, -share[row, *at] * squares, len(index)) / (len(s) * len(t))
    return np.flatnonzero(np.bincount(facets.cells, loss) > _HARMLESS)


def smallest_eigenvalues(slivers: Slivers, cells: Array, degrees: list[int]) -> Array:
    """Return the least ratio of ∫p² over cell and slivers to ∫p² over the cell alone.

    Args:
        slivers: The slivers.
        cells: Some cells, in ascending order.
        degrees: The degrees of the polynomials p.

    Returns:
        The ratios, ``(degrees, cells)``.
    """
    facets = slivers.facets
    sizes = [simplex.dimension(facets.tdim, degree) for degree in degrees]
    found = np.empty((len(degrees), len(cells)))
    for part in chunks(len(cells), 1024):
        some = cells[part]
        index = np.flatnonzero(np.isin(facets.cells, some) & (slivers.gap > 0))
        gram = np.tile(np.eye(max(sizes)), (len(some), 1, 1))
        rows = np.searchsorted(some, facets.cells[index])
        np.add.at(gram, rows, _sliver_grams(slivers, index, max(degrees)))
        found[:, part] = [np.linalg.eigvalsh(gram[:, :n, :n])[:, 0] for n in sizes]
    return found


def _sliver_grams(slivers: Slivers, index: Array, degree: int) -> Array:
    """Integrate products of the cell's modes over slivers: ``(facets, modes, modes)``."""
    facets = slivers.facets
    size = simplex.dimension(facets.tdim, degree)
    grams = np.empty((len(index), size, size))
    t, w_t = simplex.quadrature(1, 2 * degree + facets.tdim - 1)
    for order, same in groups(np.minimum(slivers.order[index], 20)):
        s, w_s = simplex.quadrature(facets.tdim - 1, 2 * degree + order)
        w = np.outer(w_t, w_s)
        for part in chunks(len(same), _POINTS_AT_ONCE // w.size):
            some = index[same[part]]
            sweep = slivers.sweep(some, s, t[:, 0])
            X = pulled_back(slivers, some, sweep.x.reshape(facets.tdim, len(some), -1))
            modes = simplex.modes(X.reshape(-1, facets.tdim), degree).reshape(size, len(some), -1)
            modes = modes.swapaxes(0, 1)  # (facets, modes, points)
            weights = w * sweep.det / (facets.jacobian * facets.height)[some, None, None]
            grams[same[part]] = modes * weights.reshape(len(some), 1, -1) @ modes.swapaxes(1, 2)
    return grams


def pulled_back(slivers: Slivers, index: Array, x: Array) -> Array:
    """Map points ``(gdim, facets, n)`` to the facets' reference cells: ``(facets, n, tdim)``."""
    facets = slivers.facets
    geometry = facets.mesh.geometry
    corners = geometry.x[:, : facets.tdim].T[:, geometry.dofmaps[0][facets.cells[index]]]
    return np.einsum("rxf,xfn->fnr", dual_basis(edge_vectors(corners)), x - corners[..., :1])

"""The patch fit ``P``: the best L2 polynomial approximation over a cell and its neighbours.

Outside the cell, the fit grows far more slowly than the cell's own polynomial. The value is fitted
with degree ``k``, and each first derivative is fitted separately with degree ``k − 1``. So a
divergence or a shear strain that is small in each cell is small in the fit too. Higher derivatives
are computed by differentiating the fits of the first derivatives.
"""

import numpy as np
from dolfinx import mesh

from .._support import simplex
from .._support.arrays import Array, chunks
from .fields import Field
from .patches import CellPatches

_CELLS_AT_ONCE = 256


class PatchFit:
    """The operator ``P`` of one degree on some patches. Only construction is collective.

    A fitted polynomial is stored as its coefficients in the modes of the patch's own cell.

    Args:
        msh: The mesh.
        patches: The patches.
        degree: The degree of the fit.
        own: The least-squares weight of each patch's own cell. The neighbours have weight one.
    """

    def __init__(self, msh: mesh.Mesh, patches: CellPatches, degree: int, own: Array) -> None:
        self.patches = patches
        self.degree = degree
        self._tdim = tdim = msh.topology.dim
        x = msh.geometry.x[:, :tdim]
        nodes = msh.geometry.dofmaps[0]
        vertices = patches.gather(lambda cells: x[nodes[cells]])  # (patches, slots, tdim + 1, gdim)
        J = (vertices[:, :, 1:] - vertices[:, :, :1]).swapaxes(2, 3)
        self._K = np.linalg.inv(J)  # (patches, slots, tdim, gdim)
        volume = np.abs(np.linalg.det(J)) * patches.filled
        volume[:, 0] *= own
        weight = np.sqrt(volume / volume.sum(1, keepdims=True))  # (patches, slots)
        # One array for values and one for first derivatives, each of shape (patches, slots, modes
        # of the fit, modes of the slot).
        sizes = [simplex.dimension(tdim, degree - order) for order in (0, 1)]
        self._matrices = [np.empty((*weight.shape, size, size)) for size in sizes]
        for part in chunks(len(weight), _CELLS_AT_ONCE):
            basis = _patch_basis(vertices[part], weight[part], degree)
            for matrix, size in zip(self._matrices, sizes, strict=True):
                matrix[part] = _least_squares(basis[:, :, :size, :size], weight[part])

    def of_basis(self, field: Field, rows: Array, derivative: tuple[int, ...]) -> Array:
        """Return a derivative of the fit of each basis function on the patches ``rows``.

        The result has shape ``(rows, modes, slots · nodes)``.
        """
        reference = field.derivatives(min(len(derivative), 1))
        matrix, factors = self._factors(rows, derivative)
        count, slots, modes, size = matrix.shape
        in_slots = factors.reshape(count * slots, -1) @ reference[:, :size].reshape(
            len(reference), -1
        )
        modal = np.empty((count, modes, slots, reference.shape[2]))
        np.matmul(matrix, in_slots.reshape(count, slots, size, -1), out=modal.swapaxes(1, 2))
        return modal.reshape(count, modes, -1)

    def of_values(
        self, field: Field, rows: Array, derivative: tuple[int, ...], values: Array
    ) -> Array:
        """Return a derivative of the fit of ``n`` functions on the patches ``rows``.

        ``values`` are the nodal values, ``(rows, slots, nodes, n)``. The result has shape
        ``(rows, modes, n)``.
        """
        reference = field.derivatives(min(len(derivative), 1))
        matrix, factors = self._factors(rows, derivative)
        along_axes = reference[:, None, None, : matrix.shape[3]] @ values
        in_slots = (np.moveaxis(factors, 2, 0)[..., None, None] * along_axes).sum(0)
        return (matrix @ in_slots).sum(1)

    def _factors(self, rows: Array, derivative: tuple[int, ...]) -> tuple[Array, Array]:
        """Return what each slot contributes to a derivative of the fit on the patches ``rows``.

        The first axis of ``derivative`` is applied before the fit, and the others after it.

        Returns:
            The matrices ``(rows, slots, modes of the result, modes of the slot)``, and the factors
            ``(rows, slots, 1 or tdim)`` on a slot's polynomial or its reference derivatives.
        """
        matrix = self._matrices[bool(derivative)][rows]
        K = self._K[rows]
        if not derivative:
            return matrix, np.ones((*K.shape[:2], 1))
        # Further derivatives act on the fit, which is expanded in the modes of the first slot.
        D = simplex.differentiation(self._tdim, self.degree)
        for order, axis in enumerate(derivative[1:], start=2):
            size = simplex.dimension(self._tdim, self.degree - order)
            along = np.tensordot(K[:, 0, :, axis], D[:, : matrix.shape[2], :size], 1)
            matrix = along.swapaxes(1, 2)[:, None] @ matrix
        return matrix, K[..., derivative[0]]


def _patch_basis(vertices: Array, weight: Array, degree: int) -> Array:
    """Return a polynomial basis of each patch, expanded in the modes of each slot.

    The result has shape ``(patches, slots, modes, basis)``. The basis is orthonormal on a simplex
    with the same centre and second moments as the patch, so a thin cell among thick ones causes no
    loss of precision.
    """
    tdim = vertices.shape[3]
    centre, spread = _moments(vertices, weight**2)
    corners = np.vstack([np.zeros(tdim), np.eye(tdim)])
    unit_centre, unit_spread = _moments(corners[None, None], np.ones((1, 1)))
    frame = unit_spread @ np.linalg.inv(spread)  # maps that simplex to the reference cell
    X = (vertices - centre[:, None, None]) @ frame.swapaxes(1, 2)[:, None] + unit_centre
    # Interpolate the basis on each slot's lattice, (patches, slots, points, tdim).
    points = simplex.barycentric(simplex.lattice(tdim, degree)) @ X
    values = simplex.modes(points.reshape(-1, tdim), degree).reshape(-1, *points.shape[:3])
    return np.moveaxis(values @ simplex.interpolator(tdim, degree), 0, 3)


def _moments(vertices: Array, share: Array) -> tuple[Array, Array]:
    """Return each patch's centre, and the Cholesky factor of its covariance up to a constant.

    Args:
        vertices: Shape ``(patches, slots, tdim + 1, gdim)``.
        share: The fraction of its patch's weight that each slot has, ``(patches, slots)``.
    """
    centre = np.einsum("fs,fsx->fx", share, vertices.mean(2))
    r = vertices - centre[:, None, None]
    r = np.concatenate([r, r.sum(2, keepdims=True)], axis=2)  # ∫ x xᵀ over a simplex
    return centre, np.linalg.cholesky(np.einsum("fs,fsvx,fsvy->fxy", share, r, r))


def _least_squares(basis: Array, weight: Array) -> Array:
    """Return the matrices that map the modes of each slot to the fit's modes in the first slot.

    The result has the same shape as ``basis``.
    """
    count, slots, size, _ = basis.shape
    scale = weight[:, :, None, None]
    Q, R = np.linalg.qr((scale * basis).reshape(count, slots * size, size))
    # Q is an orthonormal basis on the patch. Project each slot's modes onto Q, and expand the
    # result in the modes of the first slot.
    projection = (scale * Q.reshape(basis.shape)).swapaxes(2, 3)
    in_first_slot = basis[:, 0] @ np.linalg.inv(R)
    return in_first_slot[:, None] @ projection

"""Evaluate all components and derivatives of a field together, for one run of a program.

A *jet* is one derivative of one component. An integrand asks for one jet at a time, and usually
needs all of them in the end. On a few hundred facets, computing one costs nearly as much as
computing all.
"""

from itertools import product

import numpy as np
from dolfinx import fem
from ufl import classes as c

from .._support.arrays import Array
from .fields import Field, field_of
from .patch_fitted import Fitted, PatchFittedPoints
from .points import CellPoints


class Jets:
    """A caching evaluator of UFL terminals, which returns the same values as ``points``.

    It caches the values of functions, so it must not outlive one assembly.

    Args:
        points: The points.
    """

    def __init__(self, points: CellPoints) -> None:
        self._points = points
        self._found: dict[tuple[int, Field, int], Array] = {}

    def __call__(
        self, terminal: c.Terminal, component: int, derivative: tuple[int, ...]
    ) -> Array | complex:
        """Evaluate a UFL terminal, as :meth:`CellPoints.__call__` does."""
        points = self._points
        order = len(derivative)
        if isinstance(terminal, fem.Function) and terminal.function_space.mesh is points.mesh:
            field = field_of(terminal.ufl_element(), component)
            if type(field) is Field and order <= min(field.degree, 2):
                if (key := (id(terminal), field, order)) not in self._found:
                    self._found[key] = _extended(points, terminal, field, order)
                return self._found[key][field.slots[component], *derivative]
        return points(terminal, component, derivative)


def _extended(points: CellPoints, u: fem.Function, field: Field, order: int) -> Array:
    """Evaluate all of a field's derivatives of one order: ``(slots, *axes, cells, points)``."""
    split = points.split(field) if isinstance(points, PatchFittedPoints) else None
    modes = points.table(field.degree) if split is None else split.own
    if modes is None:
        shape = field.width, points.tdim**order, *points.x.shape[1:]
        result = np.zeros(shape, dtype=np.result_type(u.dtype, np.float64))
    else:
        result = _evaluated(own_polynomials(points, u, field, order), modes)
    for part in () if split is None else split.fitted:
        assert isinstance(points, PatchFittedPoints)
        result[:, :, part.at] += _evaluated(_fitted(points, u, field, order, part), part.table)
    return result.reshape(field.width, *[points.tdim] * order, *result.shape[2:])


def own_polynomials(points: CellPoints, u: fem.Function, field: Field, order: int) -> Array:
    """Return a field's derivatives of one order in each cell's modes, without a patch fit.

    The result has shape ``(cells, slots, gdim**order, modes)``.
    """
    tables = field.derivatives(order)
    count = len(points.cells)
    axes, modes, nodes = tables.shape
    values = points.field_values(u, field).swapaxes(1, 2).reshape(-1, nodes)
    modal = (values @ tables.reshape(-1, nodes).T).reshape(count, field.width, axes, modes)
    if not order:
        return modal
    chain = points.K.swapaxes(1, 2)  # (cells, derivatives, reference derivatives)
    if order == 2:
        chain = np.einsum("fxr,fys->fxyrs", chain, chain).reshape(count, axes, axes)
    return chain[:, None] @ modal


def _fitted(
    points: PatchFittedPoints, u: fem.Function, field: Field, order: int, part: Fitted
) -> Array:
    """Return the patch fits of the cells in ``part``, in the layout of :func:`own_polynomials`."""
    values = points.fits.values(u, field, part.fit)[part.rows]
    derivatives = product(range(points.tdim), repeat=order)
    modal = [part.fit.of_values(field, part.rows, d, values) for d in derivatives]
    return np.array(modal).transpose(1, 3, 0, 2)


def _evaluated(modal: Array, modes: Array) -> Array:
    """Evaluate polynomials in the layout of :func:`own_polynomials` at some points.

    ``modes`` are the values of the modes at the points, ``(modes, cells, points)``. The result has
    shape ``(slots, axes, cells, points)``.
    """
    count, slots, axes, size = modal.shape
    result = np.empty((slots * axes, count, modes.shape[2]), dtype=modal.dtype)
    rows = modal.reshape(count, slots * axes, size)
    np.matmul(rows, modes[:size].swapaxes(0, 1), out=result.swapaxes(0, 1))
    return result.reshape(slots, axes, count, modes.shape[2])

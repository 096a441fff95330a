"""The public functions ``maximum`` and ``minimum``, and their result."""

from typing import Any, SupportsFloat

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.classes import Expr

from ..._assembly.analysis.integrals import check_functions
from ..._boundary.facets import check_tags, facet_mask, tag_values
from ..._boundary.record import BoundaryRecord
from ..._boundary.true_boundary import TrueBoundary, unpack
from ..._pointwise import Program
from ..._support.arrays import Array, place
from ..._support.parallel import anywhere, collective, extent
from ..._support.tags import owned_cells
from ..curved import degree_for
from .landscape import Landscape, typical_size
from .peaks import highest
from .pieces import AddedSlivers, Pieces, StraightCells, TrueFacets

Where = Any
"""Faces, facet indices, a measure of cells, a function of the points, or ``None``."""


class Extremum:
    """The result of :func:`maximum` or :func:`minimum`, which is the same on all ranks.

    ``float(extremum)`` is its value, and it can be formatted and compared like a number, so
    ``max(peaks)`` finds the highest of several. Return the object
    itself to :func:`converge`, which then compares the whole field around it.
    """

    def __init__(self, expr: Expr, record: BoundaryRecord, where: Where, sign: float) -> None:
        self._expr = _snapshot(_checked(expr, record), record)
        landscape = _landscape(self._expr, record, where, sign)
        self._landscape = landscape
        height, self._point = highest(landscape)
        self._value = landscape.sign * height
        # The search finds a place to about 1e-8 of the part, and the digits beyond that are noise.
        digits = 7 - int(np.log10(extent(record.mesh.comm, record.mesh.geometry.x)))
        self._place = place(self._point[: record.facets.tdim].round(digits) + 0.0)

    @property
    def value(self) -> float:
        """The largest or the smallest value."""
        return self._value

    @property
    def point(self) -> Array:
        """A point where that value is taken, of shape ``(3,)``. In 2D its last entry is zero."""
        return self._point.copy()

    @property
    def expr(self) -> Expr:
        """The expression that was searched, with copies of its functions as they were then."""
        return self._expr

    def __float__(self) -> float:
        return self._value

    def __lt__(self, other: SupportsFloat) -> bool:
        return self._value < float(other)

    def __le__(self, other: SupportsFloat) -> bool:
        return self._value <= float(other)

    def __gt__(self, other: SupportsFloat) -> bool:
        return self._value > float(other)

    def __ge__(self, other: SupportsFloat) -> bool:
        return self._value >= float(other)

    def __format__(self, specification: str) -> str:
        return format(self._value, specification) if specification else repr(self)

    def __repr__(self) -> str:
        return f"{self._value:.6g} at {self._place}"


def landscape_of(extremum: Extremum) -> Landscape:
    """Return the function that an extremum was found in."""
    return extremum._landscape


def place_of(extremum: Extremum) -> str:
    """Return the point of an extremum as text."""
    return extremum._place


def maximum(expr: Expr, boundary: TrueBoundary, *, where: Where = None) -> Extremum:
    """Find the largest value of an expression on the true domain, and its place. Collective.

    The search covers the true boundary and all points between the nodes. Where an expression jumps
    between cells, as a stress does, the values of all those cells count, and none is averaged.

    Args:
        expr: A real, scalar ``Function`` or UFL expression.
        boundary: The true boundary of the mesh.
        where: The part to search, by default all of the domain. It may be faces from
            :meth:`MeshData.faces` or the indices of boundary facets, on which ``expr`` may contain
            ``FacetNormal``; a measure such as ``dx(tag)``, for the cells with that tag; or a
            function that takes points of shape ``(3, n)`` and returns ``n`` booleans.

    Returns:
        An :class:`Extremum`, with the ``value`` and the ``point``.

    Raises:
        TypeError: If ``expr`` is not a UFL expression, or ``boundary`` is not a
            :class:`TrueBoundary`.
        ValueError: If ``expr`` is not scalar, real and finite, or contains a test or trial function
            or a function on another mesh, or if ``where`` is invalid or selects nothing.
        NotImplementedError: If an element or a UFL operator in ``expr`` is not supported.

    Example:
        On the unit disk, 3x + 4y is largest at (0.6, 0.8), where the mesh has no vertex.

        >>> data = pefem.io.read_cad("demos/geometry/disk.geo", MPI.COMM_WORLD, h=0.5)
        >>> x = ufl.SpatialCoordinate(data.mesh)
        >>> peak = pefem.maximum(3 * x[0] + 4 * x[1], data.boundary)
        >>> print(f"{peak.value:.8f}", peak.point.round(5))
        5.00000000 [0.6 0.8 0. ]
    """
    return Extremum(expr, unpack(boundary), where, 1.0)


def minimum(expr: Expr, boundary: TrueBoundary, *, where: Where = None) -> Extremum:
    """Find the smallest value of an expression on the true domain, and its place. Collective.

    Args:
        expr: A real, scalar ``Function`` or UFL expression.
        boundary: The true boundary of the mesh.
        where: The part to search, as for :func:`maximum`.

    Returns:
        An :class:`Extremum`, with the ``value`` and the ``point``.

    Raises:
        TypeError: As for :func:`maximum`.
        ValueError: As for :func:`maximum`.
        NotImplementedError: As for :func:`maximum`.

    Example:
        The mesh of an annulus covers a part of its hole of radius 1, which does not count.

        >>> data = pefem.io.read_cad("demos/geometry/annulus.geo", MPI.COMM_WORLD, h=0.5)
        >>> x = ufl.SpatialCoordinate(data.mesh)
        >>> print(f"{pefem.minimum(ufl.dot(x, x), data.boundary).value:.8f}")
        1.00000000
    """
    return Extremum(expr, unpack(boundary), where, -1.0)


def _checked(expr: Expr, record: BoundaryRecord) -> Expr:
    """Check a user's expression. Collective."""
    if not isinstance(expr, Expr):
        raise TypeError(
            f"Expected a Function or a UFL expression, not a {type(expr).__name__}. Pass it "
            "without a measure, and not its array."
        )
    if expr.ufl_shape:
        raise ValueError(
            f"The expression has the shape {expr.ufl_shape}, but must be a scalar. Pass a "
            "component such as u[0], or the norm ufl.sqrt(ufl.inner(u, u))."
        )
    check_functions(extract_coefficients(expr), record.mesh)
    return expr


def _snapshot(expr: Expr, record: BoundaryRecord) -> Expr:
    """Copy the functions and constants of an expression, which a time loop goes on to change."""
    copies = {u: u.copy() for u in extract_coefficients(expr)}
    for constant in extract_type(expr, fem.Constant):
        copies[constant] = fem.Constant(record.mesh, constant.value.copy())
    return ufl.replace(expr, copies)


def _landscape(expr: Expr, record: BoundaryRecord, where: Where, sign: float) -> Landscape:
    """Describe the search. Collective."""
    marker = where if callable(where) and not isinstance(where, ufl.Measure) else None
    with collective(record.mesh.comm):
        _ = record.slivers
    pieces = _pieces(record, None if marker else where)
    program = Program.of_expression(expr)
    size = typical_size(program, record.mesh)
    return Landscape(record, program, sign, degree_for(expr), size, pieces, marker)


def _pieces(record: BoundaryRecord, where: Where) -> list[Pieces]:
    """Return the pieces of some faces, of some cells, or of the whole domain. Collective."""
    if where is None or isinstance(where, ufl.Measure):
        cells = owned_cells(record.mesh) if where is None else _cells_of(where, record)
        facets = np.flatnonzero(np.isin(record.facets.cells, cells))
        solid = StraightCells(record, cells)
        return [TrueFacets(record, facets), solid, AddedSlivers(record, facets)]
    return [TrueFacets(record, np.flatnonzero(facet_mask(record.mesh, where)))]


def _cells_of(measure: ufl.Measure, record: BoundaryRecord) -> Array:
    """Return the owned cells of a measure. Collective."""
    msh = record.mesh
    cells = owned_cells(msh)
    tags = measure.subdomain_data()
    wanted = measure.subdomain_id()
    if measure.integral_type() != "cell":
        raise ValueError("where takes a measure only for cells. For faces, pass data.faces(...).")
    if wanted == "everywhere":
        return cells
    if not isinstance(tags, MeshTags):
        raise ValueError(
            'The measure has no cell tags. Create it as ufl.Measure("dx", domain=data.mesh, '
            "subdomain_data=data.cell_tags)."
        )
    check_tags("The tags of the measure", tags, msh, msh.topology.dim)
    cells = cells[np.isin(tag_values(tags, cells), wanted)]
    if not anywhere(msh.comm, len(cells)):
        raise ValueError(f"No cell has the tag {wanted}. Check it against the cell tags.")
    return cells

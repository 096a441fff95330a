"""Sample a field on small triangles of the true domain, and gather them on rank 0."""

from typing import NamedTuple

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl.algorithms import extract_coefficients
from ufl.classes import Expr

from .._assembly.analysis.integrals import check_functions
from .._assembly.terms.limits import with_limits
from .._boundary.record import BoundaryRecord
from .._extension.points import CellPoints
from .._pointwise import Program
from .._results.curved import curved_mesh, geometry_element
from .._support import simplex
from .._support.arrays import Array, adjugate, unit
from .._support.parallel import collective
from .._support.tags import owned_cells
from ._figure import on_rank_0
from ._sections import CuttingPlane, clipped, cut_face


class Patches(NamedTuple):
    """Triangular patches, each sampled at the points of ``simplex.subdivision``.

    Attributes:
        x: The points, ``(patches, points, gdim)``.
        n: The outward normals there. In 2D they are zero.
        faces: The face of each patch. Lines are drawn between different faces.
        values: The field, ``(patches, points)``.
        u: The displacement, like ``x``.
        slope: Its gradient, ``(patches, points, gdim, gdim)``.
    """

    x: Array
    n: Array
    faces: Array
    values: Array
    u: Array
    slope: Array

    @property
    def parts(self) -> int:
        """The number of pieces into which the points divide an edge."""
        return round((np.sqrt(8 * self.x.shape[1] + 1) - 3) / 2)

    def displaced(self, scale: float) -> "Patches":
        """Move the points by a multiple of the displacement, and turn the normals with them."""
        n = self.n
        if n.shape[2] == 3 and scale:
            F = np.eye(3) + scale * self.slope
            cofactors = adjugate(F.transpose(3, 2, 0, 1))  # by column: (3, 3, patches, points)
            n = unit(np.einsum("jifp,fpj->ifp", cofactors, n)).transpose(1, 2, 0)
        return self._replace(x=self.x + scale * self.u, n=n)


def checked_expression(name: str, expr: object, msh: Mesh) -> Expr:
    """Check a user's function or expression. Collective."""
    with collective(msh.comm):
        if not isinstance(expr, Expr):
            raise TypeError(
                f"{name} takes a Function or a UFL expression, not a {type(expr).__name__}. "
                "Pass a single Function, not its array or a list of them, and of an extremum its "
                "`.expr`. To see only the domain, use plot.boundary."
            )
    check_functions(extract_coefficients(expr), msh)
    return expr


def as_scalar(expr: Expr) -> Expr:
    """Return a scalar as it is, and of anything else the norm."""
    return ufl.sqrt(ufl.inner(expr, expr)) if expr.ufl_shape else expr


def sampled(
    record: BoundaryRecord, expr: Expr, displacement: Expr | None, plane: CuttingPlane | None
) -> Patches:
    """Sample the cells in 2D, and in 3D the outer surface with any cut face. Collective."""
    msh = record.mesh
    tdim = msh.topology.dim
    parts = 4 if msh.topology.index_map(tdim).size_global < 20_000 else 2
    curved = curved_mesh(record, parts) if tdim == 2 or plane is not None else None
    with collective(msh.comm):
        cells, x, n, faces = _cells(curved, parts) if tdim == 2 else _surface(record, parts)
        if plane is not None:
            cells, x, n, faces = map(
                np.concatenate,
                zip(
                    clipped(cells, x, n, faces, parts, plane),
                    cut_face(curved, parts, plane),
                    strict=True,
                ),
            )
        values = _values(as_scalar(expr), msh, cells, x)
        u = slope = np.zeros(())
        if displacement is not None:
            u = _values(displacement, msh, cells, x)
            slope = _values(ufl.grad(displacement), msh, cells, x) if tdim == 3 else slope
    u = np.broadcast_to(u, x.shape)
    slope = slope if slope.ndim else np.zeros((len(x), 1, 1, 1))
    return Patches(*on_rank_0(msh.comm, x, n, faces, values, u, slope))


def _cells(curved: Mesh, parts: int) -> tuple[Array, Array, Array, Array]:
    """Return the owned triangles, with their points, normals and faces as in :class:`Patches`."""
    element = geometry_element(2, parts)
    weights = element.tabulate(0, simplex.subdivision(2, parts)[0])[0, :, :, 0]
    cells = owned_cells(curved)
    x = weights @ curved.geometry.x[curved.geometry.dofmaps[0][cells], :2]
    return cells, x, np.zeros_like(x), np.zeros_like(cells)


def _surface(record: BoundaryRecord, parts: int) -> tuple[Array, Array, Array, Array]:
    """Return the cells of the outer facets, and the points, normals and faces of those."""
    outer = np.flatnonzero(record.facets.side == 0)
    x, n = record.eta.at(outer, simplex.subdivision(2, parts)[0], watertight=True)
    faces = record.eta.labels[outer]
    return record.facets.cells[outer], x.transpose(1, 2, 0), n.transpose(1, 2, 0), faces


def _values(expr: Expr, msh: Mesh, cells: Array, x: Array) -> Array:
    """Evaluate the real part at the points of cells: ``(cells, points, *expr.ufl_shape)``."""
    program = Program.of_expression(expr)
    values = np.zeros((*x.shape[:2], int(np.prod(expr.ufl_shape))))
    if len(cells):
        for component, value in with_limits(
            program, CellPoints(msh, cells, x.transpose(2, 0, 1))
        ).items():
            values[..., component] = np.asarray(value).real
    return values.reshape(*x.shape[:2], *expr.ufl_shape)

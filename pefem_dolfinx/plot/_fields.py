"""Pictures of a mesh with its true boundary, and of functions on the true domain."""

from typing import TYPE_CHECKING

import basix
import numpy as np
import ufl
from ufl.algorithms import extract_coefficients
from ufl.classes import Expr

from .._assembly.reading.integrals import check_functions
from .._boundary.record import BoundaryRecord
from .._boundary.true_boundary import TrueBoundary, unpack
from .._extension.points import CellPoints
from .._pointwise import Program
from .._results.curved import curved_mesh
from .._support import simplex
from .._support.arrays import Array, edge_vectors, padded, perpendicular, unit
from .._support.parallel import collective
from ._figure import FilePath, drawn

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure

_MESH, _TRUE, _ARROW = "0.55", "tab:blue", "tab:red"
_LIGHT = np.array([0.2, -0.45, 0.87])  # the direction that it comes from


def boundary(boundary: TrueBoundary, *, title: str = "", path: FilePath = None) -> "Figure | None":
    """The straight mesh, the true boundary, and arrows from ξ to η.

    Args:
        boundary: The true boundary.
        title: A title.
        path: A file to save the picture in.
    """
    record = unpack(boundary)
    msh, dim = record.mesh, record.mesh.topology.dim
    with collective(msh.comm):
        arrows = _arrows(record)
        triangles, curves = _outlines(record)
    triangles, curves, arrows = _on_rank_0(boundary, triangles, curves, arrows)

    def draw(axes: "Axes") -> None:
        from matplotlib.collections import LineCollection, PolyCollection

        if dim == 3:
            _surface(
                axes, triangles, facecolors="0.95", edgecolors=_MESH, linewidths=0.4, shade=True
            )
            axes.quiver(*arrows.T, color=_ARROW, linewidths=0.8)
            return
        style = {"facecolors": "0.95", "edgecolors": _MESH, "linewidths": 0.6, "label": "mesh"}
        axes.add_collection(PolyCollection(triangles, **style))
        axes.add_collection(LineCollection(curves, colors=_TRUE, label="true boundary"))
        axes.quiver(*arrows.T, color=_ARROW, angles="xy", scale_units="xy", scale=1, width=0.004)
        axes.plot([], [], color=_ARROW, label="ξ → η")
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
        axes.set_aspect("equal")

    return drawn(msh.comm, draw, title, path, dim)


def solution(
    expr: Expr, boundary: TrueBoundary, *, title: str = "", path: FilePath = None
) -> "Figure | None":
    """A function or UFL expression on the true domain; in 3D, on its surface.

    A complex scalar shows its real part, and a vector or tensor its norm.

    Args:
        expr: What to draw.
        boundary: The true boundary.
        title: A title.
        path: A file to save the picture in.
    """
    record = unpack(boundary)
    msh, dim = boundary.mesh, boundary.mesh.topology.dim
    check_functions(extract_coefficients(expr), msh)
    program = Program.of_expression(ufl.sqrt(ufl.inner(expr, expr)) if expr.ufl_shape else expr)
    degree = 4 if msh.topology.index_map(dim).size_global < 20_000 else 2
    variant = basix.LagrangeVariant.equispaced
    s = basix.create_element(basix.ElementFamily.P, simplex.CELL[2], degree, variant).points
    cells, x = _patches(record, degree, s)
    with collective(msh.comm):
        values = np.zeros(x.shape[1:])
        if len(cells):
            scalar = program(CellPoints(msh, cells, x)).get(0, 0.0)
            values += scalar.real
    x, values = _on_rank_0(boundary, x.transpose(1, 2, 0), values)

    def draw(axes: "Axes") -> None:
        from matplotlib.tri import Triangulation

        # Cut each patch into small flat triangles between its points.
        first_point = len(s) * np.arange(len(x))
        pieces = (Triangulation(*s.T).triangles + first_point[:, None, None]).reshape(-1, 3)
        points = x.reshape(-1, dim)
        if dim == 2:
            image = axes.tripcolor(*points.T, values.ravel(), triangles=pieces, shading="gouraud")
            axes.set_aspect("equal")
        else:
            image = _shaded(axes, points[pieces], values.ravel()[pieces].mean(1))
        axes.figure.colorbar(
            image, ax=axes, shrink=0.7 if dim == 3 else 1.0, pad=0.1 if dim == 3 else 0.04
        )

    return drawn(msh.comm, draw, title, path, dim)


def _arrows(record: BoundaryRecord) -> Array:
    """Rows of ξ and then η − ξ, ``(n, 2 gdim)``, at a few points of the curved facets."""
    gdim, curved = record.facets.tdim, np.flatnonzero(record.eta.curved)
    s = np.array([[0.25], [0.5], [0.75]] if gdim == 2 else [[1 / 3, 1 / 3]])
    xi = record.facets.xi(curved, s).reshape(gdim, -1)
    eta = record.eta.at(curved, s)[0].reshape(gdim, -1)
    return np.vstack([xi, eta - xi]).T


def _outlines(record: BoundaryRecord) -> tuple[Array, Array]:
    """Straight triangles ``(n, 3, gdim)``, and in 2D the true curves ``(facets, points, 2)``."""
    msh, facets = record.mesh, record.facets
    if facets.tdim == 3:
        return facets.vertices.transpose(1, 2, 0), np.zeros(0)
    nodes = msh.geometry.dofmaps[0][: msh.topology.index_map(2).size_local]
    eta = record.eta.at(np.arange(len(facets)), np.linspace(0, 1, 17)[:, None])[0]
    return msh.geometry.x[nodes, :2], eta.transpose(1, 2, 0)


def _patches(record: BoundaryRecord, degree: int, s: Array) -> tuple[Array, Array]:
    """The curved triangles to colour: the cells in 2D, and the facets in 3D. Collective.

    Returns:
        The cell of each, and its points ``(gdim, patches, points)`` at the nodes ``s`` of the
        equispaced triangle of this degree.
    """
    msh, facets = record.mesh, record.facets
    if facets.tdim == 3:
        with collective(msh.comm):
            x = record.eta.at(np.arange(len(facets)), s)[0]
        return facets.cells, x
    geometry = curved_mesh(record, degree).geometry
    cells = np.arange(msh.topology.index_map(2).size_local)
    return cells, geometry.x[geometry.dofmaps[0][cells], :2].transpose(2, 0, 1)


def _on_rank_0(boundary: TrueBoundary, *arrays: Array) -> list[Array]:
    """On rank 0, all ranks' arrays joined along their first axes. Collective."""
    parts = boundary.mesh.comm.gather(arrays) or [arrays]
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


def _shaded(axes: "Axes", triangles: Array, values: Array) -> "ScalarMappable":
    """Colour by value, and darken by slope so that the shape shows."""
    from matplotlib.cm import ScalarMappable

    scale = ScalarMappable()
    colours = scale.to_rgba(values)
    n = unit(perpendicular(edge_vectors(triangles.transpose(2, 0, 1))))
    lit = np.abs(_LIGHT @ n).clip(0, 1)
    colours[:, :3] *= 0.6 + 0.4 * lit[:, None]
    _surface(axes, triangles, facecolors=colours, linewidths=0, antialiased=False)
    return scale


def _surface(axes: "Axes", triangles: Array, **style: object) -> None:
    """Draw triangles ``(n, 3, gdim)`` in space, with equal scales on the axes."""
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    x = padded(triangles.T)
    axes.add_collection3d(Poly3DCollection(triangles, **style))
    axes.set(**{f"{name}lim": (row.min(), row.max()) for name, row in zip("xyz", x, strict=True)})
    axes.set_box_aspect(np.ptp(x, axis=1))
    axes.locator_params(nbins=4)

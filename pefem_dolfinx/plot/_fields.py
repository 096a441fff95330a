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
from .._results.surfaces import Surfaces
from .._support import simplex
from .._support.arrays import Array, edge_vectors, padded, perpendicular, unit
from .._support.parallel import collective
from .._support.tags import owned_cells
from ._figure import FilePath, drawn

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure

_MESH, _TRUE, _INTERFACE, _ARROW = "0.55", "tab:blue", "tab:green", "tab:red"
_LIGHT = np.array([0.2, -0.45, 0.87])  # the direction that it comes from


def boundary(boundary: TrueBoundary, *, title: str = "", path: FilePath = None) -> "Figure | None":
    """The straight mesh, the true boundary, and arrows from ξ to η.

    After ``split_regions`` it shows the interfaces too; in 3D, through a transparent boundary.

    Args:
        boundary: The true boundary.
        title: A title.
        path: A file to save the picture in.
    """
    record = unpack(boundary)
    msh, dim = record.mesh, record.mesh.topology.dim
    surfaces = Surfaces(record)
    with collective(msh.comm):
        arrows = _arrows(record)
        if dim == 3:
            triangles, side = surfaces.facets.vertices.transpose(1, 2, 0), surfaces.side
            outlines = triangles[side == 0], triangles[side > 0], np.zeros(0)
        else:
            triangles = msh.geometry.x[msh.geometry.dofmaps[0][owned_cells(msh)], :2]
            outlines = _curves(record, surfaces, 0), _curves(record, surfaces, 1), triangles
    outer, interfaces, triangles, arrows = _on_rank_0(boundary, *outlines, arrows)

    def draw(axes: "Axes") -> None:
        from matplotlib.collections import LineCollection, PolyCollection

        if dim == 3:
            _facets(axes, outer, interfaces)
            axes.quiver(*arrows.T, color=_ARROW, linewidths=0.8)
            return
        style = {"facecolors": "0.95", "edgecolors": _MESH, "linewidths": 0.6, "label": "mesh"}
        axes.add_collection(PolyCollection(triangles, **style))
        axes.add_collection(LineCollection(outer, colors=_TRUE, label="true boundary"))
        if len(interfaces):
            lines = LineCollection(interfaces, colors=_INTERFACE, label="true interface")
            axes.add_collection(lines)
        axes.quiver(*arrows.T, color=_ARROW, angles="xy", scale_units="xy", scale=1, width=0.004)
        axes.plot([], [], color=_ARROW, label="ξ → η")
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
        axes.set_aspect("equal")

    return drawn(msh.comm, draw, title, path, dim)


def solution(
    expr: Expr, boundary: TrueBoundary, *, title: str = "", path: FilePath = None
) -> "Figure | None":
    """A function or UFL expression on the true domain; in 3D, on its outer surface.

    A complex scalar shows its real part, and a vector or tensor its norm. In 2D, thin lines mark
    the interfaces of ``split_regions``.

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
    surfaces = Surfaces(record) if record.split and dim == 2 else None
    with collective(msh.comm):
        lines = _curves(record, surfaces, 1) if surfaces else np.zeros(0)
        values = np.zeros(x.shape[1:])
        if len(cells):
            scalar = program(CellPoints(msh, cells, x)).get(0, 0.0)
            values += scalar.real
    x, values, lines = _on_rank_0(boundary, x.transpose(1, 2, 0), values, lines)

    def draw(axes: "Axes") -> None:
        from matplotlib.collections import LineCollection
        from matplotlib.tri import Triangulation

        # Cut each patch into small flat triangles between its points.
        first_point = len(s) * np.arange(len(x))
        pieces = (Triangulation(*s.T).triangles + first_point[:, None, None]).reshape(-1, 3)
        points = x.reshape(-1, dim)
        if dim == 2:
            image = axes.tripcolor(*points.T, values.ravel(), triangles=pieces, shading="gouraud")
            if len(lines):
                axes.add_collection(LineCollection(lines, colors="white", linewidths=0.4))
            axes.set_aspect("equal")
        else:
            image = _shaded(axes, points[pieces], values.ravel()[pieces].mean(1))
        axes.figure.colorbar(
            image, ax=axes, shrink=0.7 if dim == 3 else 1.0, pad=0.1 if dim == 3 else 0.04
        )

    return drawn(msh.comm, draw, title, path, dim)


def _arrows(record: BoundaryRecord) -> Array:
    """Rows of ξ and then η − ξ, ``(n, 2 gdim)``, at a few points of the curved facets."""
    gdim, once = record.facets.tdim, record.facets.side >= 0
    curved = np.flatnonzero(record.eta.curved & once)
    s = np.array([[0.25], [0.5], [0.75]] if gdim == 2 else [[1 / 3, 1 / 3]])
    xi = record.facets.xi(curved, s).reshape(gdim, -1)
    eta = record.eta.at(curved, s)[0].reshape(gdim, -1)
    return np.vstack([xi, eta - xi]).T


def _curves(record: BoundaryRecord, surfaces: Surfaces, side: int) -> Array:
    """In 2D, the true boundary (side 0) or the true interfaces (1): ``(facets, points, 2)``."""
    index, s = np.flatnonzero(surfaces.side == side), np.linspace(0, 1, 17)[:, None]
    x, exterior = surfaces.facets.xi(index, s), index < len(record.facets)
    x[:, exterior] = record.eta.at(index[exterior], s)[0]
    return x.transpose(1, 2, 0)


def _patches(record: BoundaryRecord, degree: int, s: Array) -> tuple[Array, Array]:
    """The curved triangles to colour: the cells in 2D, and the outer facets in 3D. Collective.

    Returns:
        The cell of each, and its points ``(gdim, patches, points)`` at the nodes ``s`` of the
        equispaced triangle of this degree.
    """
    msh, facets = record.mesh, record.facets
    if facets.tdim == 3:
        outer = np.flatnonzero(facets.side == 0)
        with collective(msh.comm):
            x = record.eta.at(outer, s)[0]
        return facets.cells[outer], x
    geometry = curved_mesh(record, degree).geometry
    cells = owned_cells(msh)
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
    colours[:, :3] *= _brightness(triangles)
    _surface(axes, triangles, facecolors=colours, linewidths=0, antialiased=False)
    return scale


def _brightness(triangles: Array) -> Array:
    """How well the light reaches triangles ``(n, 3, gdim)``, as a column."""
    n = unit(perpendicular(edge_vectors(triangles.transpose(2, 0, 1))))
    return 0.6 + 0.4 * np.abs(_LIGHT @ n).clip(0, 1)[:, None]


def _facets(axes: "Axes", outer: Array, interfaces: Array) -> None:
    """Draw the outer triangles ``(n, 3, gdim)``, and let those of interfaces show through."""
    from matplotlib.colors import to_rgba

    if not len(interfaces):
        _surface(axes, outer, facecolors="0.95", edgecolors=_MESH, linewidths=0.4, shade=True)
        return
    # Only within one collection does Matplotlib sort triangles by depth.
    triangles, counts = np.vstack([outer, interfaces]), [len(outer), len(interfaces)]
    faces = np.repeat([to_rgba("0.95", 0.15), to_rgba("#b5e0b5")], counts, axis=0)
    edges = np.repeat([to_rgba(_MESH, 0.25), to_rgba(_INTERFACE)], counts, axis=0)
    faces[:, :3] *= _brightness(triangles)
    _surface(axes, triangles, facecolors=faces, edgecolors=edges, linewidths=0.4)


def _surface(axes: "Axes", triangles: Array, **style: object) -> None:
    """Draw triangles ``(n, 3, gdim)`` in space, with equal scales on the axes."""
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    x = padded(triangles.T)
    axes.add_collection3d(Poly3DCollection(triangles, **style))
    axes.set(**{f"{name}lim": (row.min(), row.max()) for name, row in zip("xyz", x, strict=True)})
    axes.set_box_aspect(np.ptp(x, axis=1))
    axes.locator_params(nbins=4)

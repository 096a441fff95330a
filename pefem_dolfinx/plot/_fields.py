"""Pictures of a mesh with its true boundary, and of functions on the true domain."""

from typing import Any

import basix
import numpy as np
import ufl
from ufl.algorithms import extract_coefficients

from .._assembly.reading.integrals import check_functions
from .._boundary.true_boundary import TrueBoundary, unpack
from .._extension.points import CellPoints
from .._pointwise import Program
from .._results.curved import curved_mesh
from .._support import simplex
from .._support.arrays import Array, padded, perpendicular, unit
from .._support.parallel import collective
from ._figure import FilePath, drawn

_MESH, _TRUE, _ARROW = "0.55", "tab:blue", "tab:red"


def boundary(boundary: TrueBoundary, *, title: str = "", path: FilePath = None) -> Any:
    """The straight mesh, the true boundary, and arrows from ξ to η.

    Args:
        boundary: The true boundary.
        title: A title.
        path: A file to save the picture in.
    """
    record = unpack(boundary)
    msh, eta = boundary.mesh, record.eta
    dim, index = msh.topology.dim, np.arange(len(eta.facets))
    feet = np.array([[0.25], [0.5], [0.75]] if dim == 2 else [[1 / 3, 1 / 3]])
    with collective(msh.comm):
        xi = eta.facets.xi(index[eta.curved], feet).reshape(dim, -1)
        arrows = np.hstack([xi.T, (eta.at(index[eta.curved], feet)[0].reshape(dim, -1) - xi).T])
        if dim == 2:
            cells = msh.geometry.dofmaps[0][: msh.topology.index_map(2).size_local]
            triangles = msh.geometry.x[cells, :2]
            curves = eta.at(index, np.linspace(0, 1, 17)[:, None])[0].transpose(1, 2, 0)
        else:
            triangles, curves = eta.facets.vertices.transpose(1, 2, 0), np.zeros(0)
    triangles, curves, arrows = _on_rank_0(boundary, triangles, curves, arrows)

    def draw(axes: Any) -> None:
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


def solution(expr: Any, boundary: TrueBoundary, *, title: str = "", path: FilePath = None) -> Any:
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
    geometry = curved_mesh(record, degree).geometry if dim == 2 else None
    with collective(msh.comm):
        if geometry is not None:
            cells = np.arange(msh.topology.index_map(2).size_local)
            x = geometry.x[geometry.dofmaps[0][cells], :2].transpose(2, 0, 1)
        else:
            cells = record.eta.facets.cells
            x = record.eta.at(np.arange(len(cells)), s)[0]
        values = np.zeros(x.shape[1:])
        if len(cells):
            values += np.real(program(CellPoints(msh, cells, x)).get(0, 0.0))
    x, values = _on_rank_0(boundary, x.transpose(1, 2, 0), values)

    def draw(axes: Any) -> None:
        from matplotlib.tri import Triangulation

        pieces = Triangulation(*s.T).triangles + len(s) * np.arange(len(x))[:, None, None]
        pieces, points = pieces.reshape(-1, 3), x.reshape(-1, dim)
        if dim == 2:
            image = axes.tripcolor(*points.T, values.ravel(), triangles=pieces, shading="gouraud")
            axes.set_aspect("equal")
        else:
            image = _shaded(axes, points[pieces], values.ravel()[pieces].mean(1))
        axes.figure.colorbar(
            image, ax=axes, shrink=0.7 if dim == 3 else 1.0, pad=0.1 if dim == 3 else 0.04
        )

    return drawn(msh.comm, draw, title, path, dim)


def _on_rank_0(boundary: TrueBoundary, *arrays: Array) -> list[Array]:
    parts = boundary.mesh.comm.gather(arrays) or [arrays]
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


def _shaded(axes: Any, triangles: Array, values: Array) -> Any:
    """Colour by value, and darken by slope so that the shape shows."""
    from matplotlib.cm import ScalarMappable

    scale = ScalarMappable()
    colours = scale.to_rgba(values)
    n = unit(perpendicular((triangles[:, 1:] - triangles[:, :1]).transpose(1, 2, 0)))
    colours[:, :3] *= 0.6 + 0.4 * np.abs(np.array([0.2, -0.45, 0.87]) @ n)[:, None].clip(0, 1)
    _surface(axes, triangles, facecolors=colours, linewidths=0, antialiased=False)
    return scale


def _surface(axes: Any, triangles: Array, **style: Any) -> None:
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    x = padded(triangles.T)
    axes.add_collection3d(Poly3DCollection(triangles, **style))
    axes.set(**{f"{name}lim": (row.min(), row.max()) for name, row in zip("xyz", x, strict=True)})
    axes.set_box_aspect(np.ptp(x, axis=1))
    axes.locator_params(nbins=4)

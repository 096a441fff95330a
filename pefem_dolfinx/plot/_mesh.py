"""Pictures of a mesh with its true boundary."""

from typing import TYPE_CHECKING

import numpy as np
import numpy.typing as npt

from .._boundary.record import BoundaryRecord
from .._boundary.true_boundary import TrueBoundary, unpack
from .._results.surfaces import Surfaces
from .._support.arrays import Array
from .._support.parallel import collective
from .._support.tags import owned_cells
from ._figure import FilePath, drawn, on_rank_0
from ._render.camera import directions
from ._render.scene import CurvedFacets
from ._render.solids import draw_mesh

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MESH = "0.55"
_TRUE = "tab:blue"
_INTERFACE = "tab:green"
_ARROW = "tab:red"


def boundary(
    boundary: TrueBoundary,
    *,
    title: str = "",
    path: FilePath = None,
    view: npt.ArrayLike | None = None,
) -> "Figure | None":
    """Plot the straight mesh, the true boundary, and arrows from one to the other. Collective.

    After :func:`~pefem_dolfinx.split_regions` the plot also shows the interfaces. In 3D it shows
    the straight facets and the arrows, with any interfaces seen through a transparent boundary.

    Args:
        boundary: The true boundary, whose mesh is drawn too.
        title: The title of the plot.
        path: A file to save the figure to. Missing folders are created.
        view: In 3D, the direction from the part to the eye, such as ``(1, -1, 1)``. It sets the
            viewing angles of the ``Axes3D``.

    Returns:
        The Matplotlib figure on rank 0, and ``None`` on the other ranks.

    Raises:
        TypeError: If ``boundary`` is not a :class:`~pefem_dolfinx.TrueBoundary`.
        ValueError: If ``view`` is not a nonzero vector with three components, or the mesh has moved
            since ``boundary`` was created.
        ImportError: If Matplotlib is not installed.
    """
    record = unpack(boundary)
    eye = None if view is None else directions(view)[0]
    msh = record.mesh
    dim = record.mesh.topology.dim
    surfaces = Surfaces(record)
    with collective(msh.comm):
        arrows = _arrows(record)
    (arrows,) = on_rank_0(msh.comm, arrows)
    if dim == 3:
        once = surfaces.side >= 0
        x = surfaces.facets.vertices.transpose(1, 2, 0)
        n_h = surfaces.facets.n_h.T[:, None]
        x, n, side = on_rank_0(msh.comm, x[once], n_h[once].repeat(3, 1), surfaces.side[once])
        facets = CurvedFacets(x, n, side)
        return drawn(
            msh.comm, lambda a: draw_mesh(a, facets, side == 0, arrows, eye), title, path, dim
        )
    with collective(msh.comm):
        outlines = curves(surfaces, 0), curves(surfaces, 1)
    triangles = msh.geometry.x[msh.geometry.dofmaps[0][owned_cells(msh)], :2]
    outer, interfaces, triangles = on_rank_0(msh.comm, *outlines, triangles)

    def draw(axes: "Axes") -> None:
        from matplotlib.collections import LineCollection, PolyCollection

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

    return drawn(msh.comm, draw, title, path)


def _arrows(record: BoundaryRecord) -> Array:
    """Return rows of ξ and then η − ξ, ``(n, 2 gdim)``, at a few points of the curved facets."""
    gdim = record.facets.tdim
    once = record.facets.side >= 0
    curved = np.flatnonzero(record.eta.curved & once)
    s = np.array([[0.25], [0.5], [0.75]] if gdim == 2 else [[1 / 3, 1 / 3]])
    xi = record.facets.xi(curved, s).reshape(gdim, -1)
    eta = record.eta.at(curved, s)[0].reshape(gdim, -1)
    return np.vstack([xi, eta - xi]).T


def curves(surfaces: Surfaces, side: int) -> Array:
    """Sample the 2D true boundary (side 0) or interfaces (side 1): ``(facets, points, 2)``."""
    index = np.flatnonzero(surfaces.side == side)
    s = np.linspace(0, 1, 17)[:, None]
    return surfaces.points(index, s).transpose(1, 2, 0)

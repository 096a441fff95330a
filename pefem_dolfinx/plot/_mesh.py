"""Pictures of a mesh with its true boundary, and of functions on the true domain."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import basix
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx.mesh import Mesh
from ufl.algorithms import extract_coefficients
from ufl.classes import Expr

from .._assembly.analysis.integrals import check_functions
from .._assembly.terms.limits import with_limits
from .._boundary.record import BoundaryRecord
from .._boundary.true_boundary import TrueBoundary, unpack
from .._extension.points import CellPoints
from .._pointwise import Program
from .._results.curved import curved_mesh
from .._results.surfaces import Surfaces
from .._support import simplex
from .._support.arrays import Array
from .._support.parallel import collective
from .._support.tags import owned_cells
from ._camera import directions
from ._figure import FilePath, drawn, on_rank_0
from ._scene import CurvedFacets
from ._solids import draw_function, draw_mesh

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
        outlines = _curves(surfaces, 0), _curves(surfaces, 1)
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


def solution(
    expr: Expr,
    boundary: TrueBoundary,
    *,
    title: str = "",
    path: FilePath = None,
    view: npt.ArrayLike | None = None,
) -> "Figure | None":
    """Plot a function or UFL expression on the true domain; in 3D, on its surface. Collective.

    The colours show the real part of a scalar, or the norm of a vector or tensor. In 2D, thin lines
    mark the interfaces of :func:`~pefem_dolfinx.split_regions`. In 3D only the outer surface is
    drawn.

    Args:
        expr: The ``Function`` or UFL expression to plot.
        boundary: The true boundary of the mesh.
        title: The title of the plot.
        path: A file to save the figure to. Missing folders are created.
        view: In 3D, the direction from the part to the eye, such as ``(1, -1, 1)``. It sets the
            viewing angles of the ``Axes3D``.

    Returns:
        The Matplotlib figure on rank 0, and ``None`` on the other ranks.

    Raises:
        TypeError: If ``expr`` is not a ``Function`` or a UFL expression, or ``boundary`` is not a
            :class:`~pefem_dolfinx.TrueBoundary`.
        ValueError: If ``expr`` contains a test or trial function or a function on another mesh,
            ``view`` is not a nonzero vector with three components, or the mesh has moved since
            ``boundary`` was created.
        NotImplementedError: If an element or a UFL operator in ``expr`` is not supported.
        ImportError: If Matplotlib is not installed.

    Example:
        On an annulus with the radii 1 and 2, the colour scale of r² runs from 1 to 4.

        >>> data = pefem.io.read_cad("demos/geometry/annulus.geo", MPI.COMM_WORLD, h=0.5)
        >>> u = fem.Function(fem.functionspace(data.mesh, ("Lagrange", 2)))
        >>> u.interpolate(lambda x: x[0] ** 2 + x[1] ** 2)
        >>> figure = pefem.plot.solution(u, data.boundary, title="r²", path="output/u.png")
        >>> limits = figure.axes[0].collections[0].get_clim() if figure else None  # on rank 0
        >>> low, high = MPI.COMM_WORLD.bcast(limits)
        >>> print(f"{low:.6f} {high:.6f}")
        1.000000 4.000000
    """
    record = unpack(boundary)
    eye = None if view is None else directions(view)[0]
    msh = boundary.mesh
    dim = boundary.mesh.topology.dim
    with collective(msh.comm):
        if not isinstance(expr, Expr):
            raise TypeError(
                f"plot.solution takes a Function or a UFL expression, not a {type(expr).__name__}. "
                "Pass a single Function, not its array or a list of them. To see only the domain, "
                "use plot.boundary."
            )
    check_functions(extract_coefficients(expr), msh)
    program = Program.of_expression(ufl.sqrt(ufl.inner(expr, expr)) if expr.ufl_shape else expr)
    degree = 4 if msh.topology.index_map(dim).size_global < 20_000 else 2
    draw = (
        _on_cells(record, program, degree)
        if dim == 2
        else _on_surface(record, program, degree, eye)
    )
    return drawn(msh.comm, draw, title, path, dim)


def _on_cells(record: BoundaryRecord, program: Program, degree: int) -> Callable[["Axes"], None]:
    """Gather 2D values on curved cells of a degree, and return a drawing callback. Collective."""
    msh = record.mesh
    variant = basix.LagrangeVariant.equispaced
    s = basix.create_element(basix.ElementFamily.P, simplex.CELL[2], degree, variant).points
    geometry = curved_mesh(record, degree).geometry
    cells = owned_cells(msh)
    x = geometry.x[geometry.dofmaps[0][cells], :2]  # (cells, points, gdim)
    surfaces = Surfaces(record) if record.split else None
    with collective(msh.comm):
        lines = _curves(surfaces, 1) if surfaces else np.zeros(0)
        values = _values(program, msh, cells, x.transpose(2, 0, 1))
    x, values, lines = on_rank_0(msh.comm, x, values, lines)

    def draw(axes: "Axes") -> None:
        from matplotlib.collections import LineCollection
        from matplotlib.tri import Triangulation

        # Cut each cell into small flat triangles between its points.
        first_point = len(s) * np.arange(len(x))
        pieces = (Triangulation(*s.T).triangles + first_point[:, None, None]).reshape(-1, 3)
        points = x.reshape(-1, 2).T
        image = axes.tripcolor(*points, values.ravel(), triangles=pieces, shading="gouraud")
        if len(lines):
            axes.add_collection(LineCollection(lines, colors="white", linewidths=0.4))
        axes.set_aspect("equal")
        axes.figure.colorbar(image, ax=axes, pad=0.04)

    return draw


def _on_surface(
    record: BoundaryRecord, program: Program, parts: int, eye: Array | None
) -> Callable[["Axes"], None]:
    """Gather values on the outer surface in 3D, and return a drawing callback. Collective.

    Each edge of a facet is subdivided into ``parts`` pieces.
    """
    msh = record.mesh
    outer = np.flatnonzero(record.facets.side == 0)
    with collective(msh.comm):
        x, n = record.eta.at(outer, simplex.subdivision(2, parts)[0], watertight=True)
        values = _values(program, msh, record.facets.cells[outer], x)
    x = x.transpose(1, 2, 0)
    n = n.transpose(1, 2, 0)
    x, n, labels, values = on_rank_0(msh.comm, x, n, record.eta.labels[outer], values)
    return lambda axes: draw_function(axes, CurvedFacets(x, n, labels), parts, values, eye)


def _values(program: Program, msh: Mesh, cells: Array, x: Array) -> Array:
    """Evaluate the real part of an expression at the points ``(gdim, cells, points)`` of cells."""
    values = np.zeros(x.shape[1:])
    if len(cells):
        values += with_limits(program, CellPoints(msh, cells, x)).get(0, 0.0).real
    return values


def _arrows(record: BoundaryRecord) -> Array:
    """Return rows of ξ and then η − ξ, ``(n, 2 gdim)``, at a few points of the curved facets."""
    gdim = record.facets.tdim
    once = record.facets.side >= 0
    curved = np.flatnonzero(record.eta.curved & once)
    s = np.array([[0.25], [0.5], [0.75]] if gdim == 2 else [[1 / 3, 1 / 3]])
    xi = record.facets.xi(curved, s).reshape(gdim, -1)
    eta = record.eta.at(curved, s)[0].reshape(gdim, -1)
    return np.vstack([xi, eta - xi]).T


def _curves(surfaces: Surfaces, side: int) -> Array:
    """Sample the 2D true boundary (side 0) or interfaces (side 1): ``(facets, points, 2)``."""
    index = np.flatnonzero(surfaces.side == side)
    s = np.linspace(0, 1, 17)[:, None]
    return surfaces.points(index, s).transpose(1, 2, 0)

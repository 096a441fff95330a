"""The picture of an assembly with its named regions."""

from typing import TYPE_CHECKING

import numpy as np
import numpy.typing as npt

from .._boundary.facets import Facets
from .._boundary.interfaces.sides import sides_between
from .._boundary.mesh_data import MeshData, regions_of
from .._boundary.record import BoundaryRecord
from .._boundary.selection.regions import UNTAGGED, Key
from .._boundary.true_boundary import unpack
from .._support import simplex
from .._support.arrays import Array, groups
from .._support.parallel import collective
from ._figure import FilePath, drawn, on_rank_0
from ._labels import Label, label_plane, note_missing, plane_unit
from ._legend import Legend, legend_by_name
from ._render.camera import directions
from ._render.scene import CurvedFacets
from ._views import draw_views

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def regions(
    data: MeshData,
    *selected: Key,
    view: npt.ArrayLike | None = None,
    title: str = "",
    path: FilePath = None,
) -> "Figure | None":
    """Plot the regions of a mesh, labelled with their cell tags and names. Collective.

    Regions with the same name have the same colour, and cells without a tag are grey. A line below
    the plot lists the regions that are hidden or have no room for a label. Interfaces are curved
    only after :func:`~pefem_dolfinx.split_regions`.

    Args:
        data: The mesh with its cell tags and its true boundary.
        selected: Cell tags, names, or sets from :meth:`pefem_dolfinx.MeshData.regions`. Only these
            regions are drawn, so that the others do not hide them. By default, all are drawn.
        view: In 3D, the direction from the part to the eye, or a list of such directions. By
            default there are two opposite views, and two more if those show further regions.
        title: The title of the plot.
        path: A file to save the figure to. Missing folders are created.

    Returns:
        The Matplotlib figure on rank 0, and ``None`` on the other ranks.

    Raises:
        TypeError: If ``data`` is not a :class:`~pefem_dolfinx.MeshData`, or a selection is not a
            tag, a name or a :class:`~pefem_dolfinx.RegionSet`.
        ValueError: If the mesh has no cell tags, a region is unknown or belongs to another mesh, or
            a direction in ``view`` is not a nonzero vector with three components.
        ImportError: If Matplotlib is not installed.
    """
    if not isinstance(data, MeshData):
        raise TypeError(
            f"plot.regions needs the MeshData that a reader returns, not a {type(data).__name__}. "
            "For a mesh of your own, pass MeshData(msh, cell_tags, None, {}, boundary)."
        )
    eyes = None if view is None else directions(view, several=True)
    record = unpack(data.boundary)
    known = regions_of(data)
    tags = np.array(sorted(known.find(selected) if selected else [UNTAGGED, *known.tags]))
    shown = np.isin(known.owned, tags)
    entries = np.searchsorted(tags, known.owned)
    comm = data.mesh.comm
    dim = data.mesh.topology.dim
    facets = Facets(data.mesh, sides_between(data.mesh, known.owned))
    parts = 8 if dim == 2 else 4 if comm.allreduce(len(facets)) < 20_000 else 2
    with collective(comm):
        s = np.linspace(0, 1, parts + 1)[:, None] if dim == 2 else simplex.subdivision(2, parts)[0]
        x, n = _surfaces(record, facets, s)
        outlines = _outlines(facets, x, s)[: len(shown)][shown] if dim == 2 else np.zeros(0)
    kept = shown[facets.cells]
    patches = CurvedFacets(*on_rank_0(comm, x[kept], n[kept], entries[facets.cells[kept]]))
    if dim == 2:
        outlines, of_cells = on_rank_0(comm, outlines, entries[shown])

    def draw(axes: "Axes") -> None:
        legend = legend_by_name(tags, known.names.own)
        if dim == 3:
            written = draw_views(axes, patches, parts, legend, eyes)
        else:
            written = _draw_plane(axes, patches, outlines, of_cells, legend)
        note_missing(axes, [text for i, text in enumerate(legend.texts) if i not in written], dim)

    return drawn(comm, draw, title, path)


def _surfaces(record: BoundaryRecord, facets: Facets, s: Array) -> tuple[Array, Array]:
    """Return points and normals ``(facets, points, gdim)`` on the surfaces of the regions.

    ``facets`` are those of the boundary, followed by the sides of the uncut interfaces.
    """
    x = facets.xi(np.arange(len(facets)), s)
    n = np.repeat(facets.n_h[..., None], len(s), axis=2)
    exterior = np.arange(len(record.facets))
    x[:, exterior], n[:, exterior] = record.eta.unmoved.at(exterior, s, watertight=True)
    return x.transpose(1, 2, 0), n.transpose(1, 2, 0)


def _outlines(facets: Facets, curves: Array, s: Array) -> Array:
    """Return the outline ``(cells, points, 2)`` of each triangle, with its curved edges."""
    geometry = facets.mesh.geometry
    ends = geometry.x[geometry.dofmaps[0][:, simplex.facet_vertices(2)], :2]  # (cells, 3, 2, 2)
    edges = simplex.barycentric(s) @ ends  # (cells, 3, points, 2)
    edges[facets.cells, facets.local] = curves
    return np.concatenate([edges[:, 2], edges[:, 0], edges[:, 1, ::-1]], axis=1)


def _draw_plane(
    axes: "Axes", patches: CurvedFacets, outlines: Array, of_cells: Array, legend: Legend
) -> set[int]:
    """Fill the regions of a 2D domain. Return the legend entries whose labels were drawn."""
    from matplotlib.collections import LineCollection, PolyCollection
    from scipy.spatial import KDTree  # slow to import

    colours = legend.colours[of_cells]
    axes.add_collection(PolyCollection(outlines, facecolors=colours, edgecolors=colours, lw=0.5))
    axes.add_collection(LineCollection(patches.x, colors="0.25", lw=0.8))
    unit = plane_unit(patches.points, len(legend.texts))
    centres = outlines.mean(1)
    room = KDTree(patches.points.T).query(centres)[0] / unit
    labels = {}
    for entry, cells in groups(legend.entries[of_cells]):
        if entry >= 0:
            best = cells[room[cells].argmax()]
            away = centres[best] - centres.mean(0)
            labels[entry] = Label(legend.texts[entry], centres[best] / unit, room[best], away)
    return label_plane(axes, patches.points, labels, legend, unit)

"""The picture of a part with its numbered faces."""

from typing import TYPE_CHECKING

import numpy as np
import numpy.typing as npt

from .._boundary.mesh_data import MeshData, facet_names
from .._boundary.selection.catalogue import catalogue_of
from .._boundary.selection.face_set import FaceSet, mask_of
from .._boundary.true_boundary import unpack
from .._support import simplex
from .._support.arrays import Array, groups, norm
from .._support.parallel import collective
from ._figure import FilePath, drawn, on_rank_0
from ._labels import Label, label_plane, note_missing, plane_unit
from ._legend import Legend, legend_of
from ._render.camera import directions
from ._render.scene import CurvedFacets
from ._views import draw_views

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def faces(
    data: MeshData,
    *selected: FaceSet,
    view: npt.ArrayLike | None = None,
    title: str = "",
    path: FilePath = None,
) -> "Figure | None":
    """Plot the faces of the true boundary, labelled with their tags and group names. Collective.

    Each tag is written where its face is visible. A line below the plot lists the tags that are
    hidden or have no room for a label. Faces without a tag are grey.

    Args:
        data: The mesh with its facet tags and its true boundary.
        selected: Sets of faces from :meth:`pefem_dolfinx.MeshData.faces`. Each set gets a colour,
            and all other faces are grey. Without any sets, the faces are coloured by tag.
        view: In 3D, the direction from the part to the eye, or a list of such directions. By
            default there are two opposite views, and two more if those show further faces.
        title: The title of the plot.
        path: A file to save the figure to. Missing folders are created.

    Returns:
        The Matplotlib figure on rank 0, and ``None`` on the other ranks.

    Raises:
        TypeError: If ``data`` is not a :class:`~pefem_dolfinx.MeshData`, or a selection is not a
            :class:`~pefem_dolfinx.FaceSet`.
        ValueError: If a selection belongs to another mesh, a direction in ``view`` is not a nonzero
            vector with three components, or the mesh has moved since its boundary was created.
        ImportError: If Matplotlib is not installed.
    """
    if not isinstance(data, MeshData):
        raise TypeError(
            f"plot.faces needs the MeshData that a reader returns, not a {type(data).__name__}. "
            "For a mesh of your own, pass MeshData(msh, None, facet_tags, {}, boundary)."
        )
    eyes = None if view is None else directions(view, several=True)
    catalogue = catalogue_of(unpack(data.boundary), data.facet_tags)
    masks = [mask_of(some, catalogue) for some in selected]
    comm = data.mesh.comm
    dim = data.mesh.topology.dim
    parts = 8 if dim == 2 else 4 if comm.allreduce(len(catalogue.outer)) < 20_000 else 2
    with collective(comm):
        s = simplex.subdivision(dim - 1, parts)[0]
        x, n = (a.transpose(1, 2, 0) for a in catalogue.eta.at(catalogue.outer, s, watertight=True))
    patches = CurvedFacets(*on_rank_0(comm, x, n, catalogue.faces))

    def draw(axes: "Axes") -> None:
        legend = legend_of(catalogue.traits.tags, facet_names(data), masks)
        if dim == 3:
            written = draw_views(axes, patches, parts, legend, eyes)
        else:
            written = _draw_plane(axes, patches, legend, catalogue.traits.holes)
        note_missing(axes, [text for i, text in enumerate(legend.texts) if i not in written], dim)

    return drawn(comm, draw, title, path)


def _draw_plane(axes: "Axes", patches: CurvedFacets, legend: Legend, holes: Array) -> set[int]:
    """Draw the sides of a 2D domain. Return the legend entries whose labels were drawn."""
    from matplotlib.collections import LineCollection

    unit = plane_unit(patches.points, len(legend.texts))
    colours = 0.85 * legend.colours[patches.faces] ** 2
    axes.add_collection(LineCollection(patches.x, colors=colours, lw=2.5, capstyle="round"))
    labels = {}
    for entry, facets in groups(legend.entries[patches.faces]):
        if entry >= 0:
            x, n = _middle(patches, facets)
            away = -n if holes[patches.faces[facets]].all() else n  # a label would cover a hole
            labels[entry] = Label(legend.texts[entry], x / unit, 0.0, away)
    return label_plane(axes, patches.points, labels, legend, unit)


def _middle(patches: CurvedFacets, facets: Array) -> tuple[Array, Array]:
    """Return a point near the middle of the longest face among some facets, and its normal."""
    faces = patches.faces[facets]
    lengths = norm(np.diff(patches.x[facets], axis=1).T).sum(0)
    longest = faces == np.bincount(faces, lengths).round(9).argmax()
    x, n = (a[facets[longest]].reshape(-1, 2).T for a in (patches.x, patches.n))
    centre = np.average(patches.x[facets[longest]].mean(1), axis=0, weights=lengths[longest])
    best = norm(x - centre[:, None]).argmin()
    return x[:, best], n[:, best]

"""Assess a mesh on one rank: find the facets that do not fit their faces or are too large."""

import warnings
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from ..._boundary.alike.twins import Twins
from ..._boundary.diagnosis.coarseness import needs_refining, size_factors
from ..._boundary.diagnosis.folds import Folded, check_cells
from ..._boundary.facets import Facets
from ..._boundary.mapping.faces import STRAIGHT, Misfit
from ..._boundary.mesh_data import MeshData
from ..._boundary.true_boundary import unpack
from ..._support.arrays import Array, padded, place
from ..._support.reporting import AccuracyWarning
from .._cad.misfit_errors import in_words
from .._distribute import Distributed, Partitioner
from .._gmsh.model import MeshedModel
from .._repair.mesh_failures import Failure
from .plan import NO_SPOTS, Spots, spots_on

_SHRINK = 0.4  # the factor on the size of facets that do not fit
# The largest fraction of the boundary's area that may stay flat. If more does not fit, the problem
# is not a local one.
_MOST_STRAIGHT = 0.05


@dataclass(frozen=True)
class MeshAssessment:
    """The quality of a mesh, and where it should be finer.

    Attributes:
        part: The mesh, with the facets that do not fit their faces marked as straight.
        motions: The motions between its periodic faces.
        data: The mesh with its true boundary. It is ``None`` if there are no CAD faces, or if too
            many facets do not fit.
        warnings: The accuracy warnings that creating the boundary issued.
        share: The fraction of the boundary's area whose facets do not fit.
        misfit: A description of the first misfit, which names its face.
        inaccurate: Whether the mesh is so coarse that it costs accuracy.
        coarse: The fraction of the area whose facets should be smaller, for accuracy or for stable
            time stepping.
        spots: Smaller sizes for the facets that do not fit or are too coarse, in the file's units.
    """

    part: MeshedModel
    motions: tuple[Array, ...]
    data: MeshData | None = None
    warnings: tuple[str, ...] = ()
    share: float = 0.0
    misfit: str = ""
    inaccurate: bool = False
    coarse: float = 0.0
    spots: Spots = NO_SPOTS

    @property
    def faults(self) -> tuple[float, bool, float]:
        """A key for comparing meshes, in which smaller is better."""
        return self.share, self.inaccurate, self.coarse


def try_out(
    part: MeshedModel,
    comm: MPI.Comm,
    partitioner: Partitioner,
    motions: tuple[Array, ...],
    *,
    judge_sizes: bool,
) -> MeshAssessment:
    """Create the true boundary of a mesh, and assess how well the mesh resolves it.

    ``comm`` must have one rank. If ``judge_sizes`` is false, smaller cells are requested only where
    facets do not fit their face. ``motions`` are those between the periodic faces.
    """
    if (cad := part.cad) is None:
        return MeshAssessment(part, motions)
    whole = Distributed(comm, 0, part.data, partitioner)
    if motions:
        part = _aligned(part, whole.mesh, motions)
    facets = whole.facets
    labels = whole.labels(cad)
    misfit = ""
    data = None
    _check_cells(whole, part)
    area = facets.jacobian / facets.jacobian.sum()
    shrinking = np.ones(len(facets))
    straight = np.zeros(len(facets), dtype=bool)
    caught = list[warnings.WarningMessage]()
    while data is None and area[straight].sum() <= _MOST_STRAIGHT:
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                data = whole.on_faces(cad, np.where(straight, STRAIGHT, labels))
        except Misfit as error:
            misfit = misfit or in_words(error, facets, whole.tags)
            if straight[error.facets].all():
                break
            straight[error.facets] = True
    inaccurate = False
    if data is not None and judge_sizes:
        record = unpack(data.boundary)
        inaccurate = bool(needs_refining(record.eta, record.diagnosis))
        shrinking = size_factors(record.eta, record.diagnosis, inaccurate=inaccurate)
    coarse = float(area[shrinking < 1].sum())
    shrinking[straight] = _SHRINK
    chosen = shrinking < 1
    vertices: Array = whole.mesh.geometry.input_global_indices[facets.nodes[straight]]
    return MeshAssessment(
        replace(part, straight=vertices),
        motions,
        data,
        tuple(str(item.message) for item in caught if item.category is AccuracyWarning),
        float(area[straight].sum()),
        misfit,
        inaccurate,
        coarse,
        _spots(facets, chosen, shrinking[chosen], part),
    )


def _aligned(part: MeshedModel, msh: Mesh, motions: tuple[Array, ...]) -> MeshedModel:
    """Make the periodic faces agree to round-off, in ``msh`` and in a copy of its ``part``.

    The corners of a CAD file agree only to its tolerance.
    """
    nodes = msh.geometry.x[:, : msh.topology.dim]
    with np.errstate(invalid="ignore"):  # a facet without an area is reported later
        Twins(Facets(msh), motions).align(nodes)
    x = part.data.x.copy()
    x[msh.geometry.input_global_indices] = nodes
    return replace(part, data=replace(part.data, x=x))


def _spots(facets: Facets, chosen: Array, factor: Array | float, part: MeshedModel) -> Spots:
    """Return spots, in the file's units, that shrink the chosen facets by ``factor``."""
    corners = padded(facets.vertices[:, chosen]).reshape(3, -1, facets.tdim)
    return spots_on(corners / part.scale, factor)


def _check_cells(whole: Distributed, part: MeshedModel) -> None:
    """Raise a ``Failure`` if gmsh has returned cells that overlap or have no volume."""
    facets = whole.facets
    centres = facets.vertices.mean(2)
    if len(at := np.flatnonzero(facets.sign == 0)):
        cause = f"its mesh has cells with no volume near {place(centres[:, at[0]])}"
    else:
        try:
            return check_cells(facets)
        except Folded as error:
            from scipy.spatial import KDTree  # slow to import

            at = np.unique(KDTree(centres.T).query(error.places.T)[1])
            cause = f"its mesh has inverted cells near {place(error.places[:, 0])}"
    spots = _spots(facets, at, _SHRINK, part)
    tags = frozenset(whole.tags[at].tolist())
    raise Failure(cause, "solids", spots=spots, tags=tags)

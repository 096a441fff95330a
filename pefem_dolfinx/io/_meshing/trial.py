"""Try a mesh on one rank: which facets cannot be put on their faces, and which are too large."""

import warnings
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from ..._boundary.diagnosis.coarseness import needs_refining, wanted_shrinking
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
_MOST_STRAIGHT = 0.05  # of the area. If more does not fit, the fault is not that of a few facets.


@dataclass(frozen=True)
class MeshAssessment:
    """What a mesh is like.

    Attributes:
        part: The mesh, with the facets that do not fit marked as straight.
        data: The same with its boundary, unless it has no faces or too many facets do not fit.
        warnings: Those that the boundary gave.
        share: The share of those facets in the area.
        misfit: What is wrong with the first of them, naming its face.
        inaccurate: Whether the mesh is so coarse that it costs accuracy.
        coarse: The share of the area whose facets should be smaller, if only for time steps.
        spots: Smaller sizes for both kinds, in the file's units.
    """

    part: MeshedModel
    data: MeshData | None = None
    warnings: tuple[str, ...] = ()
    share: float = 0.0
    misfit: str = ""
    inaccurate: bool = False
    coarse: float = 0.0
    spots: Spots = NO_SPOTS

    @property
    def faults(self) -> tuple[float, bool, float]:
        """The less, the better."""
        return self.share, self.inaccurate, self.coarse


def try_out(
    part: MeshedModel, comm: MPI.Comm, partitioner: Partitioner, *, judge_sizes: bool
) -> MeshAssessment:
    """``comm`` has one rank. Without ``judge_sizes``, only facets that do not fit get spots."""
    if part.cad is None:
        return MeshAssessment(part)
    whole = Distributed(comm, 0, part.data, partitioner)
    facets = whole.facets
    labels = whole.labels(part.cad)
    misfit = ""
    data = None
    _check_cells(whole, part)
    area = facets.jacobian / facets.jacobian.sum()
    shrinking = np.ones(len(facets))
    straight = np.zeros(len(facets), dtype=bool)
    said = list[warnings.WarningMessage]()
    while data is None and area[straight].sum() <= _MOST_STRAIGHT:
        try:
            with warnings.catch_warnings(record=True, action="always") as said:
                data = whole.on_faces(part.cad, np.where(straight, STRAIGHT, labels))
        except Misfit as error:
            misfit = misfit or in_words(error, facets, whole.tags)
            if straight[error.facets].all():
                break
            straight[error.facets] = True
    inaccurate = False
    if data is not None and judge_sizes:
        record = unpack(data.boundary)
        inaccurate = bool(needs_refining(record.eta, record.diagnosis))
        shrinking = wanted_shrinking(record.eta, record.diagnosis)
    coarse = float(area[shrinking < 1].sum())
    shrinking[straight] = _SHRINK
    chosen = shrinking < 1
    vertices: Array = whole.mesh.geometry.input_global_indices[facets.nodes[straight]]
    return MeshAssessment(
        replace(part, straight=vertices),
        data,
        tuple(str(item.message) for item in said if item.category is AccuracyWarning),
        float(area[straight].sum()),
        misfit,
        inaccurate,
        coarse,
        _spots(facets, chosen, shrinking[chosen], part),
    )


def _spots(facets: Facets, chosen: Array, factor: Array | float, part: MeshedModel) -> Spots:
    corners = padded(facets.vertices[:, chosen]).reshape(3, -1, facets.tdim)
    return spots_on(corners / part.scale, factor)


def _check_cells(whole: Distributed, part: MeshedModel) -> None:
    """gmsh can return cells that overlap, or have no volume. That is a failure like any other."""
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

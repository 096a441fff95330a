"""The public function ``symmetrize``."""

from dataclasses import replace

import numpy as np

from .._boundary.diagnosis.diagnosis import diagnose, sample
from .._boundary.facets import Facets, side_keys
from .._boundary.interfaces.interface import Interface
from .._boundary.interfaces.sides import sides_between
from .._boundary.interfaces.split_meshes import note_cut
from .._boundary.mapping.inscribed import InscribedMap
from .._boundary.mesh_data import MeshData, mesh_data
from .._boundary.record import BoundaryRecord, SplitRecord
from .._boundary.true_boundary import TrueBoundary, pack, unpack
from .._regions.carrying import carried_markings
from .._regions.cutting import cut_open
from .._support.arrays import positions
from .._support.tags import owned_cells
from .moves import least_moves


def symmetrize(boundary: TrueBoundary) -> MeshData:
    """Return a mesh on which problems use the symmetric form. Collective."""
    record = unpack(boundary)
    return mesh_data(boundary if record.is_symmetric else pack(inscribed(record)))


def inscribed(record: BoundaryRecord) -> BoundaryRecord:
    """Return the record of a copy of the mesh that lies within the true domain. Collective."""
    old = record.mesh
    tdim = old.topology.dim
    msh, parent = cut_open(old, sides_between(old, np.zeros(len(owned_cells(old)))))
    nodes = msh.geometry.dofmaps[0][: len(parent)]
    msh.geometry.x[nodes, :tdim] += least_moves(record)[old.geometry.dofmaps[0][parent]]
    facets = Facets(msh)
    index = positions(record.facets.keys, side_keys(parent[facets.cells], facets.local))
    facets.side = record.facets.side[index]
    eta = InscribedMap(facets, record.eta, index)
    markings = carried_markings(record.markings, old, msh, parent)
    split = None
    if record.split is not None:
        interface = record.interface
        if interface is not None:
            interface = Interface(facets, interface.numbers[index], interface.nodes[index])
            note_cut(msh)
        split = SplitRecord(record.split.uncut, record.split.parent[parent], interface)
    markings = replace(markings, errors=record.markings.errors)
    return BoundaryRecord(eta, diagnose(eta, sample(eta)), markings, split, record)

"""Copy a mesh with its boundary, so that the vertices of the copy can be moved."""

from dataclasses import replace

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from .._boundary.diagnosis.diagnosis import diagnose, sample
from .._boundary.facets import Facets, side_keys
from .._boundary.interfaces.interface import Interface
from .._boundary.interfaces.sides import sides_between
from .._boundary.interfaces.split_meshes import note_cut, note_inscribed
from .._boundary.mapping.inscribed import InscribedMap
from .._boundary.record import BoundaryRecord, Inscription, SplitRecord
from .._regions.carrying import carried_markings
from .._regions.cutting import cut_open
from .._support.arrays import Array, positions
from .._support.parallel import collective
from .._support.tags import owned_cells


def same_numbering(msh: Mesh) -> tuple[Mesh, Array]:
    """Return a mesh with the same topology and its own coordinates, and each cell's parent.

    Collective.
    """
    copy = fem.interpolate_geometry(msh, msh.geometry.cmaps[0])
    copy.geometry.x[copy.geometry.dofmaps[0]] = msh.geometry.x[msh.geometry.dofmaps[0]]  # exactly
    copy.name = msh.name
    return copy, owned_cells(msh)


def parted_at(msh: Mesh, pinched: Array) -> tuple[Mesh, Array]:
    """Return a mesh in which the cells that only touch at some nodes get a node each. Collective.

    A vertex or an edge has no area, so it couples nothing in the true domain either.
    """
    no_cut = sides_between(msh, np.zeros(len(owned_cells(msh))))
    return cut_open(msh, no_cut, pinched)


def on_copy(record: BoundaryRecord, msh: Mesh, parent: Array) -> BoundaryRecord:
    """Transfer a boundary to a copy of its mesh, given each owned cell's parent. Collective."""
    facets = Facets(msh)
    index = positions(record.facets.keys, side_keys(parent[facets.cells], facets.local))
    facets.side = record.facets.side[index]
    markings = carried_markings(record.markings, record.mesh, msh, parent)
    split = None
    if record.split is not None:
        interface = record.interface
        if interface is not None:
            interface = Interface(facets, interface.numbers[index], interface.nodes[index])
            note_cut(msh)
        split = SplitRecord(record.split.uncut, record.split.parent[parent], interface)
    markings = replace(markings, errors=record.markings.errors)
    eta = record.eta.taken(facets, index)
    return BoundaryRecord(eta, diagnose(eta, sample(eta)), markings, split)


def moved_map(copy: BoundaryRecord) -> InscribedMap:
    """Return the map for the facets of a copy, whose vertices have been moved. Collective."""
    facets = Facets(copy.mesh)
    facets.side = copy.facets.side
    return InscribedMap(facets, copy.eta)


def inscribed_record(
    original: BoundaryRecord, copy: BoundaryRecord, parent: Array, before: Array
) -> BoundaryRecord:
    """Create the record of a copy whose nodes have left the places ``before``. Collective."""
    msh = copy.mesh
    note_inscribed(msh)
    moves = msh.geometry.x[:, : msh.geometry.dim] - before
    with collective(msh.comm):
        inscription = Inscription(original, parent, moves, copy.slivers)
    eta = moved_map(copy)
    return replace(copy, eta=eta, diagnosis=diagnose(eta, sample(eta)), inscription=inscription)

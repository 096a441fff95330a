"""Where a mesh's cells or facets are in another: in its submesh, or in its parent.

That is a fact about the two meshes. So it is recorded for them when a form brings their entity map,
and any points of the one can then be asked for a function on the other.
"""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from dolfinx import fem, mesh

from .._boundary.interfaces.split_meshes import remedy_for_mixing
from .._support import simplex
from .._support.arrays import Array
from .._support.parallel import anywhere

_links: WeakKeyDictionary[ufl.Mesh, WeakKeyDictionary[ufl.Mesh, Array]] = WeakKeyDictionary()


def lives_on(u: fem.Function, msh: mesh.Mesh) -> bool:
    """Whether a function is on this mesh itself."""
    theirs = u.function_space.mesh
    return theirs is msh or theirs.ufl_domain() == msh.ufl_domain()


def on_facets(u: fem.Function, msh: mesh.Mesh) -> bool:
    """Whether a function is on a mesh of facets of this one."""
    return u.function_space.mesh.topology.dim == msh.topology.dim - 1


def is_linked(u: fem.Function, msh: mesh.Mesh) -> bool:
    """Whether :func:`link` has been called for the mesh of a function."""
    return u.function_space.mesh.ufl_domain() in _links.get(msh.ufl_domain(), {})


def cells_of(u: fem.Function, msh: mesh.Mesh, cells: Array, local: Array | None = None) -> Array:
    """The cells of a function's own mesh at some of ours, or −1 where it has none.

    Args:
        u: The function.
        msh: Our mesh.
        cells: Cells of it.
        local: A facet of each, which a function on facets needs.
    """
    table = _links.get(msh.ufl_domain(), {}).get(u.function_space.mesh.ufl_domain())
    if table is None or (on_facets(u, msh) and local is None):
        return np.full(len(cells), -1)
    return table[cells, local] if on_facets(u, msh) else table[cells]


def link(u: fem.Function, msh: mesh.Mesh, entity_maps: Sequence[mesh.EntityMap] | None) -> None:
    """Make :func:`cells_of` ready for the mesh of a function. Collective."""
    other = u.function_space.mesh
    tdim = msh.topology.dim
    dim = other.topology.dim
    if dim not in (tdim, tdim - 1):
        raise NotImplementedError(
            f"The Function {u.name!r} is on a mesh of dimension {dim}, and the boundary's mesh has "
            f"{tdim}. Put it on a submesh of cells or of facets."
        )
    entities = _mapped_entities(u, msh, entity_maps)
    ours = msh.geometry.dofmaps[0]  # the nodes of each cell
    if dim < tdim:
        entities = entities[msh.topology.connectivity(tdim, dim).array.reshape(-1, tdim + 1)]
    covered = np.nonzero(entities >= 0)
    nodes = ours[covered[0]]
    if dim < tdim:
        nodes = np.take_along_axis(nodes, simplex.facet_vertices(tdim)[covered[1]], axis=1)
    vertices = msh.geometry.x[nodes]
    theirs = vertices_of(other, entities[covered])
    if dim < tdim:  # a facet's vertices may come in any order
        vertices = np.take_along_axis(vertices, nearest(theirs, vertices)[..., None], axis=1)
    size = np.ptp(vertices, axis=1).max(1)
    if anywhere(msh.comm, np.abs(theirs - vertices).max((1, 2)) > 1e-6 * size):
        raise ValueError(
            f"The mesh of the Function {u.name!r} does not lie where its entity map puts it in the "
            "boundary's mesh. Make the submesh after moving the mesh, and pass the map that "
            "mesh.create_submesh returns."
        )
    _links.setdefault(msh.ufl_domain(), WeakKeyDictionary())[other.ufl_domain()] = entities


def vertices_of(msh: mesh.Mesh, cells: Array) -> Array:
    """The vertices of some cells, ``(cells, tdim + 1, 3)``."""
    return msh.geometry.x[msh.geometry.dofmaps[0][cells, : msh.topology.dim + 1]]


def nearest(these: Array, those: Array) -> Array:
    """For two lists of each facet's vertices, ``(facets, n, gdim)``: where these are in those."""
    return np.linalg.norm(these[:, :, None] - those[:, None], axis=3).argmin(2)


def _mapped_entities(
    u: fem.Function, msh: mesh.Mesh, entity_maps: Sequence[mesh.EntityMap] | None
) -> Array:
    """The cell of the function's mesh for each of our entities of its dimension, or −1."""
    other = u.function_space.mesh
    dim = other.topology.dim
    ours = msh.topology.index_map(dim)
    theirs = other.topology.index_map(dim)
    entities = np.arange(ours.size_local + ours.num_ghosts, dtype=np.int32)
    if isinstance(entity_maps, mesh.EntityMap | dict) or not all(
        isinstance(entity_map, mesh.EntityMap) for entity_map in entity_maps or ()
    ):
        raise TypeError(
            "entity_maps must be a list of EntityMaps, each the second result of "
            "mesh.create_submesh. Write entity_maps=[entity_map]."
        )
    for entity_map in entity_maps or ():
        if entity_map.dim != dim:
            continue
        parent = entity_map.topology.index_map(dim)
        sub = entity_map.sub_topology.index_map(dim)
        if (parent is ours and sub is theirs) or (parent is theirs and sub is ours):
            return np.array(entity_map.sub_topology_to_topology(entities, parent is ours), np.int32)
    remedy = remedy_for_mixing(
        other.topology,
        msh.topology,
        "Pass the map of mesh.create_submesh as entity_maps=[entity_map] to the problem or to "
        "pefem_dolfinx.form, or interpolate the function on boundary.mesh. For a functional, use "
        "pefem_dolfinx.assemble_scalar with such a form.",
    )
    raise ValueError(
        f"The Function {u.name!r} belongs to another mesh than the boundary, and no entity map "
        f"joins the two. {remedy}"
    )

"""Find the cells or facets of a mesh in its submesh, or in its parent mesh.

The correspondence depends only on the two meshes. It is recorded when a form supplies their entity
map. After that, a function on one mesh can be evaluated at any points of the other.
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
    """Return whether a function is defined on ``msh`` itself, not on a submesh or a parent."""
    other = u.function_space.mesh
    return other is msh or other.ufl_domain() == msh.ufl_domain()


def on_facets(u: fem.Function, msh: mesh.Mesh) -> bool:
    """Return whether a function's mesh is one dimension below ``msh``, as a facet submesh is."""
    return u.function_space.mesh.topology.dim == msh.topology.dim - 1


def is_linked(u: fem.Function, msh: mesh.Mesh) -> bool:
    """Return whether :func:`link` has been called for ``msh`` and the mesh of a function."""
    return u.function_space.mesh.ufl_domain() in _links.get(msh.ufl_domain(), {})


def cells_of(u: fem.Function, msh: mesh.Mesh, cells: Array, local: Array | None = None) -> Array:
    """Map cells of ``msh`` to cells of a function's mesh, with −1 where there is none.

    Args:
        u: The function.
        msh: The mesh that ``cells`` belong to.
        cells: The cells to map.
        local: A local facet of each cell. It is needed for a function on a facet submesh.
    """
    table = _links.get(msh.ufl_domain(), {}).get(u.function_space.mesh.ufl_domain())
    if table is None or (on_facets(u, msh) and local is None):
        return np.full(len(cells), -1)
    return table[cells, local] if on_facets(u, msh) else table[cells]


def link(u: fem.Function, msh: mesh.Mesh, entity_maps: Sequence[mesh.EntityMap] | None) -> None:
    """Record how ``msh`` maps to the mesh of a function, for :func:`cells_of`. Collective."""
    other = u.function_space.mesh
    tdim = msh.topology.dim
    dim = other.topology.dim
    if dim not in (tdim, tdim - 1):
        raise NotImplementedError(
            f"The Function {u.name!r} is on a mesh of dimension {dim}, but boundary.mesh has "
            f"dimension {tdim}. Only submeshes of cells or of facets are supported, so define the "
            "Function on one of those."
        )
    entities = _mapped_entities(u, msh, entity_maps)
    cell_nodes = msh.geometry.dofmaps[0]
    if dim < tdim:
        entities = entities[msh.topology.connectivity(tdim, dim).array.reshape(-1, tdim + 1)]
    covered = np.nonzero(entities >= 0)
    nodes = cell_nodes[covered[0]]
    if dim < tdim:
        nodes = np.take_along_axis(nodes, simplex.facet_vertices(tdim)[covered[1]], axis=1)
    vertices = msh.geometry.x[nodes]
    other_vertices = vertices_of(other, entities[covered])
    if dim < tdim:  # a facet's vertices may come in any order
        vertices = np.take_along_axis(
            vertices, nearest(other_vertices, vertices)[..., None], axis=1
        )
    size = np.ptp(vertices, axis=1).max(1)
    if anywhere(msh.comm, np.abs(other_vertices - vertices).max((1, 2)) > 1e-6 * size):
        raise ValueError(
            f"The mesh of the Function {u.name!r} does not lie where its entity map places it in "
            "boundary.mesh. If you move the mesh, create the submesh afterwards. Pass the entity "
            "map that mesh.create_submesh returns."
        )
    _links.setdefault(msh.ufl_domain(), WeakKeyDictionary())[other.ufl_domain()] = entities


def vertices_of(msh: mesh.Mesh, cells: Array) -> Array:
    """Return the vertex coordinates of some cells, ``(cells, tdim + 1, 3)``."""
    return msh.geometry.x[msh.geometry.dofmaps[0][cells, : msh.topology.dim + 1]]


def nearest(these: Array, those: Array) -> Array:
    """Return, for each vertex in ``these``, the index of the nearest vertex in ``those``.

    Both arrays list the vertices of the same facets, ``(facets, n, gdim)``.
    """
    return np.linalg.norm(these[:, :, None] - those[:, None], axis=3).argmin(2)


def _mapped_entities(
    u: fem.Function, msh: mesh.Mesh, entity_maps: Sequence[mesh.EntityMap] | None
) -> Array:
    """Map the entities of ``msh`` to the cells of a function's mesh, with −1 where there is none.

    The entities are those that have the dimension of the function's mesh.
    """
    other = u.function_space.mesh
    dim = other.topology.dim
    own_map = msh.topology.index_map(dim)
    other_map = other.topology.index_map(dim)
    entities = np.arange(own_map.size_local + own_map.num_ghosts, dtype=np.int32)
    if isinstance(entity_maps, mesh.EntityMap | dict) or not all(
        isinstance(entity_map, mesh.EntityMap) for entity_map in entity_maps or ()
    ):
        raise TypeError(
            "entity_maps must be a list of EntityMap objects, such as the second value that "
            "mesh.create_submesh returns. Write entity_maps=[entity_map]."
        )
    for entity_map in entity_maps or ():
        if entity_map.dim != dim:
            continue
        parent = entity_map.topology.index_map(dim)
        sub = entity_map.sub_topology.index_map(dim)
        if (parent is own_map and sub is other_map) or (parent is other_map and sub is own_map):
            return np.array(
                entity_map.sub_topology_to_topology(entities, parent is own_map), np.int32
            )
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

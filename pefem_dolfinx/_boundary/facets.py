"""The exterior facets that a rank owns, as arrays, and the checks of a mesh and a facet set."""

from functools import cached_property

import numpy as np
import numpy.typing as npt
from dolfinx import fem, mesh

from .._support import simplex
from .._support.arrays import Array, dot, edge_vectors, longest_edge, norm, perpendicular
from .._support.parallel import accumulate, anywhere, collective
from .._support.tags import shared_values
from .interfaces.sides import Sides
from .interfaces.split_meshes import is_cut, remedy_for_mixing


def check_mesh(msh: mesh.Mesh) -> None:
    """Refuse a mesh that is not made of straight triangles or tetrahedra."""
    if not isinstance(msh, mesh.Mesh):
        raise TypeError(
            f"Expected a dolfinx Mesh, not a {type(msh).__name__}. From MeshData, pass `.mesh`."
        )
    cell = msh.topology.cell_name()
    degree = msh.geometry.cmaps[0].degree
    if cell not in ("triangle", "tetrahedron"):
        raise ValueError(
            f"The mesh has {cell} cells, but PE-FEM needs triangles or tetrahedra. "
            "Ask create_rectangle, create_box and the like for CellType.triangle or "
            "CellType.tetrahedron, or read the mesh with a reader of pefem_dolfinx.io, which cuts "
            "such cells into simplices."
        )
    if degree != 1:
        raise ValueError(
            f"The mesh is curved (geometry of degree {degree}), but PE-FEM needs straight cells. "
            "Mesh at first order, or read the curved file with pefem_dolfinx.io.read_from_msh, "
            "which keeps its surface as the true boundary."
        )
    if msh.geometry.dim != msh.topology.dim:
        raise ValueError(
            f"The mesh has {msh.topology.dim}D cells in {msh.geometry.dim}D space. Surface meshes "
            "are not supported; for a plane domain, create the mesh with gdim=2."
        )
    if msh.geometry.x.dtype != np.float64:
        raise ValueError(f"The mesh has {msh.geometry.x.dtype} coordinates. Create it in float64.")


def exterior_facets(msh: mesh.Mesh) -> Array:
    """The exterior facets that this rank owns, sorted. Collective."""
    tdim = msh.topology.dim
    msh.topology.create_connectivity(tdim - 1, tdim)
    msh.topology.create_connectivity(tdim, tdim - 1)
    return mesh.exterior_facet_indices(msh.topology)


def facet_mask(msh: mesh.Mesh, facets: npt.ArrayLike) -> Array:
    """Check a user's facet indices, and mark them among :func:`exterior_facets`. Collective."""
    if isinstance(facets, list | tuple) and any(hasattr(item, "mesh") for item in facets):
        raise TypeError("Got a list of selections as facets. Join them with `|`, as `top | foot`.")
    if getattr(facets, "mesh", msh) is not msh:  # a FaceSet knows its mesh
        raise ValueError(
            "These faces belong to another mesh. After refine or split_regions, select them again "
            "from the result."
        )
    exterior = exterior_facets(msh)
    index_map = msh.topology.index_map(msh.topology.dim - 1)
    remedy = (
        "Pass boundary facets, as from data.faces(tag), facet_tags.find(tag) or "
        "mesh.locate_entities_boundary, not the dofs that dolfinx.fem.dirichletbc takes."
    )
    if is_cut(msh.topology):
        remedy = (
            "split_regions numbers the facets anew. Take them from the facet_tags or the "
            "boundary.outer_facets of its result, and do not pass dofs."
        )
    with collective(msh.comm):
        given = np.asarray(facets)
        if given.ndim != 1 or (given.size and given.dtype.kind not in "iu"):
            raise ValueError(
                f"facets must be a flat array of integers, not {given.dtype} of shape "
                f"{given.shape}. {remedy}"
            )
        given = given.astype(np.int64)
        beyond = given[(given < 0) | (given >= index_map.size_local + index_map.num_ghosts)]
        if beyond.size:
            raise ValueError(f"{beyond[0]} is not a facet of this mesh. {remedy}")
    if not anywhere(msh.comm, given.size):
        raise ValueError(
            "The set of facets is empty on every rank. Check the tag, or the marker function that "
            "should have found them."
        )
    marked = accumulate(index_map, given, 1.0)[: index_map.size_local] > 0
    mask = marked[exterior]
    marked[exterior] = False  # what is left is interior
    with collective(msh.comm):
        if marked.any():
            raise ValueError(f"Facet {marked.argmax()} is an interior facet. {remedy}")
    return mask


def tag_values(tags: mesh.MeshTags, entities: Array, missing: int = -1) -> Array:
    """The tag of each entity."""
    values = np.full(len(entities), missing, dtype=np.int64)
    if len(tags.indices):
        order = np.argsort(tags.indices, kind="stable")  # DOLFINx asks for order, but checks none
        position = np.searchsorted(tags.indices[order], entities)
        at = order[np.minimum(position, len(order) - 1)]
        found = tags.indices[at] == entities
        values[found] = tags.values[at[found]]
    return values


def shared_tag_values(
    msh: mesh.Mesh, tags: mesh.MeshTags | None, entities: Array, missing: int = -1
) -> Array:
    """The same, whichever rank has the tag. Collective."""
    if tags is None:
        return np.full(len(entities), missing, dtype=np.int64)
    tagged, values = shared_values(msh, tags.dim, tags.indices, tags.values)
    return np.where(tagged[entities], values[entities].astype(np.int64), missing)


def check_tags(name: str, tags: object, msh: mesh.Mesh, dim: int) -> None:
    """Refuse tags of another mesh or of the wrong kind of entity."""
    if not isinstance(tags, mesh.MeshTags):
        raise TypeError(f"{name} must be MeshTags, not a {type(tags).__name__}.")
    if tags.dim != dim:
        raise ValueError(f"{name} must tag entities of dimension {dim}, not {tags.dim}.")
    if tags.topology.index_map(dim) is not msh.topology.index_map(dim):
        remedy = remedy_for_mixing(tags.topology, msh.topology, "Pass the tags made for this one.")
        raise ValueError(f"{name} belong to another mesh. {remedy}")


def side_keys(cells: Array, local: Array) -> Array:
    """One number for each ``(cell, local facet)`` pair."""
    return cells.astype(np.int64) * 4 + local


class Facets:
    """The geometry of the owned exterior facets. Each array has one row or column a facet.

    Args:
        msh: The mesh.
        sides: Sides of interior facets, which then follow the exterior ones.

    Attributes:
        indices: The mesh's facet numbers. Those of the exterior facets are sorted.
        side: +1 and −1 on the sides ``"+"`` and ``"-"`` of an interface, and 0 on outer facets.
        regions: Those of :class:`Sides`, ``(2, n)``, and zero on exterior facets.
        cells: The cell of each facet.
        local: The facet's number within that cell.
        nodes: The geometry nodes of its vertices, ``(n, tdim)``.
        vertices: Their coordinates, ``(gdim, n, tdim)``.
        apex: The geometry node of its cell's opposite vertex.
        edges: The vectors from the first vertex to the others, ``(fdim, gdim, n)``.
        n_h: The outward unit normal, ``(gdim, n)``.
        sign: +1 where ``perpendicular(edges)`` points outward, otherwise -1.
        jacobian: The facet's measure over the reference facet's.
        height: The distance from the facet to the opposite vertex of its cell.
    """

    def __init__(self, msh: mesh.Mesh, sides: Sides | None = None) -> None:
        self.mesh = msh
        self.tdim = msh.topology.dim
        self.indices = exterior_facets(msh)
        pairs = fem.compute_integration_domains(
            fem.IntegralType.exterior_facet, msh.topology, self.indices
        )
        self.cells, self.local = np.array(pairs, dtype=np.int32).reshape(-1, 2).T
        self.side = np.zeros(len(self.indices), dtype=np.int64)
        self.regions = np.zeros((2, len(self.indices)), dtype=np.int64)
        if sides is not None:
            self.regions = np.hstack([self.regions, sides.regions])
            self.indices = np.concatenate([self.indices, sides.indices])
            self.cells = np.concatenate([self.cells, sides.cells])
            self.local = np.concatenate([self.local, sides.local])
            self.side = np.concatenate([self.side, sides.sign])
        cell_nodes = msh.geometry.dofmaps[0][self.cells]  # (n, tdim + 1)
        x = msh.geometry.x[:, : self.tdim].T  # (gdim, nodes)
        within_cell = simplex.facet_vertices(self.tdim)[self.local]
        self.nodes = np.take_along_axis(cell_nodes, within_cell, axis=1)
        self.apex = cell_nodes[np.arange(len(self)), self.local]  # facet i is opposite vertex i
        self.vertices = x[:, self.nodes]
        self.edges = edge_vectors(self.vertices)

        normal = perpendicular(self.edges)
        outward = self.vertices[..., 0] - x[:, self.apex]
        self.jacobian = norm(normal)
        self.sign = np.sign(dot(normal, outward))
        self.n_h = self.sign * normal / self.jacobian
        self.height = dot(self.n_h, outward)

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def keys(self) -> Array:
        """A number for each facet that tells the two sides of one apart."""
        return side_keys(self.cells, self.local)

    @cached_property
    def diameter(self) -> Array:
        """The longest edge of each facet."""
        return longest_edge(self.vertices)

    @cached_property
    def global_nodes(self) -> Array:
        """:attr:`nodes` in the numbering that all ranks share."""
        index_map = self.mesh.geometry.index_map()
        return index_map.local_to_global(self.nodes.ravel()).reshape(self.nodes.shape)

    def xi(self, index: Array, s: Array) -> Array:
        """The points ξ, ``(gdim, facets, points)``, for reference points ``s`` on some facets."""
        return self.vertices[:, index] @ simplex.barycentric(s).T


def on_both_sides(facets: Facets, labels: Array) -> Array:
    """Give each side "-" of a mesh that is not cut the label of its side "+". Collective."""
    index_map = facets.mesh.topology.index_map(facets.tdim - 1)
    plus = facets.side > 0
    of_plus = accumulate(index_map, facets.indices[plus], labels[plus]).astype(np.int64)
    return np.where(facets.side < 0, of_plus[facets.indices], labels)

"""The geometry of a rank's exterior facets, and checks of a user's mesh, facets and tags."""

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
    """Raise an error unless the mesh is made of straight triangles or tetrahedra."""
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
            "CellType.tetrahedron, or call pefem_dolfinx.straighten or a reader of "
            "pefem_dolfinx.io, which cut such cells into simplices."
        )
    if degree != 1:
        raise ValueError(
            f"The mesh is curved (geometry of degree {degree}), but PE-FEM needs straight cells. "
            "Call pefem_dolfinx.straighten(msh, cell_tags, facet_tags), or read the curved file "
            "with pefem_dolfinx.io.read_mesh. Both keep its surface as the true boundary."
        )
    if msh.geometry.dim != msh.topology.dim:
        raise ValueError(
            f"The mesh has {msh.topology.dim}D cells in {msh.geometry.dim}D space. Surface meshes "
            "are not supported; for a plane domain, create the mesh with gdim=2."
        )
    if msh.geometry.x.dtype != np.float64:
        raise ValueError(
            f"The mesh has {msh.geometry.x.dtype} coordinates. Create it in float64, or convert it "
            "with pefem_dolfinx.straighten."
        )


def exterior_facets(msh: mesh.Mesh) -> Array:
    """Return the sorted indices of the exterior facets that this rank owns. Collective."""
    tdim = msh.topology.dim
    msh.topology.create_connectivity(tdim - 1, tdim)
    msh.topology.create_connectivity(tdim, tdim - 1)
    return mesh.exterior_facet_indices(msh.topology)


def facet_mask(msh: mesh.Mesh, facets: npt.ArrayLike) -> Array:
    """Check a user's facet indices, and return a mask over :func:`exterior_facets`. Collective."""
    if isinstance(facets, list | tuple) and any(hasattr(item, "mesh") for item in facets):
        raise TypeError("Got a list of selections as facets. Join them with `|`, as `top | foot`.")
    if getattr(facets, "mesh", msh) is not msh:  # a FaceSet knows its mesh
        raise ValueError(
            "These faces belong to another mesh. After refine, split_regions or symmetrize, "
            "select them again from the result."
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
        if given.ndim == 0 and given.dtype.kind in "iuU":
            remedy = f"For the faces with that tag or name, pass data.faces({given.item()!r})."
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
    """Return the tag of each entity, or ``missing`` if it has no tag on this rank."""
    values = np.full(len(entities), missing, dtype=np.int64)
    if len(tags.indices):
        # DOLFINx requires sorted indices, but does not check that they are.
        order = np.argsort(tags.indices, kind="stable")
        position = np.searchsorted(tags.indices[order], entities)
        at = order[np.minimum(position, len(order) - 1)]
        found = tags.indices[at] == entities
        values[found] = tags.values[at[found]]
    return values


def shared_tag_values(
    msh: mesh.Mesh, tags: mesh.MeshTags | None, entities: Array, missing: int = -1
) -> Array:
    """Return the tag that any rank has for each entity, or else ``missing``. Collective."""
    if tags is None:
        return np.full(len(entities), missing, dtype=np.int64)
    tagged, values = shared_values(msh, tags.dim, tags.indices, tags.values)
    return np.where(tagged[entities], values[entities].astype(np.int64), missing)


def check_tags(name: str, tags: object, msh: mesh.Mesh, dim: int) -> None:
    """Raise an error unless ``tags`` are mesh tags of this mesh with dimension ``dim``."""
    if not isinstance(tags, mesh.MeshTags):
        raise TypeError(f"{name} must be MeshTags, not a {type(tags).__name__}.")
    if tags.dim != dim:
        raise ValueError(f"{name} must tag entities of dimension {dim}, not {tags.dim}.")
    if tags.topology.index_map(dim) is not msh.topology.index_map(dim):
        remedy = remedy_for_mixing(tags.topology, msh.topology, "Pass this mesh's own tags.")
        raise ValueError(f"{name} belong to another mesh. {remedy}")


def side_keys(cells: Array, local: Array) -> Array:
    """Encode each ``(cell, local facet)`` pair as one integer."""
    return cells.astype(np.int64) * 4 + local


class Facets:
    """The geometry of the owned exterior facets. Each array has one row or column for each facet.

    Args:
        msh: The mesh.
        sides: Sides of interior facets, which are appended after the exterior facets. A *side* is
            an interior facet as seen from one of its two cells.

    Attributes:
        indices: The facets' indices in the mesh. The exterior facets are sorted by index.
        side: +1 and −1 on the sides ``"+"`` and ``"-"`` of an interface, and 0 on outer facets.
        regions: The regions of each side as in :class:`Sides`, ``(2, n)``. They are zero on
            exterior facets.
        cells: The cell of each facet.
        local: The facet's local index in that cell.
        nodes: The geometry nodes of the facet's vertices, ``(n, tdim)``.
        vertices: The coordinates of those vertices, ``(gdim, n, tdim)``.
        apex: The geometry node of the cell's vertex opposite the facet.
        edges: The vectors from the first vertex to the others, ``(fdim, gdim, n)``.
        n_h: The outward unit normal, ``(gdim, n)``.
        sign: +1 where ``perpendicular(edges)`` points outward, otherwise -1.
        jacobian: The measure of the facet divided by that of the reference facet.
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
        """An integer for each facet, which differs between the two sides of an interior facet."""
        return side_keys(self.cells, self.local)

    @cached_property
    def diameter(self) -> Array:
        """The length of the longest edge of each facet."""
        return longest_edge(self.vertices)

    @cached_property
    def global_nodes(self) -> Array:
        """The global indices of :attr:`nodes`."""
        index_map = self.mesh.geometry.index_map()
        return index_map.local_to_global(self.nodes.ravel()).reshape(self.nodes.shape)

    def xi(self, index: Array, s: Array) -> Array:
        """Map reference points ``s`` to points ξ on some facets, ``(gdim, facets, points)``."""
        return self.vertices[:, index] @ simplex.barycentric(s).T


def on_both_sides(facets: Facets, labels: Array) -> Array:
    """Copy the label of each side "+" to its side "-", on an uncut mesh. Collective."""
    index_map = facets.mesh.topology.index_map(facets.tdim - 1)
    plus = facets.side > 0
    of_plus = accumulate(index_map, facets.indices[plus], labels[plus]).astype(np.int64)
    return np.where(facets.side < 0, of_plus[facets.indices], labels)

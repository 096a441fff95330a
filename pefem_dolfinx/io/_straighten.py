"""Make a straight mesh with a true boundary from a curved DOLFINx mesh."""

from typing import NamedTuple

import basix
import numpy as np
from dolfinx import mesh

from .._boundary.facets import check_tags, shared_tag_values
from .._boundary.mesh_data import MeshData
from .._support.arrays import Array
from .._support.parallel import collective
from ..geometry._rounding import rounding_of
from ._cells.file_mesh import FileMesh
from ._cells.gmsh_elements import (
    FACET_WITH,
    HEXAHEDRON,
    QUADRILATERAL,
    TETRAHEDRON,
    TRIANGLE,
    Topology,
    surface_nodes,
)
from ._cells.tagging import extract_file
from ._cells.validity import check_simplices
from ._distribute import Distributed
from ._formats.cell_data import numbered_groups
from ._readers import _log_cut

_SHAPES = {
    "triangle": TRIANGLE,
    "quadrilateral": QUADRILATERAL,
    "tetrahedron": TETRAHEDRON,
    "hexahedron": HEXAHEDRON,
}
# For each number of corners, the position of each of gmsh's among those of Basix.
_CORNERS = {2: [0, 1], 3: [0, 1, 2], 4: [0, 1, 3, 2], 8: [0, 1, 3, 2, 4, 5, 7, 6]}


class _Rows(NamedTuple):
    """A rank's share of the mesh. Nodes have the numbers that they had in the mesh's input."""

    nodes: Array
    x: Array  # (nodes, 3)
    cell_nodes: Array  # (cells, nodes of a cell)
    cell_tags: Array
    facet_corners: Array  # (tagged facets, corners)
    facet_tags: Array


def straighten(
    msh: mesh.Mesh, cell_tags: mesh.MeshTags | None = None, facet_tags: mesh.MeshTags | None = None
) -> MeshData:
    """Straighten a curved mesh, whose surface becomes the true boundary. Collective.

    Quadrilaterals and hexahedra are cut into simplices. If all edges are straight, the boundary is
    recovered as in :meth:`TrueBoundary.from_mesh`. Rank 0 gathers the mesh, and the result is
    partitioned and numbered anew.

    Args:
        msh: A mesh of triangles, quadrilaterals, tetrahedra or hexahedra, with a geometry of any
            degree. A 2D mesh must lie in the xy-plane. It is not modified.
        cell_tags: Tags of its cells. Cells that they leave out get the tag 0, if it is free.
        facet_tags: Tags of its facets.

    Returns:
        A :class:`MeshData` with the new mesh, the tags on it, and its true boundary.

    Raises:
        TypeError: If ``msh`` is not a mesh, or the tags are not ``MeshTags``.
        ValueError: If the mesh has other cells or is a surface in space, the tags belong to another
            mesh, or straight cells would overlap.

    Example:
        Straighten a second-order mesh of the unit disk. Its area is close to π.

        >>> import gmsh
        >>> from dolfinx.io.gmsh import model_to_mesh
        >>> gmsh.initialize()
        >>> disk = gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
        >>> gmsh.model.occ.synchronize()
        >>> group = gmsh.model.addPhysicalGroup(2, [disk])
        >>> gmsh.model.mesh.generate(2)
        >>> gmsh.model.mesh.setOrder(2)
        >>> curved = model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0, gdim=2)
        >>> gmsh.finalize()
        >>> data = pefem.straighten(curved.mesh, curved.cell_tags)
        >>> print(f"{pefem.integrate(1 * ufl.dx(data.mesh), data.boundary).real:.4f}")
        3.1416
    """
    if not isinstance(msh, mesh.Mesh):
        raise TypeError(
            f"Expected a dolfinx Mesh, not a {type(msh).__name__}. From MeshData, pass `.mesh`."
        )
    if msh.topology.cell_name() not in _SHAPES:
        raise ValueError(
            f"The mesh has {msh.topology.cell_name()} cells, but straighten needs one of "
            f"{', '.join(_SHAPES)}. For prisms and pyramids, read the file with io.read_mesh."
        )
    with collective(msh.comm):
        for codim, (name, tags) in enumerate(
            [("cell_tags", cell_tags), ("facet_tags", facet_tags)]
        ):
            if tags is not None:
                check_tags(name, tags, msh, msh.topology.dim - codim)
    by_rank = msh.comm.gather(_own_rows(msh, cell_tags, facet_tags))
    data = None
    with collective(msh.comm):
        if by_rank is not None:
            rows = _Rows(*map(np.concatenate, zip(*by_rank, strict=True)))
            data = extract_file(_joined(msh, rows)).without_straight_midpoints()
            check_simplices(data)
            _log_cut(data)
    return Distributed(msh.comm, 0, data, None).on_its_own_surface("The mesh")


def _own_rows(
    msh: mesh.Mesh, cell_tags: mesh.MeshTags | None, facet_tags: mesh.MeshTags | None
) -> _Rows:
    """Describe this rank's cells and tagged facets. Collective."""
    tdim = msh.topology.dim
    owned = msh.topology.index_map(tdim).size_local
    numbers = np.asarray(msh.geometry.input_global_indices)
    count = len(_SHAPES[msh.topology.cell_name()].facets[0])
    corners = np.zeros((0, count), dtype=np.int64)
    values = np.zeros(0, dtype=np.int64)
    if facet_tags is not None:
        msh.topology.create_connectivity(tdim - 1, tdim)
        nodes = mesh.entities_to_geometry(msh, tdim - 1, facet_tags.indices)
        corners = numbers[nodes[:, _CORNERS[count]]]
        values = facet_tags.values
    return _Rows(
        numbers,
        msh.geometry.x.astype(np.float64),
        numbers[msh.geometry.dofmaps[0][:owned]],
        shared_tag_values(msh, cell_tags, np.arange(owned)),
        corners,
        values,
    )


def _joined(msh: mesh.Mesh, rows: _Rows) -> FileMesh:
    """Join the shares of all ranks, in an order that does not depend on the partition."""
    shape = _SHAPES[msh.topology.cell_name()]
    numbers, first = np.unique(rows.nodes, return_index=True)
    order = np.lexsort(np.sort(rows.cell_nodes, axis=1).T)
    nodes = np.searchsorted(numbers, rows.cell_nodes[order])
    x = rows.x[first]
    count = len(shape.corners)
    degree = msh.geometry.cmaps[0].degree
    # Each cell gets nodes of its own at gmsh's points, whatever points its element has.
    others = _tabulated(msh, shape, degree)[count:] @ x[nodes]  # (cells, points, 3)
    new = len(x) + np.arange(others.size // 3).reshape(others.shape[:2])
    corners = nodes[:, :count] if shape.is_simplex else nodes[:, _CORNERS[count]]
    joined = FileMesh(np.vstack([x, others.reshape(-1, 3)]), rounding=rounding_of(x))
    joined.add(msh.topology.cell_name(), shape, degree, np.hstack([corners, new]))
    facets = np.searchsorted(numbers, rows.facet_corners)
    joined.add("facet", FACET_WITH[facets.shape[1]], 1, facets)
    tags = np.concatenate([rows.cell_tags[order], rows.facet_tags])
    joined.groups = numbered_groups(joined, tags, {})
    return joined


def _tabulated(msh: mesh.Mesh, shape: Topology, degree: int) -> Array:
    """Tabulate the basis of the mesh's geometry at gmsh's nodes, ``(points, functions)``."""
    element = msh.ufl_domain().ufl_coordinate_element().basix_element
    in_double = basix.create_element(
        element.family,
        element.cell_type,
        element.degree,
        element.lagrange_variant,
        element.dpc_variant,
    )
    return in_double.tabulate(0, surface_nodes(shape, degree) / degree)[0, :, :, 0]

"""All that a boundary record is made from, as arrays and tables.

A cut or inscribed mesh has the cells of the mesh that it comes from. So the contents describe that
first mesh, and say how to derive the others.
"""

from dataclasses import dataclass, fields, replace

import numpy as np
from dolfinx.io.gmsh import PhysicalGroup
from dolfinx.mesh import Mesh, MeshTags

from .._boundary.interfaces.interior import Interior, Labelled, Tabulated
from .._boundary.mapping.faces import Faces
from .._boundary.mapping.maps import PolynomialMap, ProjectedMap
from .._boundary.record import TAGS, BoundaryRecord
from .._support.arrays import Array
from .._support.cells import owned_nodes
from .._support.parallel import accumulate
from .tables import EntityTable, table_of_facets, table_of_tags
from .tabulating import tabulated


@dataclass(frozen=True)
class Contents:
    """One rank's share of a part. Any distribution of the cells and vertices will do.

    Attributes:
        cells: The numbers of the vertices of each cell, ``(cells, tdim + 1)``.
        numbers: The numbers of some vertices. Each vertex is listed on one rank.
        x: The coordinates of those vertices, ``(vertices, gdim)``.
        tables: The data on the entities. ``docs/reference/files.md`` lists their names.
        faces: The shapes of the faces, or ``None`` if η is a polynomial on each facet.
        degree: The degree of those polynomials, or zero.
        interior: The source of η for interior facets, without what ``tables`` has of it.
        physical_groups: As in ``MeshData``.
        errors: The estimated errors of the recovered shapes.
        cuts: The pairs of regions between which the user has asked for a cut.
        motions: The motions between the periodic faces.
        is_split: Whether the part comes from ``split_regions``.
        is_symmetric: Whether it comes from ``symmetrize``.
    """

    cells: Array
    numbers: Array
    x: Array
    tables: dict[str, EntityTable]
    faces: Faces | None
    degree: int
    interior: Interior
    physical_groups: dict[str, PhysicalGroup]
    errors: dict[int, float]
    cuts: frozenset[tuple[int, int]]
    motions: tuple[Array, ...]
    is_split: bool
    is_symmetric: bool

    def emptied(self) -> "Contents":
        """Return the share of a rank that has no cell and no vertex."""
        tables = {
            name: EntityTable(t.dim, t.cells[:0], t.local[:0], t.values[:0], t.name)
            for name, t in self.tables.items()
        }
        return replace(
            self, cells=self.cells[:0], numbers=self.numbers[:0], x=self.x[:0], tables=tables
        )


def contents_of(record: BoundaryRecord, *, as_polynomials: bool = False) -> Contents:
    """Describe a boundary with its mesh and its tags. Collective.

    With ``as_polynomials``, the shapes are replaced by their interpolants on the facets.
    """
    whole, parent = record.origin
    msh = whole.mesh
    eta = whole.eta
    interior = whole.markings.interior
    if as_polynomials or isinstance(eta, PolynomialMap):
        eta, interior = tabulated(whole)
    keys = eta.facets.keys
    tables = {"labels": table_of_facets(msh, keys, eta.labels)}
    if isinstance(eta, PolynomialMap):
        tables["coefficients"] = table_of_facets(msh, keys, eta.coefficients.swapaxes(0, 1))
    interior, of_interior = _without_tables(msh, interior)
    tables |= of_interior | _tag_tables(whole, "")
    if whole is not record:
        derived = _tag_tables(record, "derived_") | _inscription_tables(record)
        tables |= {name: table.renumbered(parent) for name, table in derived.items()}

    geometry = msh.geometry
    numbers = np.asarray(geometry.input_global_indices, dtype=np.int64)
    owned = geometry.index_map().size_local
    return Contents(
        cells=numbers[owned_nodes(msh)],
        numbers=numbers[:owned],
        x=geometry.x[:owned, : geometry.dim],
        tables=tables,
        faces=eta.faces if isinstance(eta, ProjectedMap) else None,
        degree=eta.degree if isinstance(eta, PolynomialMap) else 0,
        interior=interior,
        physical_groups=record.markings.physical_groups,
        errors=whole.markings.errors,
        cuts=whole.markings.cuts,
        motions=whole.markings.motions,
        is_split=record.split is not None,
        is_symmetric=record.is_symmetric,
    )


def _tag_tables(record: BoundaryRecord, prefix: str) -> dict[str, EntityTable]:
    """Tabulate the tags that a boundary has. Collective."""
    given = {name: getattr(record.markings, name) for name in TAGS}
    return {
        prefix + name: table_of_tags(record.mesh, tags)
        for name, tags in given.items()
        if tags is not None
    }


def _without_tables(msh: Mesh, interior: Interior) -> tuple[Interior, dict[str, EntityTable]]:
    """Separate a source of η from its data on the facets of a mesh. Collective."""
    tables = {}
    for field in fields(interior):
        if isinstance(tags := getattr(interior, field.name), MeshTags):
            tables[f"interior_{field.name}"] = table_of_tags(msh, tags)
            interior = replace(interior, **{field.name: None})
    match interior:
        case Labelled(backs=np.ndarray() as backs):
            tables["side_backs"] = table_of_facets(msh, backs, np.ones(len(backs), dtype=np.int8))
            interior = replace(interior, backs=None)
        case Tabulated(keys=keys, coefficients=np.ndarray() as coefficients):
            tables["side_coefficients"] = table_of_facets(msh, keys, coefficients.swapaxes(0, 1))
            interior = Tabulated()
    return interior, tables


def _inscription_tables(record: BoundaryRecord) -> dict[str, EntityTable]:
    """Tabulate the vertices that inscribing has moved, and those it has parted. Collective."""
    if record.inscription is None:
        return {}
    msh = record.mesh
    original = record.inscription.original.mesh
    nodes = owned_nodes(msh)
    before = owned_nodes(original)[record.inscription.parent]
    x = msh.geometry.x[:, : msh.geometry.dim]
    cells, local = np.nonzero((msh.geometry.x[nodes] != original.geometry.x[before]).any(2))
    moved = EntityTable(0, cells, local, x[nodes[cells, local]])

    # A vertex was parted if its cells do not all have the same node there.
    numbers = msh.geometry.index_map().local_to_global(nodes.ravel()).reshape(nodes.shape)
    index_map = original.geometry.index_map()
    sums = accumulate(index_map, before, numbers)[before]
    cells, local = np.nonzero(sums != numbers * accumulate(index_map, before, 1.0)[before])
    return {
        "moved": moved,
        "parted": EntityTable(0, cells, local, np.ones(len(cells), dtype=np.int8)),
    }

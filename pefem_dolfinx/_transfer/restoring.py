"""Build a boundary record from its contents, on a new partition."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh

from .._boundary.diagnosis.diagnosis import diagnose, sample
from .._boundary.facets import Facets
from .._boundary.interfaces.interior import Interior, Tabulated
from .._boundary.mapping.maps import BoundaryMap, PolynomialMap, ProjectedMap
from .._boundary.record import TAGS, BoundaryRecord, Markings
from .._inscription.copying import inscribed_record, on_copy, parted_at, same_numbering
from .._regions.split import split
from .._support import simplex
from .._support.arrays import Array
from .._support.cells import owned_nodes
from .._support.fetch import Fetch, assign, named, names_of
from .._support.parallel import accumulate, anywhere
from .._support.reporting import unwarned
from .._support.tags import owned_cells
from .contents import Contents
from .tables import EntityTable


def restored(
    contents: Contents, comm: MPI.Comm, partitioner: Callable[..., object] | None
) -> BoundaryRecord:
    """Distribute a part, and return its boundary. Collective.

    The part has passed its checks and had its warnings, so they are not repeated.
    """
    msh = _distributed(contents, comm, partitioner)
    tables = _following_the_cells(contents, msh)
    eta = _map(contents, Facets(msh), tables)
    markings = Markings(
        physical_groups=contents.physical_groups,
        errors=contents.errors,
        cuts=contents.cuts,
        motions=contents.motions,
        interior=_with_tables(contents.interior, msh, tables),
        **{name: tables[name].tags(msh) for name in TAGS if name in tables},
    )
    record = BoundaryRecord(eta, diagnose(eta, sample(eta)), markings)
    if contents.is_split:
        with unwarned():
            record = _with_derived_tags(split(record, markings.cell_tags), tables)
    if contents.is_symmetric:
        record = _with_derived_tags(_inscribed(record, tables), tables)
    return record


def _distributed(
    contents: Contents, comm: MPI.Comm, partitioner: Callable[..., object] | None
) -> mesh.Mesh:
    """Create the mesh. DOLFINx wants each rank to pass a consecutive range of the vertices."""
    gdim = contents.x.shape[1]
    count = comm.allreduce(int(contents.numbers.max(initial=-1)) + 1, MPI.MAX)
    share = (count * (comm.rank + 1)) // comm.size - (count * comm.rank) // comm.size
    rows, values = Fetch(comm, names_of(comm, share, contents.numbers)).send(contents.x)
    x = np.zeros((share, gdim))
    x[rows] = values
    domain = ufl.Mesh(basix.ufl.element("Lagrange", simplex.CELL[gdim], 1, shape=(gdim,)))
    return mesh.create_mesh(comm, contents.cells, domain, x, partitioner)


def _following_the_cells(contents: Contents, msh: mesh.Mesh) -> dict[str, EntityTable]:
    """Send the rows of each table to the ranks that now own their cells. Collective."""
    comm = msh.comm
    cells = owned_cells(msh)
    sources = names_of(comm, len(contents.cells), msh.topology.original_cell_index[cells])
    old, new = Fetch(comm, sources).send(named(comm.rank, cells))
    destinations = new[np.argsort(old)]
    tables = {}
    for name, table in sorted(contents.tables.items()):
        route = Fetch(comm, destinations[table.cells])
        arrived, local = route.send(table.local)
        tables[name] = EntityTable(
            table.dim, arrived, local, route.send(table.values)[1], table.name
        )
    return tables


def _map(contents: Contents, facets: Facets, tables: dict[str, EntityTable]) -> BoundaryMap:
    labels = tables["labels"].at(facets.keys)
    if contents.faces is not None:
        return ProjectedMap(facets, contents.faces, labels)
    coefficients = tables["coefficients"].at(facets.keys).swapaxes(0, 1)
    return PolynomialMap(facets, labels, contents.degree, coefficients)


def _with_tables(interior: Interior, msh: mesh.Mesh, tables: dict[str, EntityTable]) -> Interior:
    """Give a source of η its data on the facets of the new mesh. Collective."""
    if (sides := tables.get("side_coefficients")) is not None:
        return Tabulated(sides.keys, sides.values.swapaxes(0, 1))
    changes: dict[str, mesh.MeshTags | Array] = {
        name.removeprefix("interior_"): table.tags(msh)
        for name, table in tables.items()
        if name.startswith("interior_")
    }
    if "side_backs" in tables:
        changes["backs"] = tables["side_backs"].keys
    return replace(interior, **changes)


def _with_derived_tags(record: BoundaryRecord, tables: dict[str, EntityTable]) -> BoundaryRecord:
    """Give a cut or inscribed mesh its own tags, which need not be those of its origin."""
    number = np.argsort(record.origin[1])
    tags: dict[str, Any] = dict.fromkeys(TAGS)
    for name in TAGS:
        if (table := tables.get(f"derived_{name}")) is not None:
            tags[name] = table.renumbered(number).tags(record.mesh)
    return replace(record, markings=replace(record.markings, **tags))


def _inscribed(record: BoundaryRecord, tables: dict[str, EntityTable]) -> BoundaryRecord:
    """Copy a mesh, and put its vertices where ``symmetrize`` had moved them. Collective."""
    comm = record.mesh.comm
    number = np.argsort(record.origin[1])
    parted = tables["parted"].renumbered(number)
    if anywhere(comm, len(parted.cells)):
        nodes = owned_nodes(record.mesh)[parted.cells, parted.local]
        pinched = accumulate(record.mesh.geometry.index_map(), nodes, 1.0) > 0
        msh, parent = parted_at(record.mesh, pinched)
    else:
        msh, parent = same_numbering(record.mesh)
    copy = on_copy(record, msh, parent)
    moved = tables["moved"].renumbered(np.argsort(parent)[number])
    x = msh.geometry.x[:, : msh.geometry.dim]
    before = x.copy()
    assign(
        comm, msh.geometry.index_map(), x, owned_nodes(msh)[moved.cells, moved.local], moved.values
    )
    return inscribed_record(record, copy, parent, before)

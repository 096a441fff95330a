"""The public function ``split_regions``."""

from dataclasses import replace

from dolfinx.mesh import MeshTags

from .._boundary.diagnosis.folds import check_walls
from .._boundary.facets import Facets, check_tags, side_keys, tag_values
from .._boundary.interfaces.interface import Interface
from .._boundary.interfaces.interior import Labelled
from .._boundary.interfaces.sides import sides_between
from .._boundary.interfaces.split_meshes import note_cut
from .._boundary.mapping.maps import ProjectedMap
from .._boundary.mesh_data import MeshData, mesh_data
from .._boundary.record import BoundaryRecord, SplitRecord
from .._boundary.true_boundary import TrueBoundary, checked, pack, unpack
from .._support.arrays import positions
from .._support.parallel import anywhere, collective
from .._support.tags import owned_cells
from .carrying import before_the_cut, carried_markings
from .cracks import warn_of_cracks
from .cutting import cut_open
from .polygons import warn_of_polygons
from .selection import needs_cut


def split_regions(boundary: TrueBoundary, cell_tags: MeshTags) -> MeshData:
    """Cut the mesh open along the curved interfaces between its regions. Collective.

    The new boundary joins the two sides again on the true interface, which restores the full order
    of convergence there. Create the spaces, measures and conditions from the new mesh and tags,
    because cells and facets are renumbered, and write the forms as before. In ``dS`` integrals,
    ``"+"`` is the side with the lower cell tag. Cells stay on their rank, and the input is not
    modified.

    Args:
        boundary: The true boundary, which must include the shapes of the interfaces. A boundary
            from a reader in :mod:`pefem_dolfinx.io` or from :meth:`TrueBoundary.from_mesh` includes
            them. Otherwise, give :class:`TrueBoundary` shapes for the tags of the interior facets.
        cell_tags: The region of each cell. Cells without a tag form one region, with the tag −1.

    Returns:
        A :class:`MeshData` with the cut mesh, its boundary, and all the tags that ``boundary`` has.
        If no interface needs a cut, its mesh is the original one.

    Raises:
        TypeError: If ``boundary`` is not a :class:`TrueBoundary`, or ``cell_tags`` is not a
            ``MeshTags`` object.
        ValueError: If ``cell_tags`` does not tag the cells of the boundary's mesh with whole
            numbers, or a shape does not fit its interface.

    Example:
        Compute the area of a cable's core of radius 6, which is 36π.

        >>> data = pefem.io.read_cad("demos/geometry/cable.geo", MPI.COMM_WORLD, h=4.0)
        >>> data = pefem.split_regions(data.boundary, data.cell_tags)
        >>> dx = ufl.Measure("dx", domain=data.mesh, subdomain_data=data.cell_tags)
        >>> area = pefem.integrate(1 * dx(data.physical_groups["A"].tag), data.boundary)
        >>> print(f"{area.real / np.pi:.6f}")
        36.000000
    """
    record = unpack(boundary)
    if cell_tags is None:
        raise TypeError(
            "split_regions needs cell_tags to tell the regions apart, and got None. Make them with "
            "dolfinx.mesh.meshtags, or give the regions physical groups."
        )
    check_tags("cell_tags", cell_tags, record.mesh, record.mesh.topology.dim)
    with collective(record.mesh.comm):
        if (fractions := cell_tags.values[cell_tags.values % 1 != 0]).size:
            raise ValueError(
                f"cell_tags must be whole numbers, not {fractions[0]}. Number the regions, and put "
                "their material values into a DG0 function."
            )
    whole = record.split.uncut if record.split else record
    cell_tags = before_the_cut(cell_tags, record)
    warn_of_cracks(whole.facets, tag_values(cell_tags, owned_cells(whole.mesh)))
    return mesh_data(pack(split(whole, cell_tags)))


def split(whole: BoundaryRecord, cell_tags: MeshTags) -> BoundaryRecord:
    """Cut an uncut mesh as :func:`split_regions` does, and return its new record. Collective."""
    msh = whole.mesh
    markings = replace(whole.markings, cell_tags=cell_tags)
    sides = sides_between(msh, tag_values(cell_tags, owned_cells(msh)))
    all_facets = Facets(msh, sides)  # the exterior facets, and both sides of every interface
    eta, errors = markings.interior.extended(whole.eta, all_facets)
    warn_of_polygons(whole, eta, sides)

    sides = sides.only(needs_cut(eta, sides))
    is_cut = anywhere(msh.comm, len(sides.indices))
    cut, parent = cut_open(msh, sides) if is_cut else (msh, owned_cells(msh))
    facets = Facets(cut)
    index = positions(all_facets.keys, side_keys(parent[facets.cells], facets.local))
    facets.side = all_facets.side[index]
    interface = None
    if is_cut:
        numbers = msh.topology.index_map(all_facets.tdim - 1).local_to_global(
            all_facets.indices[index]
        )
        interface = Interface(facets, numbers, all_facets.global_nodes[index])
        note_cut(cut)
    carried = carried_markings(markings, msh, cut, parent) if is_cut else markings
    record = checked(eta.taken(facets, index), replace(carried, errors=markings.errors | errors))
    if is_cut and isinstance(markings.interior, Labelled) and markings.interior.given:
        assert isinstance(record.eta, ProjectedMap)
        check_walls(record.eta)
    return replace(record, split=SplitRecord(replace(whole, markings=markings), parent, interface))

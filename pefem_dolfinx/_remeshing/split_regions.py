"""The public function ``split_regions``."""

from dataclasses import replace

from dolfinx.mesh import MeshTags

from .._boundary.diagnosis.coarseness import without_gap_warnings
from .._boundary.facets import check_tags, tag_values
from .._boundary.interfaces.sides import sides_between
from .._boundary.mesh_data import MeshData, mesh_data
from .._boundary.selection.regions import Regions
from .._boundary.true_boundary import TrueBoundary, pack, unpack
from .._inscription.inscribe import inscribed
from .._regions.carrying import before_the_cut
from .._regions.choice import Cut, chosen_pairs
from .._regions.cracks import warn_of_cracks
from .._regions.selection import region_pairs
from .._regions.split import split
from .._support.parallel import collective
from .._support.tags import owned_cells


def split_regions(boundary: TrueBoundary, cell_tags: MeshTags, *, cut: Cut = ()) -> MeshData:
    """Cut the mesh open along the curved interfaces between its regions. Collective.

    The new boundary joins the two sides again on the true interface, which restores the full order
    of convergence there. Create the spaces, measures and conditions from the new mesh and tags,
    because cells and facets are renumbered, and write the forms as before. In ``dS`` integrals,
    ``"+"`` is the side with the lower cell tag. Cells stay on their rank, and the input is not
    modified.

    If ``boundary`` comes from :func:`symmetrize`, so does the result, which always has a new mesh.

    Args:
        boundary: The true boundary, which must include the shapes of the interfaces. A boundary
            from a reader in :mod:`pefem_dolfinx.io` or from :meth:`TrueBoundary.from_mesh` includes
            them. Otherwise, give :class:`TrueBoundary` shapes for the tags of the interior facets.
        cell_tags: The region of each cell. Cells without a tag form one region, with the tag −1.
        cut: Interfaces to cut even if they are flat, as :func:`unbonded` needs: ``"all"``, or a
            list of pairs of regions. Each side of a pair is a cell tag, a name, a list of those, or
            a selection from :meth:`MeshData.regions`. A cut cannot end inside the mesh, so it may
            continue along other interfaces.
            :func:`refine`, :func:`symmetrize` and :func:`io.save` keep the choice.

    Returns:
        A :class:`MeshData` with the cut mesh, its boundary, and all the tags that ``boundary`` has.
        If no interface needs a cut, its mesh is the original one.

    Raises:
        TypeError: If ``boundary`` is not a :class:`TrueBoundary`, or ``cell_tags`` is not a
            ``MeshTags`` object.
        ValueError: If ``cell_tags`` does not tag the cells of the boundary's mesh with whole
            numbers, a shape does not fit its interface, or ``cut`` names an unknown region or two
            regions that share no facet.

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
    named = Regions(record.mesh, cell_tags, record.markings.physical_groups)
    whole = record.origin[0]
    cell_tags = before_the_cut(cell_tags, record)
    regions = tag_values(cell_tags, owned_cells(whole.mesh))
    warn_of_cracks(whole.facets, regions)
    touching = region_pairs(whole.mesh.comm, sides_between(whole.mesh, regions))
    cuts = chosen_pairs(cut, named, touching)
    whole = replace(whole, markings=replace(whole.markings, cuts=cuts))
    if not record.is_symmetric:
        return mesh_data(pack(split(whole, cell_tags)))
    whole.check_unmoved()
    with without_gap_warnings():
        opened = split(whole, cell_tags)
    return mesh_data(pack(inscribed(opened)))

"""The public function ``symmetrize``."""

from .._boundary.mesh_data import MeshData, mesh_data
from .._boundary.true_boundary import TrueBoundary, pack, unpack
from .._inscription.inscribe import inscribed


def symmetrize(boundary: TrueBoundary) -> MeshData:
    """Return a copy of the mesh on which problems use the symmetric form. Collective.

    The copy is *inscribed*: its vertices on concave faces are moved a little into the material, so
    that no facet lies outside the true domain. The true boundary stays the same. Vertices stay in
    their flat faces where they can, and a convex part does not move. Where a cell would flatten,
    other vertices give way, or the mesh is refined there.

    Create the spaces, measures and conditions from the new mesh and tags, and write the forms as
    before. Cells stay on their rank, and the input is not modified. :func:`refine` and
    :func:`split_regions` keep the symmetric form.

    Interfaces stay in place only if the boundary knows them. For cell tags of your own, call
    :func:`split_regions` first.

    Args:
        boundary: The true boundary of the mesh. If it already comes from ``symmetrize``, it is
            returned as it is.

    Returns:
        A :class:`MeshData` with the inscribed mesh, its boundary, and all the tags that
        ``boundary`` has.

    Raises:
        TypeError: If ``boundary`` is not a :class:`TrueBoundary`.
        ValueError: If the mesh cannot be inscribed, as where a wall has no thickness. The message
            names the place.

    Warns:
        AccuracyWarning: If a vertex has to leave a flat interface between two regions.

    Example:
        The vertices of an annulus leave its inner circle of radius 1, and the area is still 3π.

        >>> data = pefem.io.read_cad("demos/geometry/annulus.geo", MPI.COMM_WORLD, h=0.5)
        >>> data = pefem.symmetrize(data.boundary)
        >>> radii = np.linalg.norm(data.mesh.geometry.x, axis=1)
        >>> smallest = MPI.COMM_WORLD.allreduce(radii.min(initial=2), MPI.MIN)
        >>> area = pefem.integrate(1 * ufl.dx(data.mesh), data.boundary)
        >>> print(f"{smallest:.2f}, {area.real / np.pi:.8f}")
        1.03, 3.00000000
    """
    record = unpack(boundary)
    return mesh_data(boundary if record.is_symmetric else pack(inscribed(record)))

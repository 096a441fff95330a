"""A curved copy of the mesh, for pictures."""

from weakref import WeakKeyDictionary

import basix
import numpy as np
from dolfinx import fem, mesh

from .._assembly.reading.integrals import check_functions
from .._boundary.record import BoundaryRecord
from .._boundary.true_boundary import TrueBoundary, unpack
from .._extension.fields import fields
from .._extension.points import CellPoints
from .._support import simplex
from .._support.arrays import groups
from .._support.parallel import accumulate, collective

_curved_meshes: WeakKeyDictionary[BoundaryRecord, dict[int, mesh.Mesh]] = WeakKeyDictionary()


def to_curved(u: fem.Function, boundary: TrueBoundary) -> fem.Function:
    """The function on a copy of the mesh whose boundary nodes are on the true boundary. Collective.

    The copy has the degree of ``u``, and at least 2. It is meant for ``VTXWriter``, ``VTKFile`` and
    PyVista; compute with ``u`` itself. All copies of one degree share their mesh.

    Args:
        u: A Lagrange or DG function, scalar, vector or tensor.
        boundary: The true boundary.
    """
    record = unpack(boundary)
    if not isinstance(u, fem.Function) or u.ufl_element().is_mixed:
        raise TypeError(
            "to_curved takes one Function that is not mixed. Pass w.sub(i) for a part of a mixed "
            "one, and interpolate an expression first."
        )
    check_functions([u], record.mesh)
    field, tdim = fields(u.ufl_element())[0], record.mesh.topology.dim
    degree = max(field.degree, 2)
    curved = curved_mesh(record, degree)
    family = "Lagrange" if field.facet_nodes.size else "DG"
    V = fem.functionspace(curved, (family, degree, u.ufl_shape or None))
    shape = _geometry_element(tdim, degree).tabulate(0, V.element.interpolation_points)[0, :, :, 0]
    cells = np.arange(curved.topology.index_map(tdim).size_local)
    x = curved.geometry.x[curved.geometry.dofmaps[0][cells], :tdim].transpose(2, 0, 1) @ shape.T
    points, nodes, bs = CellPoints(record.mesh, cells, x), V.dofmap.list[cells], V.dofmap.bs
    # At a moved node the cells' polynomials differ by the discretisation error: take their mean.
    count = accumulate(V.dofmap.index_map, nodes, 1.0)
    result = fem.Function(V, name=u.name, dtype=u.dtype)
    for c in range(bs):
        sums = accumulate(V.dofmap.index_map, nodes, points.extension(u, c))
        result.x.array[c::bs] = sums / count
    return result


def _geometry_element(tdim: int, degree: int) -> basix.finite_element.FiniteElement:
    variant = basix.LagrangeVariant.equispaced  # the nodes that VTK expects
    return basix.create_element(basix.ElementFamily.P, simplex.CELL[tdim], degree, variant)


def curved_mesh(record: BoundaryRecord, degree: int) -> mesh.Mesh:
    """The mesh at a higher degree, with its boundary nodes moved to η. Collective."""
    made = _curved_meshes.setdefault(record, {})
    if degree in made:
        return made[degree]
    facets = record.eta.facets
    element = _geometry_element(facets.tdim, degree)
    curved = fem.interpolate_geometry(facets.mesh, fem.coordinate_element(element))
    geometry, shifts, nodes = curved.geometry, [], []
    with collective(curved.comm):
        for local, index in groups(facets.local):
            on_facet = element.entity_closure_dofs[facets.tdim - 1][local]
            lam = simplex.barycentric(element.points[on_facet])
            s = lam[:, simplex.facet_vertices(facets.tdim)[local, 1:]]
            eta = record.eta.at(index, s, watertight=True)[0]
            shifts.append((eta - facets.xi(index, s)).reshape(facets.tdim, -1))
            nodes.append(geometry.dofmaps[0][facets.cells[index]][:, on_facet].ravel())
    at = np.concatenate([np.zeros(0, np.int64), *nodes])
    count = np.maximum(accumulate(geometry.index_map(), at, 1.0), 1)
    for axis, shift in enumerate(np.hstack([np.zeros((facets.tdim, 0)), *shifts])):
        geometry.x[:, axis] += accumulate(geometry.index_map(), at, shift) / count
    made[degree] = curved
    return curved

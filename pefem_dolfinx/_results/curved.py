"""A curved copy of the mesh, for pictures."""

from weakref import WeakKeyDictionary

import basix
import numpy as np
from dolfinx import fem, mesh
from ufl.algorithms import extract_coefficients
from ufl.classes import Expr

from .._assembly.analysis.integrals import check_functions
from .._boundary.record import BoundaryRecord
from .._boundary.true_boundary import TrueBoundary, unpack
from .._extension.fields import PiolaField, fields
from .._extension.points import CellPoints
from .._kernels.build import SCALAR
from .._pointwise import Program
from .._support import simplex
from .._support.arrays import Array, groups
from .._support.parallel import averages, collective
from .._support.tags import owned_cells
from .bending import inner_shifts

_curved_meshes: WeakKeyDictionary[BoundaryRecord, dict[int, mesh.Mesh]] = WeakKeyDictionary()


def to_curved(u: fem.Function | Expr, boundary: TrueBoundary) -> fem.Function:
    """The function on a copy of the mesh whose boundary nodes are on the true boundary. Collective.

    The copy has the degree of ``u``, and at least 2. It is meant for ``VTXWriter``, ``VTKFile`` and
    PyVista; compute with ``u`` itself. All copies of one degree share their mesh. After
    :func:`split_regions` each side of a cut has its own nodes on the true interface.

    Args:
        u: A function that is not mixed, or a UFL expression such as ``curl(E)`` or a part from
            ``ufl.split``. An expression has the highest degree of the functions in it.
        boundary: The true boundary.

    Returns:
        A Lagrange function if ``u`` is one. Otherwise a DG function, which keeps the jumps.
    """
    record = unpack(boundary)
    whole = isinstance(u, fem.Function)
    if not isinstance(u, Expr) or (whole and u.ufl_element().is_mixed):
        raise TypeError(
            "to_curved takes one Function that is not mixed, or a UFL expression. Pass w.sub(i) "
            "for a part of a mixed one."
        )
    functions = extract_coefficients(u)
    check_functions(functions, record.mesh)
    program = Program.of_expression(u)
    used = [field for f in functions for field in fields(f.ufl_element())]
    degree = max([2, *(field.degree for field in used)])
    continuous = whole and used[0].facet_nodes.size > 0 and not isinstance(used[0], PiolaField)
    curved = curved_mesh(record, degree)
    V = fem.functionspace(curved, ("Lagrange" if continuous else "DG", degree, u.ufl_shape or None))
    result = fem.Function(V, name=u.name if whole else None, dtype=u.dtype if whole else SCALAR)

    cells = owned_cells(curved)
    nodes = V.dofmap.list[cells]
    with collective(curved.comm):
        points = CellPoints(record.mesh, cells, _node_positions(V, cells, degree))
        values = program(points) if len(cells) else {}
    components = (np.asarray(values.get(c, 0), result.dtype) for c in range(V.dofmap.bs))
    # At a moved node the cells' polynomials differ by the discretisation error: take their mean.
    result.x.array[:] = averages(V.dofmap.index_map, nodes, components).T.ravel()
    return result


def _node_positions(V: fem.FunctionSpace, cells: Array, degree: int) -> Array:
    """Where the nodes of a space on a mesh of this degree are: ``(gdim, cells, nodes)``."""
    geometry = V.mesh.geometry
    tdim = V.mesh.topology.dim
    table = _geometry_element(tdim, degree).tabulate(0, V.element.interpolation_points)
    weights = table[0, :, :, 0]  # (nodes, geometry nodes)
    x = geometry.x[geometry.dofmaps[0][cells], :tdim]  # (cells, geometry nodes, gdim)
    return x.transpose(2, 0, 1) @ weights.T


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
    geometry = curved.geometry
    tdim = facets.tdim
    nodes, shifts = [np.zeros(0, np.int64)], [np.zeros((tdim, 0))]  # a rank may have no facet
    with collective(curved.comm):
        for local, index in groups(facets.local):
            # The element's nodes on this facet of the cell, and their coordinates in the facet.
            on_facet = element.entity_closure_dofs[tdim - 1][local]
            barycentric = simplex.barycentric(element.points[on_facet])
            s = barycentric[:, simplex.facet_vertices(tdim)[local, 1:]]
            eta = record.eta.at(index, s, watertight=True)[0]
            shifts.append((eta - facets.xi(index, s)).reshape(tdim, -1))
            nodes.append(geometry.dofmaps[0][facets.cells[index]][:, on_facet].ravel())
    shift = averages(geometry.index_map(), np.concatenate(nodes), np.hstack(shifts))
    if record.interface is not None:
        shift += inner_shifts(record, curved, element)
    geometry.x[:, :tdim] += shift.T
    made[degree] = curved
    return curved

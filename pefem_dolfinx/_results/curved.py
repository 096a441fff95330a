"""Functions on a curved copy of the mesh, for visualisation."""

from weakref import WeakKeyDictionary

import basix
import numpy as np
from dolfinx import fem, mesh
from ufl.algorithms import extract_coefficients
from ufl.classes import Expr

from .._assembly.analysis.integrals import check_functions
from .._assembly.terms.limits import with_limits
from .._boundary.record import BoundaryRecord
from .._boundary.true_boundary import TrueBoundary, unpack
from .._extension.fields import PiolaField, fields
from .._extension.points import CellPoints
from .._kernels.build import SCALAR
from .._pointwise import Program
from .._support import simplex
from .._support.arrays import Array, groups
from .._support.cells import owned_nodes
from .._support.parallel import accumulate, averages, collective
from .._support.tags import owned_cells
from .bending import inner_shifts

_curved_meshes: WeakKeyDictionary[BoundaryRecord, dict[int, mesh.Mesh]] = WeakKeyDictionary()


def to_curved(u: fem.Function | Expr, boundary: TrueBoundary) -> fem.Function:
    """Interpolate a function onto a curved copy of the mesh, for visualisation. Collective.

    The boundary nodes of the copy lie on the true boundary. Its geometry has the degree of ``u``,
    but at least 2, and all results of one degree share one mesh. After :func:`split_regions`, each
    side of a cut has its own nodes on the true interface. The result is meant for DOLFINx's own
    writers; :func:`io.write` needs no such step. Use ``u`` itself for computations.

    Args:
        u: A ``Function`` that is not mixed, or a UFL expression such as ``curl(E)`` or a part from
            ``ufl.split``. The degree of an expression is the highest degree of its functions.
        boundary: The true boundary of the mesh of ``u``.

    Returns:
        A ``Function`` on the curved mesh. It is a Lagrange function if ``u`` is one, and otherwise
        a DG function, which keeps the jumps between cells.

    Raises:
        TypeError: If ``u`` is a mixed function or is not a UFL expression, or ``boundary`` is not a
            :class:`TrueBoundary`.
        ValueError: If ``u`` contains a test or trial function or a function on another mesh, or the
            mesh has moved since ``boundary`` was created.
        NotImplementedError: If an element or a UFL operator in ``u`` is not supported.

    Example:
        The curved mesh has all its boundary nodes on the unit circle, where r² = 1.

        >>> data = pefem.io.read_cad("demos/geometry/disk.geo", MPI.COMM_WORLD, h=0.5)
        >>> u = fem.Function(fem.functionspace(data.mesh, ("Lagrange", 2)))
        >>> u.interpolate(lambda x: x[0] ** 2 + x[1] ** 2)
        >>> curved = pefem.to_curved(u, data.boundary)  # ready for dolfinx.io.VTXWriter
        >>> V = curved.function_space
        >>> dofs = fem.locate_dofs_topological(V, 1, data.faces("circle").facets)
        >>> values = np.concatenate(MPI.COMM_WORLD.allgather(curved.x.array[dofs]))
        >>> print(f"{values.min():.8f} {values.max():.8f}")
        1.00000000 1.00000000
    """
    record = unpack(boundary)
    is_function = isinstance(u, fem.Function)
    if not isinstance(u, Expr) or (is_function and u.ufl_element().is_mixed):
        raise TypeError(
            "to_curved takes a single Function that is not mixed, or a UFL expression. For a "
            "mixed Function w, pass each w.sub(i) separately."
        )
    check_functions(extract_coefficients(u), record.mesh)
    program = Program.of_expression(u)
    degree = max(2, degree_for(u))
    continuous = is_continuous(u)
    curved = curved_mesh(record, degree)
    V = fem.functionspace(curved, ("Lagrange" if continuous else "DG", degree, u.ufl_shape or None))
    result = fem.Function(
        V, name=u.name if is_function else None, dtype=u.dtype if is_function else SCALAR
    )

    cells = owned_cells(curved)
    nodes = V.dofmap.list[cells]
    with collective(curved.comm):
        points = CellPoints(record.mesh, cells, _node_positions(V, cells, degree))
        values = with_limits(program, points) if len(cells) else {}
    components = (np.asarray(values.get(c, 0), result.dtype) for c in range(V.dofmap.bs))
    # At a moved node the cells' polynomials differ by the discretisation error: take their mean.
    result.x.array[:] = averages(V.dofmap.index_map, nodes, components).T.ravel()
    return result


def degree_for(expr: Expr) -> int:
    """Return the highest degree of the functions in an expression, or zero if it has none."""
    used = [field for u in extract_coefficients(expr) for field in fields(u.ufl_element())]
    return max([0, *(field.degree for field in used)])


def is_continuous(expr: Expr) -> bool:
    """Return whether an expression is a function whose values all agree between cells."""
    if not isinstance(expr, fem.Function):
        return False
    field = fields(expr.ufl_element())[0]
    return field.facet_nodes.size > 0 and not isinstance(field, PiolaField)


def _node_positions(V: fem.FunctionSpace, cells: Array, degree: int) -> Array:
    """Return the coordinates ``(gdim, cells, nodes)`` of V's nodes on a mesh of this degree."""
    geometry = V.mesh.geometry
    tdim = V.mesh.topology.dim
    table = geometry_element(tdim, degree).tabulate(0, V.element.interpolation_points)
    weights = table[0, :, :, 0]  # (nodes, geometry nodes)
    x = geometry.x[geometry.dofmaps[0][cells], :tdim]  # (cells, geometry nodes, gdim)
    return x.transpose(2, 0, 1) @ weights.T


def geometry_element(tdim: int, degree: int) -> basix.finite_element.FiniteElement:
    """Return the coordinate element of a curved mesh."""
    variant = basix.LagrangeVariant.equispaced  # the nodes that VTK expects
    return basix.create_element(basix.ElementFamily.P, simplex.CELL[tdim], degree, variant)


def curved_mesh(record: BoundaryRecord, degree: int) -> mesh.Mesh:
    """Return a cached copy of the mesh of this degree, with boundary nodes at η. Collective."""
    made = _curved_meshes.setdefault(record, {})
    if degree in made:
        return made[degree]
    eta = record.eta.unmoved
    facets = eta.facets
    element = geometry_element(facets.tdim, degree)
    curved = fem.interpolate_geometry(facets.mesh, fem.coordinate_element(element))
    geometry = curved.geometry
    tdim = facets.tdim
    nodes = [np.zeros(0, np.int64)]  # a rank may have no facet
    shifts = [np.zeros((tdim, 0))]
    with collective(curved.comm):
        for local, index in groups(facets.local):
            # The element's nodes on this facet of the cell, and their coordinates in the facet.
            on_facet = element.entity_closure_dofs[tdim - 1][local]
            barycentric = simplex.barycentric(element.points[on_facet])
            s = barycentric[:, simplex.facet_vertices(tdim)[local, 1:]]
            points = eta.at(index, s, watertight=True)[0]
            shifts.append((points - facets.xi(index, s)).reshape(tdim, -1))
            nodes.append(geometry.dofmaps[0][facets.cells[index]][:, on_facet].ravel())
    shift = averages(geometry.index_map(), np.concatenate(nodes), np.hstack(shifts))
    if record.inscription is not None:
        shift -= _spread_moves(record, curved, element)
    if record.interface is not None:
        shift += inner_shifts(record, curved, element)
    geometry.x[:, :tdim] += shift.T
    made[degree] = curved
    return curved


def _spread_moves(
    record: BoundaryRecord, curved: mesh.Mesh, element: basix.finite_element.FiniteElement
) -> Array:
    """Interpolate the moves of an inscribed mesh's boundary vertices linearly. Collective.

    If only the nodes on the boundary went back to it, they could overtake those of their cells.

    Returns:
        The values at the nodes of ``curved``, ``(gdim, nodes)``.
    """
    assert record.inscription is not None
    straight = record.mesh.geometry
    on_boundary = accumulate(straight.index_map(), record.facets.nodes, 1.0) > 0
    moves = record.inscription.moves.T * on_boundary
    cells = np.flatnonzero(moves.any(0)[owned_nodes(record.mesh)].any(1))
    values = moves[:, straight.dofmaps[0][cells]] @ simplex.barycentric(element.points).T
    return averages(curved.geometry.index_map(), curved.geometry.dofmaps[0][cells], values)

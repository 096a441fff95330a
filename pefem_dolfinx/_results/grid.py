"""Named fields on the curved cells of the true domain, as the arrays of a VTK grid."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from dolfinx import fem, plot
from ufl.algorithms import extract_coefficients
from ufl.classes import Expr

from .._assembly.analysis.integrals import check_functions
from .._assembly.terms.limits import with_limits
from .._boundary.facets import tag_values
from .._boundary.record import BoundaryRecord
from .._extension.points import CellPoints
from .._kernels.build import SCALAR
from .._pointwise import Program
from .._support.arrays import Array, chunks
from .._support.parallel import averages, collective
from .._support.tags import owned_cells
from .curved import curved_mesh, degree_for, is_continuous

_POINTS_AT_ONCE = 65536
_LAGRANGE = {2: 69, 3: 71}  # VTK's numbers for triangles and tetrahedra of any degree


class Grid(NamedTuple):
    """An unstructured grid of Lagrange cells.

    Attributes:
        points: The coordinates, ``(points, 3)``.
        cells: The points of each cell in VTK's order, ``(cells, nodes)``.
        cell_type: VTK's number for the type of the cells.
        point_data: The real values of each field, ``(points, components)``.
        cell_data: The cell tags, if there are any.
    """

    points: Array
    cells: Array
    cell_type: int
    point_data: dict[str, Array]
    cell_data: dict[str, Array]


def gathered_grid(fields: Mapping[str, Expr], record: BoundaryRecord) -> Grid | None:
    """Evaluate a user's fields, and return the grid on rank 0. Collective.

    Cells share their points if all fields are continuous. Otherwise each has its own, so that
    jumps show and no peak is averaged away.
    """
    msh = record.mesh
    tdim = msh.topology.dim
    with collective(msh.comm):
        _check_fields(fields)
    fields = dict(sorted(fields.items()))
    for expr in fields.values():
        check_functions(extract_coefficients(expr), msh)
    curved = curved_mesh(record, max([2, *map(degree_for, fields.values())]))
    geometry = curved.geometry
    index_map = geometry.index_map()
    cells = owned_cells(msh)
    nodes = geometry.dofmaps[0][cells]
    if len(cells):
        nodes = plot.vtk_mesh(curved, tdim, cells.astype(np.int32))[0].reshape(len(cells), -1)[
            :, 1:
        ]
    is_shared = all(map(is_continuous, fields.values()))
    taken = np.arange(index_map.size_local) if is_shared else nodes.ravel()

    point_data: dict[str, Array] = {}
    for name, expr in fields.items():
        with collective(msh.comm):
            values = _values(expr, record, geometry.x[nodes, :tdim].transpose(2, 0, 1))
        if is_continuous(expr):
            values = averages(index_map, nodes, values)[:, taken]
        point_data |= _for_vtk(name, values.reshape(len(values), len(taken)), expr.ufl_shape)
    if is_shared:
        numbers = index_map.local_to_global(nodes.ravel())
    else:
        numbers = (msh.comm.exscan(nodes.size) or 0) + np.arange(nodes.size)
    tags = record.markings.cell_tags
    cell_data = {} if tags is None else {"cell_tags": tag_values(tags, cells)}
    mine = Grid(
        geometry.x[taken], numbers.reshape(nodes.shape), _LAGRANGE[tdim], point_data, cell_data
    )
    shares = msh.comm.gather(mine)
    return shares and _joined(shares)


def _check_fields(fields: object) -> None:
    if not isinstance(fields, Mapping) or not all(isinstance(key, str) and key for key in fields):
        raise TypeError(
            'fields must be a dict from names to functions or expressions, such as {"u": uh, '
            '"stress": sigma(uh)}.'
        )
    for name, expr in fields.items():
        if not name.isprintable():
            raise ValueError(
                f"The name {name!r} has a character that cannot be printed. Remove it."
            )
        if not isinstance(expr, Expr) or (
            isinstance(expr, fem.Function) and expr.ufl_element().is_mixed
        ):
            raise TypeError(
                f"The field {name!r} must be a Function that is not mixed, or a UFL expression. "
                "Give each part w.sub(i) of a mixed Function, and each function of a list, a name."
            )


def _values(expr: Expr, record: BoundaryRecord, x: Array) -> Array:
    """Evaluate at the points ``(gdim, cells, nodes)``. Return ``(components, cells, nodes)``."""
    program = Program.of_expression(expr)
    values = np.zeros((int(np.prod(expr.ufl_shape)), *x.shape[1:]), dtype=SCALAR)
    for part in chunks(x.shape[1], _POINTS_AT_ONCE // x.shape[2]):
        points = CellPoints(record.mesh, np.arange(part.start, part.stop), x[:, part])
        for component, value in with_limits(program, points).items():
            values[component, part] = value
    return values


def _for_vtk(name: str, values: Array, shape: tuple[int, ...]) -> dict[str, Array]:
    """Pad plane vectors and tensors ``(components, points)`` to 3D, and split complex values."""
    if shape in ((2,), (2, 2)):
        widths = [(0, 1)] * len(shape) + [(0, 0)]
        values = np.pad(values.reshape(*shape, values.shape[1]), widths)
        values = values.reshape(3 ** len(shape), values.shape[-1])
    if np.iscomplexobj(values):
        return {f"{name}_real": values.real.T, f"{name}_imag": values.imag.T}
    return {name: values.T}


def _joined(shares: list[Grid]) -> Grid:
    first = shares[0]
    return first._replace(
        points=np.concatenate([share.points for share in shares]),
        cells=np.concatenate([share.cells for share in shares]),
        point_data={n: np.concatenate([s.point_data[n] for s in shares]) for n in first.point_data},
        cell_data={n: np.concatenate([s.cell_data[n] for s in shares]) for n in first.cell_data},
    )

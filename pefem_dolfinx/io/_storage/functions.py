"""Functions as rows of values on cells, which depend neither on the partition nor on numbering."""

import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh

from ..._extension.fields import Field, QuadratureField, fields, piola_fields
from ..._support.arrays import Array
from ..._support.cells import owned_nodes
from ..._support.fetch import assign
from ..._support.tags import owned_cells
from ..._transfer.contents import Contents


def description(V: fem.FunctionSpace) -> str:
    """Describe the element of a space. The wording belongs to the file format."""
    return " and ".join(map(_described, fields(V.ufl_element())))


def _described(field: Field) -> str:
    element = field.element
    if field.real:
        kind = "Real"
    elif isinstance(field, QuadratureField):
        kind = f"Quadrature at {element.dim} points"
    else:
        kind = f"{element.family.name} of degree {field.degree} with {element.dim} nodes"
        kind = "discontinuous " * element.discontinuous + kind
    return f"{kind}, of shape {tuple(field.shape)}"


def fingerprint(V: fem.FunctionSpace) -> Array:
    """Return values of the basis functions, which tell apart the variants of an element."""
    parts = [np.zeros(0)]
    for field in fields(V.ufl_element()):
        if isinstance(field, QuadratureField):
            parts.append(field.points.ravel())
        elif not field.real:
            point = np.array([[0.11, 0.23, 0.37][: field.tdim]])
            parts.append(field.element.tabulate(0, point).ravel())
    return np.concatenate(parts)


def rows_of(u: fem.Function) -> Array:
    """Return a function's coefficients in the reference basis, ``(owned cells, dofs)``.

    Collective.
    """
    V = u.function_space
    # The ghost entries of the user's function may be out of date.
    current = la.vector(u.x.index_map, u.x.block_size, u.dtype)
    current.array[:] = u.x.array
    current.scatter_forward()
    nodes = V.dofmap.list[owned_cells(V.mesh)]
    rows = current.array.reshape(-1, V.dofmap.bs)[nodes]  # (cells, nodes, block)
    return _transformed(V, rows.reshape(len(nodes), nodes.shape[1] * V.dofmap.bs), "Tt")


def fill(u: fem.Function, rows: Array) -> None:
    """Give a function the coefficients from :func:`rows_of`. Collective."""
    V = u.function_space
    bs = V.dofmap.bs
    nodes = V.dofmap.list[owned_cells(V.mesh)].ravel()
    values = _transformed(V, rows, "Tt_inv").reshape(len(nodes), bs)
    nodes, first = np.unique(nodes, return_index=True)
    assign(V.mesh.comm, V.dofmap.index_map, u.x.array.reshape(-1, bs), nodes, values[first])


def _transformed(V: fem.FunctionSpace, rows: Array, by: str) -> Array:
    """Apply the dof transformations of the owned cells, as in ``PiolaField``. Collective."""
    rows = rows.astype(np.result_type(rows, np.float64))
    for field in piola_fields(V.ufl_element()):
        V.mesh.topology.create_entity_permutations()
        orientations = V.mesh.topology.get_cell_permutation_info()[: len(rows)]
        dofs = slice(field.offset, field.offset + field.element.dim)
        rows[:, dofs] = field.transformed(rows[:, dofs, None], orientations, by)[..., 0]
    return rows


def corners_of(msh: Mesh) -> Array:
    """Return the coordinates of the owned cells' vertices, ``(cells, tdim + 1, gdim)``."""
    return msh.geometry.x[owned_nodes(msh), : msh.geometry.dim]


def saved_corners(contents: Contents) -> Array:
    """Return :func:`corners_of` for the cells of a whole saved part."""
    order = np.argsort(contents.numbers)
    corners = contents.x[order[np.searchsorted(contents.numbers[order], contents.cells)]]
    if (moved := contents.tables.get("moved")) is not None:
        corners[moved.cells, moved.local] = moved.values
    return corners


def find_cells(saved: Array, wanted: Array) -> Array | None:
    """Find cells among the saved ones by their corners. Return ``None`` if any is missing."""
    if saved.shape[1:] != wanted.shape[1:]:
        return None
    size = saved[0].nbytes
    # Adding zero turns −0 into 0.
    keys, sought = (np.ravel(x + 0.0).view(f"V{size}") for x in (saved, wanted))
    order = np.argsort(keys)
    found = order[np.searchsorted(keys[order], sought).clip(max=len(keys) - 1)]
    return found if (saved[found] == wanted).all() else None

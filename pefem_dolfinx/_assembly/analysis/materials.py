"""Identify the materials of a problem, so that no patch fit crosses the kink between two."""

from collections.abc import Iterator, Sequence
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from ..._boundary.facets import tag_values
from ..._boundary.record import BoundaryRecord
from ..._extension.fields import fields
from ..._extension.fits import Materials
from ..._extension.points import CellPoints, midpoints
from ..._pointwise import Program
from ..._support.arrays import Array
from ..._support.parallel import anywhere, collective
from ..._support.tags import owned_cells
from .subdomains import SubdomainData

_MOST_VALUES = 32  # a coefficient with more distinct values is taken to be smooth

# For each boundary, the materials given by its cell tags, and the materials last found in a
# problem's forms. A balance is exact only if ``integrate`` uses the same fits as the problem.
_tagged: WeakKeyDictionary[BoundaryRecord, Materials] = WeakKeyDictionary()
_last_found: WeakKeyDictionary[BoundaryRecord, Materials] = WeakKeyDictionary()


def by_tags(boundary: BoundaryRecord) -> Materials:
    """Return the materials given by the mesh's cell tags. All other materials subdivide these."""
    if boundary not in _tagged:
        tags = boundary.markings.cell_tags
        cells = owned_cells(boundary.mesh)
        _tagged[boundary] = Materials(0 * cells if tags is None else tag_values(tags, cells))
    return _tagged[boundary]


def of_problem(boundary: BoundaryRecord, forms: Sequence[ufl.Form]) -> Materials | None:
    """Find the materials in a problem's forms, and remember them for the boundary. Collective.

    Returns ``None`` if the forms distinguish no more materials than the cell tags do.
    """
    if (labels := _labels(boundary, forms)) is None:
        return None
    if boundary not in _last_found or anywhere(
        boundary.mesh.comm, _last_found[boundary].labels != labels
    ):
        _last_found[boundary] = Materials(labels)
    return _last_found[boundary]


def last_known(boundary: BoundaryRecord, forms: Sequence[ufl.Form] = ()) -> Materials:
    """Return the materials last found in a problem on this boundary. Collective.

    If there are none, return the materials of ``forms``, or else those of the cell tags.
    """
    if boundary in _last_found:
        return _last_found[boundary]
    labels = _labels(boundary, forms)
    return by_tags(boundary) if labels is None else Materials(labels)


def _labels(boundary: BoundaryRecord, forms: Sequence[ufl.Form]) -> Array | None:
    """Return a material label for each owned cell, consistent across ranks. Collective.

    Two cells get different labels if they differ in their cell tag, in the tag of a measure, in a
    discontinuous function with few distinct values, or in a condition on the coordinates. Returns
    ``None`` if the forms distinguish no more materials than the cell tags do.
    """
    msh = boundary.mesh
    cells = owned_cells(boundary.mesh)
    with collective(msh.comm):
        found = [(values, np.inf) for form in forms for values in _subdomains(cells, form)]
        found += [(v, _MOST_VALUES) for form in forms for v in _coefficients(msh, cells, form)]
    if not found:
        return None
    labels, tags = _ranked(msh.comm, by_tags(boundary).labels)
    count = tags
    for values, most in found:
        if msh.comm.allreduce(len(np.unique(values)), MPI.MAX) <= most:
            rank, distinct = _ranked(msh.comm, values)
            if distinct <= most:
                labels, count = _ranked(msh.comm, labels * distinct + rank)
    return labels if count > tags else None


def _ranked(comm: MPI.Comm, values: Array) -> tuple[Array, int]:
    """Return each value's index among the distinct values of all ranks, and the count of those."""
    distinct = np.unique(np.concatenate(comm.allgather(np.unique(values))))
    return np.searchsorted(distinct, values), len(distinct)


def _subdomains(cells: Array, form: ufl.Form) -> Iterator[Array]:
    """Yield the tag of each cell, once for each ``subdomain_data`` of a form's ``dx`` measures."""
    given = {id(i.subdomain_data()): i.subdomain_data() for i in form.integrals_by_type("cell")}
    return (tag_of_each(cells, data) for data in given.values() if data is not None)


def tag_of_each(cells: Array, data: SubdomainData | None) -> Array:
    """Return the tag that a measure's ``subdomain_data`` gives to each cell, or −1 for none."""
    if isinstance(data, mesh.MeshTags):
        of_all = np.full(max(cells.max(initial=0), data.indices.max(initial=0)) + 1, -1)
        of_all[data.indices] = data.values
        return of_all[cells]
    listed = np.full(len(cells), -1)
    for tag, members in data or ():
        listed[np.isin(cells, members)] = tag
    return listed


def _coefficients(msh: mesh.Mesh, cells: Array, form: ufl.Form) -> Iterator[Array]:
    """Yield the rounded midpoint values of each subexpression that can jump between cells."""
    points: CellPoints | None = None
    integrands = [integral.integrand() for integral in form.integrals_by_type("cell")]
    for e in dict.fromkeys(e for root in integrands for e in unique_pre_traversal(root)):
        if isinstance(e, ufl.classes.Conditional) and is_geometric(e.ufl_operands[0]):
            e = ufl.conditional(e.ufl_operands[0], 1.0, 2.0)
        elif not (isinstance(e, fem.Function) and is_discontinuous(e)):
            continue
        points = points or midpoints(msh, cells)
        for values in Program.of_expression(e)(points).values():
            values = np.broadcast_to(values, (len(cells), 1))[:, 0]
            for part in (values.real, values.imag) if np.iscomplexobj(values) else (values,):
                yield rounded(part)


def rounded(values: Array) -> Array:
    """Round real numbers to about ten significant digits."""
    mantissa, exponent = np.frexp(values)
    return np.ldexp(mantissa.round(10), exponent)


def is_discontinuous(u: fem.Function) -> bool:
    """Return whether a function is discontinuous, so that its jumps can identify materials."""
    if u.ufl_element().has_custom_quadrature:  # state variables must not change the patches
        return False
    return all(not field.real and not field.facet_nodes.size for field in fields(u.ufl_element()))


def is_geometric(condition: ufl.classes.Condition) -> bool:
    """Return whether a condition is free of functions, so that it cannot depend on a solution."""
    terminals = traverse_unique_terminals(condition)
    return not any(isinstance(terminal, ufl.classes.FormArgument) for terminal in terminals)

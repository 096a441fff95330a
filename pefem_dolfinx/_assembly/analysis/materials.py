"""Identify the materials of a problem, so that no patch fit crosses the kink between two.

An integral of a function balances with a problem's equations only if both use the same patch fits.
So if a bilinear form shows materials that the cell tags do not, its functions *carry* them: the
solution, and the continuous coefficients. The free functions never see the solution, so there the
space carries them. No other function is affected.
"""

import weakref
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la, mesh
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from ..._boundary.facets import tag_values
from ..._boundary.record import BoundaryRecord, Placement
from ..._extension.fields import fields
from ..._extension.fits import Materials
from ..._extension.points import CellPoints, midpoints
from ..._extension.submeshes import lives_on
from ..._kernels import bridge
from ..._pointwise import Program
from ..._support.arrays import Array
from ..._support.parallel import anywhere, collective
from ..._support.tags import owned_cells
from .subdomains import SubdomainData

_MOST_VALUES = 32  # a coefficient with more distinct values is taken to be smooth
_KEPT = 4  # the number of different materials whose patch fits are cached


class _Carried(NamedTuple):
    """The materials of a function, or ``None`` for the cell tags, and how it came by them."""

    labels: Array | None
    is_solution: bool


_tagged: WeakKeyDictionary[BoundaryRecord, tuple[Placement, Materials, list[Materials]]]
_tagged = WeakKeyDictionary()
# The key is the function's vector, which the parts of a mixed function share with it.
_of_functions: WeakKeyDictionary[la.Vector, _Carried] = WeakKeyDictionary()
_of_spaces: list[tuple[weakref.ref[fem.FunctionSpace], Array]] = []


def by_tags(boundary: BoundaryRecord) -> Materials:
    """Return the materials given by the mesh's cell tags. All other materials subdivide these."""
    if boundary not in _tagged or _tagged[boundary][0] is not boundary.placement:
        tags = boundary.markings.cell_tags
        cells = owned_cells(boundary.mesh)
        tagged = Materials(0 * cells if tags is None else tag_values(tags, cells))
        _tagged[boundary] = boundary.placement, tagged, []
    return _tagged[boundary][1]


def _with_labels(boundary: BoundaryRecord, labels: Array | None) -> Materials:
    """Return the materials with these labels, and their fits if those are cached. Collective."""
    tagged = by_tags(boundary)
    if labels is None:
        return tagged
    recent = _tagged[boundary][2]
    for known in recent:
        if not anywhere(boundary.mesh.comm, known.labels != labels):
            return known
    recent[:] = [Materials(labels), *recent[: _KEPT - 1]]
    return recent[0]


def of_forms(boundary: BoundaryRecord, forms: Sequence[ufl.Form]) -> Materials | None:
    """Find the materials in forms, or ``None`` if they show no more than the tags. Collective."""
    labels = _labels(boundary, forms)
    return None if labels is None else _with_labels(boundary, labels)


def carried_by(
    boundary: BoundaryRecord, functions: Iterable[fem.Function], *, data: bool
) -> Materials | None:
    """Return the materials that some functions carry, or ``None``. Collective.

    The newest solution decides. Without one, a coefficient decides if ``data`` is true, and
    otherwise a space of the free functions.
    """
    newest_first = sorted(_fitted(boundary, functions), key=lambda u: -u.count())
    carried = [_of_functions[u.x] for u in newest_first if u.x in _of_functions]
    found = [entry.labels for entry in carried if entry.is_solution]
    found += [entry.labels for entry in carried if data]
    for u in newest_first:
        for reference, labels in _of_spaces:
            if (V := reference()) is not None and bridge.contains(V, u.function_space):
                found.append(labels)
    # A space in a reference cycle is freed on one rank at a time.
    return None if anywhere(boundary.mesh.comm, not found) else _with_labels(boundary, found[0])


def give_to_functions(
    boundary: BoundaryRecord, used: Materials, functions: Iterable[fem.Function], *, solved: bool
) -> None:
    """Make a problem's solution, or else its coefficients, carry the materials that it used.

    A coefficient that is the solution of another problem keeps the materials of that problem.
    """
    labels = None if used is by_tags(boundary) else used.labels
    for u in _fitted(boundary, functions):
        is_solution = u.x in _of_functions and _of_functions[u.x].is_solution
        if solved or (labels is not None and not is_solution):
            _of_functions[u.x] = _Carried(labels, solved)
        elif not is_solution:
            _of_functions.pop(u.x, None)


def give_to_space(boundary: BoundaryRecord, used: Materials, V: fem.FunctionSpace) -> None:
    """Make a space carry the materials that the free functions have used on it."""
    _of_spaces[:] = [entry for entry in _of_spaces if (W := entry[0]()) is not None and W is not V]
    if used is not by_tags(boundary):
        _of_spaces.append((weakref.ref(V), used.labels))


def _fitted(boundary: BoundaryRecord, functions: Iterable[fem.Function]) -> list[fem.Function]:
    """Return the functions that a patch fit can apply to: the continuous ones on this mesh."""
    return [
        u
        for u in functions
        if lives_on(u, boundary.mesh) and any(f.facet_nodes.size for f in fields(u.ufl_element()))
    ]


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

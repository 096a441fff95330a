"""Find what can make the ``dx`` integrands of a form jump from one cell to the next."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.corealg.traversal import unique_pre_traversal

from ..._extension import submeshes
from ..._extension.points import midpoints
from ..._pointwise import Program
from ..._support.arrays import Array, hash_rows
from ..._support.parallel import collective
from ..._support.tags import owned_cells
from .materials import is_discontinuous, is_geometric, rounded, tag_of_each
from .subdomains import SubdomainData, data_of

Where = tuple[ufl.classes.Integral, SubdomainData | None]
"""An integral and its subdomain data."""


class Source(NamedTuple):
    """A possible source of jumps: the tagged measures, a coefficient or a condition.

    Attributes:
        what: A description, with which a warning begins.
        labels: A function that returns an integer for each owned cell. Cells in which the source
            has the same value get the same integer. Collective.
        may_change: Whether the source can take other values later.
    """

    what: str
    labels: Callable[[], Array]
    may_change: bool


def sources(forms: Sequence[ufl.Form], msh: mesh.Mesh) -> Iterator[Source]:
    """Yield the tagged measures, discontinuous functions and conditions on the coordinates."""
    integrals = [(i, data_of(i, form)) for form in forms for i in form.integrals_by_type("cell")]
    if tagged := [(i, data) for i, data in integrals if i.subdomain_id() != "everywhere"]:
        yield Source("The dx(tag) integrals differ", partial(_by_integrand, msh, tagged), False)
    used: dict[ufl.classes.Expr, list[Where]] = defaultdict(list)
    for where in integrals:
        for e in unique_pre_traversal(where[0].integrand()):
            if isinstance(e, fem.Function) and is_discontinuous(e):
                used[e].append(where)
            elif isinstance(e, ufl.classes.Conditional) and is_coordinate_condition(
                e.ufl_operands[0]
            ):
                used[e.ufl_operands[0]].append(where)
    for e, wheres in used.items():
        is_function = isinstance(e, fem.Function)
        what = f"The Function {e.name!r} jumps" if is_function else "A ufl.conditional switches"
        yield Source(what, partial(_by_value, msh, e, wheres), is_function)


def _by_integrand(msh: mesh.Mesh, integrals: Sequence[Where]) -> Array:
    """Label the owned cells, with equal labels for cell tags that have the same integrands."""
    cells = owned_cells(msh)
    numbers: dict[ufl.classes.Expr, int] = {}
    found: dict[int, dict[int, set[int]]] = defaultdict(lambda: defaultdict(set))
    for integral, data in integrals:  # grouped by subdomain data, and then by tag
        for tag in np.ravel(integral.subdomain_id()).tolist():
            found[id(data)][tag].add(numbers.setdefault(integral.integrand(), len(numbers)))
    columns = []
    for key, data in {id(data): data for _, data in integrals}.items():
        kinds: dict[frozenset[int], int] = {}
        tags = np.array(sorted(found[key]))
        kind = np.array([kinds.setdefault(frozenset(found[key][t]), len(kinds)) for t in tags])
        of_cells = tag_of_each(cells, data)
        position = np.searchsorted(tags[:-1], of_cells)
        columns.append(np.where(tags[position] == of_cells, kind[position], -1))
    return hash_rows(*columns)


def _by_value(msh: mesh.Mesh, e: ufl.classes.Expr, integrals: Sequence[Where]) -> Array:
    """Label the owned cells by the value of a function or a condition. Collective.

    All cells outside the ``integrals`` share one label.
    """
    cells = owned_cells(msh)
    with collective(msh.comm):
        if isinstance(e, fem.Function):
            columns = _means(e, msh, cells)
        else:
            outcome = Program.of_expression(ufl.conditional(e, 1.0, 2.0))(midpoints(msh, cells))[0]
            columns = np.broadcast_to(outcome, (len(cells), 1)).T
    parts = (columns.real, columns.imag) if np.iscomplexobj(columns) else (columns,)
    # Adding 0.0 turns −0 into 0, whose bits would hash differently.
    labels = hash_rows(*rounded(np.vstack(parts)) + 0.0)
    if any(integral.subdomain_id() == "everywhere" for integral, _ in integrals):
        return labels
    covered = np.zeros(len(cells), dtype=bool)
    for key, data in {id(data): data for _, data in integrals}.items():
        tags = [np.ravel(i.subdomain_id()) for i, other in integrals if id(other) == key]
        covered |= np.isin(tag_of_each(cells, data), np.concatenate(tags))
    return np.where(covered, labels, 1)


def _means(u: fem.Function, msh: mesh.Mesh, cells: Array) -> Array:
    """Return the mean of each cell's dofs, ``(block size, cells)``, or zero outside a submesh."""
    dofmap = u.function_space.dofmap
    means = u.x.array.reshape(-1, dofmap.bs).T.take(dofmap.list.T, axis=1).mean(1)
    if submeshes.lives_on(u, msh):
        return means[:, : len(cells)]
    return np.pad(means, ((0, 0), (0, 1)))[:, submeshes.cells_of(u, msh, cells)]


def is_coordinate_condition(condition: ufl.classes.Condition) -> bool:
    """Return whether a condition depends on the coordinates, and on no function."""
    terminals = unique_pre_traversal(condition)
    has_x = any(isinstance(terminal, ufl.SpatialCoordinate) for terminal in terminals)
    return has_x and is_geometric(condition)

"""Warn about terms that do not have their intended effect at a cut interface."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np
import ufl
from ufl import classes as c
from ufl.algorithms import extract_arguments
from ufl.algorithms.renumbering import renumber_indices
from ufl.corealg.traversal import unique_pre_traversal

from ..._boundary.record import BoundaryRecord
from ..._extension.fields import Field, field_of
from ..._extension.points import CellPoints
from ..._pointwise import Program
from ..._support.arrays import norm, place
from ..._support.parallel import anywhere, collective
from ..._support.reporting import warn
from ..analysis.interior_facets import cut_sides
from ..analysis.jumps import is_coordinate_condition
from ..analysis.subdomains import data_of

_NEAR = 0.1  # a condition counts if it switches within this fraction of the gap from the interface
_STRAIGHT = 1e-8  # a gap below this many cell heights counts as zero


def warn_of_jumps(
    boundary: BoundaryRecord, forms: Sequence[ufl.Form], joined: Collection[Field]
) -> bool:
    """Warn if a ``dS(tag)`` term has the jump of a field that is kept continuous. Collective.

    ``joined`` are the fields that are kept continuous across the cut. Returns whether a warning was
    issued.
    """
    for form in forms:
        for integral in form.integrals_by_type("interior_facet"):
            tag = integral.subdomain_id()
            if tag == "everywhere" or not any(field in joined for field in _jumping(integral)):
                continue
            if anywhere(boundary.mesh.comm, cut_sides(boundary, tag, data_of(integral, form))):
                warn(
                    f"A term in dS({tag}) contains the jump of a field that split_regions keeps "
                    "continuous across this interface, so the term has no effect. You do not need "
                    "it to enforce continuity. For a contact resistance or a spring layer, add "
                    "pefem_dolfinx.unbonded(facets, V) to the conditions."
                )
                return True
    return False


def _jumping(integral: c.Integral) -> Iterator[Field]:
    """Yield the fields of test and trial functions whose jump in value occurs in an integral."""
    parts = list(unique_pre_traversal(integral.integrand()))
    n = ufl.FacetNormal(integral.ufl_domain())
    sums = {renumber_indices(e) for e in parts if isinstance(e, c.Sum) and not e.ufl_free_indices}
    for e in (part.ufl_operands[0] for part in parts if isinstance(part, c.PositiveRestricted)):
        if e.ufl_free_indices or len(arguments := extract_arguments(e)) != 1 or not _is_part(e):
            continue
        jumps = {e("+") - e("-"), e("-") - e("+")}
        if e.ufl_shape in ((), n.ufl_shape):
            jumps.add(ufl.jump(e, n))
        if sums.intersection(map(renumber_indices, jumps)):
            whole = sum(e[index] for index in np.ndindex(e.ufl_shape)) if e.ufl_shape else e
            for (jet,) in Program.of_integrand(whole).outputs:
                yield field_of(arguments[0].ufl_element(), jet.component)


def _is_part(e: c.Expr) -> bool:
    """Return whether an expression only selects components of a test or trial function."""
    kinds = (c.Argument, c.Indexed, c.MultiIndex, c.ListTensor)
    return all(isinstance(part, kinds) for part in unique_pre_traversal(e))


def warn_of_conditionals(boundary: BoundaryRecord, forms: Sequence[ufl.Form]) -> bool:
    """Warn if a ``conditional`` switches on a true interface. Collective.

    Such a conditional has the wrong value at any quadrature point between a facet and the
    interface. Returns whether a warning was issued.
    """
    conditions = dict.fromkeys(
        e.ufl_operands[0]
        for form in forms
        for integral in form.integrals_by_type("cell")
        for e in unique_pre_traversal(integral.integrand())
        if isinstance(e, c.Conditional) and is_coordinate_condition(e.ufl_operands[0])
    )
    if not conditions:
        return False
    facets = boundary.facets
    comm = boundary.mesh.comm
    index = np.flatnonzero((facets.side > 0) & boundary.eta.curved)
    middle = np.full((1, facets.tdim - 1), 1 / facets.tdim)
    with collective(comm):
        eta = boundary.eta.at(index, middle)[0]  # (gdim, facets, 1)
        gap = eta - facets.xi(index, middle)
        points = CellPoints(boundary.mesh, facets.cells[index], eta + gap * [-_NEAR, _NEAR])
        switches = np.zeros(len(index), dtype=bool)
        for condition in conditions:
            outcome = Program.of_expression(ufl.conditional(condition, 1.0, 2.0))(points)[0]
            before, behind = np.broadcast_to(outcome, (len(index), 2)).T
            switches |= before != behind
        switches &= norm(gap[..., 0]) > _STRAIGHT * facets.height[index]
    # The boundary of an unrelated region may cross the interface at one or two facet midpoints.
    counts = comm.allgather((int(switches.sum()), place(eta[:, switches][:, :1, 0])))
    count = sum(n for n, _ in counts)
    where = max(counts)[1]
    if count <= 2:
        return False
    warn(
        f"A conditional of the coordinates switches on the interface near {where}. The true "
        "interface passes through the straight cells there, so some quadrature points may get the "
        "value of the other region, and the accuracy gained by split_regions is lost. Select the "
        "regions with dx(tag) or with a DG0 Function instead."
    )
    return True

"""Warn about functions that were set on too few dofs to be extended to the true boundary."""

from dolfinx import fem

from ..._support.reporting import warn
from ..conditions.constraints import Constraints
from ..interior.prepared import PreparedForm
from ..terms.measures import Measures


def warn_of_trace_only_values(rows: Constraints, measures: Measures) -> None:
    """Warn if a boundary value is a Function that is set on the boundary dofs only. Collective.

    That is enough in DOLFINx, but the extension uses all dofs of the boundary cells.
    """
    facets = measures.facets
    curved = measures.boundary.eta.curved
    conditions = dict.fromkeys([*(part.condition for part in rows.declared), *rows.joints])
    if any(c.value.is_trace_only(facets, c.mask & curved) for c in conditions):
        warn(
            "A boundary value is a Function that is zero except at the boundary dofs. PE-FEM "
            "evaluates it on the true boundary by extending the polynomial of each boundary cell, "
            "so the zeros at the cell's other dofs give wrong values. Interpolate a smooth "
            "function on all dofs, or pass a number, a UFL expression or a callable."
        )


def warn_of_boundary_only_loads(form: PreparedForm, measures: Measures) -> None:
    """Warn if a Function in a linear form's ``ds`` terms is set in the boundary cells only.

    The form's functions must have been loaded. Collective.
    """
    in_ds_terms = [t for i in form.integrals if not i.volume for t in i.program.terminals]
    functions = dict.fromkeys(t for t in in_ds_terms if isinstance(t, fem.Function))
    if names := [u.name for u in functions if measures.fits.is_set_only_at_boundary(u)]:
        warn(
            f"The Function {names[0]!r} in a ds term is zero except in the boundary cells. Where "
            "the gap between the mesh and the true boundary is wide, PE-FEM fits the Function over "
            "the neighbouring cells too, so the zeros there give wrong values. Interpolate it on "
            "all cells, or write it as a UFL expression."
        )

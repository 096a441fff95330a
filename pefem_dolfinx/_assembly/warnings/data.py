"""Warn of functions that were set on too few dofs to be extended."""

from dolfinx import fem

from ..._support.reporting import warn
from ..conditions.constraints import Constraints
from ..interior.prepared import PreparedForm
from ..terms.measures import Measures


def warn_of_bare_values(rows: Constraints, measures: Measures) -> None:
    """Warn of a habit that is right in DOLFINx and wrong here. Collective."""
    facets = measures.facets
    curved = measures.boundary.eta.curved
    conditions = dict.fromkeys(part.condition for part in rows.parts)
    if any(c.value.is_trace_only(facets, c.mask & curved) for c in conditions):
        warn(
            "A boundary value is a Function that is zero except at the boundary dofs. Its "
            "polynomials are extended to the true boundary, which then gives wrong values. "
            "Interpolate a smooth function, or pass a number, an expression or a callable."
        )


def warn_of_cut_off_loads(form: PreparedForm, measures: Measures) -> None:
    """The same for the loaded functions of a linear form's ``ds`` terms. Collective."""
    on_walls = [t for i in form.integrals if not i.volume for t in i.program.terminals]
    functions = dict.fromkeys(t for t in on_walls if isinstance(t, fem.Function))
    if cut := [u.name for u in functions if measures.fits.is_cut_off(u)]:
        warn(
            f"The Function {cut[0]!r} in a ds term is zero except in the boundary cells. Where "
            "the gap is wide it is extended from their neighbours too, which then gives wrong "
            "values. Interpolate it on all cells, or write it as an expression."
        )

"""The ties of interfaces in the free functions.

Their right-hand side is zero, so matrices need not agree on their θ. Each form has its own, and the
ties then behave in sums, products and eigenvalue problems as the form's other rows do. Only a
residual needs the θ of its Jacobian.
"""

from collections.abc import Callable

import numpy as np
import ufl

from ..._assembly.conditions.constraints import Constraints
from ..._assembly.conditions.continuity import STALE
from ..._support.arrays import Array
from ..._support.parallel import anywhere
from ..._support.reporting import warn
from .memory import FreeForm, SpaceMemory
from .pieces import Lifted

_UNLIKE = 1e8


def continuity_scales(form: FreeForm, rows: Constraints, find_sizes: Callable[[], Array]) -> Array:
    """θ for the ties in a form's matrix. Collective."""
    assert rows.continuity is not None and rows.duplicates is not None
    joined, theta = form.continuity_scales or ((), np.zeros(0))
    if joined != rows.duplicates.fields:
        theta = rows.continuity.scales(find_sizes())
        if not anywhere(rows.V.mesh.comm, ~np.isfinite(theta)):  # the user may mend such a form
            form.continuity_scales = rows.duplicates.fields, theta
    return theta


def follow_sizes(form: FreeForm, rows: Constraints, sizes: Array) -> None:
    """Drop a form's θ if its rows have left it far behind, unless a residual has it. Collective."""
    assert rows.continuity is not None
    if form.continuity_scales is None:
        return
    factor = rows.continuity.distance(form.continuity_scales[1], rows.continuity.scales(sizes))
    if not form.in_residuals and factor > STALE:
        form.continuity_scales = None
    elif factor > _UNLIKE:
        warn(
            f"The coefficients of a Jacobian have changed by a factor of {factor:.0e}, and its "
            "rows at the interfaces keep their first scale. That costs as many digits. Compile "
            "the form again."
        )


def jacobian_of(memory: SpaceMemory, lifted: Lifted | None) -> FreeForm:
    """The form whose matrix a residual is for. Collective."""
    square = [form for form in memory.forms() if list(form.spaces) == [memory.space()] * 2]
    named = [form for form in square if lifted and lifted.form and form is lifted.form()]
    for forms in (named, square, list(filter(_is_derivative, square))):
        if len(forms) == 1:
            forms[0].in_residuals = True
            return forms[0]
    raise ValueError(
        "The rows of a residual at the interfaces have the scale of its Jacobian, and set_bc "
        "cannot tell which bilinear form that is. Call apply_lifting(b, [J], [bcs], [x0], alpha) "
        "first, even if bcs is empty."
    )


def _is_derivative(form: FreeForm) -> bool:
    integrals = () if form.prepared is None else form.prepared.form.integrals()
    return any(isinstance(i.integrand(), ufl.classes.CoefficientDerivative) for i in integrals)


def warn_if_never_set(form: FreeForm, memory: SpaceMemory) -> None:
    """At a matrix's assembly: warn of a Newton loop that does without ``set_bc``."""
    if form.continuity_scales is not None and not memory.knows_set_bc and _is_derivative(form):
        memory.knows_set_bc = True
        warn(
            "A Jacobian is assembled again, and set_bc has never been called. A residual gets the "
            "jump at the interfaces from it, and otherwise Newton's method keeps the jump of the "
            "first guess. Call set_bc(b, bcs, x0, alpha) even if bcs is empty."
        )

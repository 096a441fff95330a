"""The scale θ of the continuity constraints in the free functions.

The right-hand side of these constraints is zero, so different matrices need not agree on θ. Each
form has its own θ. In sums, products and eigenvalue problems, the constraints then behave like the
form's other rows. Only a residual needs the same θ as its Jacobian.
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

_UNLIKE = 1e8  # warn if a θ that cannot be changed is off by more than this factor


def continuity_scales(form: FreeForm, rows: Constraints, find_sizes: Callable[[], Array]) -> Array:
    """Return θ for the continuity constraints in a form's matrix, and store it. Collective."""
    assert rows.continuity is not None and rows.duplicates is not None
    joined, theta = form.continuity_scales or ((), np.zeros(0))
    if joined != rows.duplicates.fields:
        theta = rows.continuity.scales(find_sizes())
        if not anywhere(rows.V.mesh.comm, ~np.isfinite(theta)):  # the user may still fix the data
            form.continuity_scales = rows.duplicates.fields, theta
    return theta


def follow_sizes(form: FreeForm, rows: Constraints, sizes: Array) -> None:
    """Discard a form's stored θ if it no longer suits the ``sizes`` of its rows. Collective.

    If a residual has used that θ, it must stay, and a large mismatch gives a warning instead.
    """
    assert rows.continuity is not None
    if form.continuity_scales is None:
        return
    factor = rows.continuity.distance(form.continuity_scales[1], rows.continuity.scales(sizes))
    if not form.in_residuals and factor > STALE:
        form.continuity_scales = None
    elif factor > _UNLIKE:
        warn(
            f"The coefficients of a Jacobian have changed by a factor of {factor:.0e}, but its "
            "rows at the interfaces keep their first scale. Round-off errors grow by that factor. "
            "Compile the form again with pefem_dolfinx.form."
        )


def jacobian_of(memory: SpaceMemory, lifted: Lifted | None) -> FreeForm:
    """Return the bilinear form that is the Jacobian of a residual on this space. Collective.

    It is the form that was passed to ``apply_lifting``, or else the only bilinear form on the
    space, or else the only one made by ``ufl.derivative``.
    """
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
    """Warn if a Jacobian is assembled a second time although ``set_bc`` was never called."""
    if form.continuity_scales is not None and not memory.knows_set_bc and _is_derivative(form):
        memory.knows_set_bc = True
        warn(
            "A Jacobian is assembled again, and set_bc has never been called. set_bc puts the "
            "jump at the interfaces into the residual. Without it, Newton's method keeps the jump "
            "of the initial guess. Call set_bc(b, bcs, x0, alpha) even if bcs is empty."
        )

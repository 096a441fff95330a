"""Which bilinear form gives its scale to the continuity constraints of a residual."""

import ufl

from ..._support.reporting import warn
from ..state.ledger import Lifted
from ..state.memory import FreeForm, SpaceMemory
from . import log_guess


def jacobian_of(memory: SpaceMemory, lifted: Lifted | None) -> FreeForm:
    """Return the bilinear form that is the Jacobian of a residual on this space. Collective.

    It is the form that was passed to ``apply_lifting``, or else the only bilinear form on the
    space, or else the only one made by ``ufl.derivative``.
    """
    square = [form for form in memory.forms() if list(form.spaces) == [memory.space()] * 2]
    named = [form for form in square if lifted and lifted.form and form is lifted.form()]
    for forms in (named, square, list(filter(_is_derivative, square))):
        if len(forms) == 1:
            if forms is not named:
                guess = "the Jacobian is the only bilinear form or derivative on the space"
                log_guess(forms[0].spaces[0].mesh.comm, guess, "pass it to apply_lifting")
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
    if form.setting is not None and not memory.knows_set_bc and _is_derivative(form):
        memory.knows_set_bc = True
        warn(
            "A Jacobian is assembled again, and set_bc has never been called. set_bc puts the "
            "jump at the interfaces into the residual. Without it, Newton's method keeps the jump "
            "of the initial guess. Call set_bc(b, bcs, x0, alpha) even if bcs is empty."
        )

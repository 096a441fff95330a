"""The ties of interfaces in the free functions.

Their right-hand side is zero, so matrices need not agree on their θ. Each form has its own, and the
ties then behave in sums, products and eigenvalue problems as the form's other rows do. Only a
residual needs the θ of its Jacobian.
"""

from collections.abc import Callable

import numpy as np
import ufl

from .._assembly.conditions.constraints import Constraints
from .._support.arrays import Array
from .._support.parallel import anywhere
from .._support.reporting import warn
from .memory import FreeForm, SpaceMemory


def tie_scales(form: FreeForm, rows: Constraints, find_sizes: Callable[[], Array]) -> Array:
    """θ for the ties in a form's matrix. It stays what it first was. Collective."""
    assert rows.ties is not None and rows.copies is not None
    joined, theta = form.tie_scales or ((), np.zeros(0))
    if joined != rows.copies.fields:
        theta = rows.ties.scales(find_sizes())
        if not anywhere(rows.V.mesh.comm, ~np.isfinite(theta)):  # the user may mend such a form
            form.tie_scales = rows.copies.fields, theta
    return theta


def warn_if_never_set(form: FreeForm, memory: SpaceMemory) -> None:
    """At a matrix's assembly: warn of a Newton loop that does without ``set_bc``."""
    if form.prepared is None or form.tie_scales is None or memory.knows_set_bc:
        return
    integrands = (integral.integrand() for integral in form.prepared.form.integrals())
    if any(isinstance(e, ufl.classes.CoefficientDerivative) for e in integrands):
        memory.knows_set_bc = True
        warn(
            "A Jacobian is assembled again, and set_bc has never been called. A residual gets the "
            "jump at the interfaces from it, and otherwise Newton's method keeps the jump of the "
            "first guess. Call set_bc(b, bcs, x0, alpha) even if bcs is empty."
        )

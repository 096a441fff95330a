"""Warn about a coefficient that the boundary cells of the symmetric form do not resolve."""

import numpy as np

from ..._boundary.diagnosis.diagnosis import worst
from ..._extension.points import CellPoints, midpoints
from ..._pointwise import Key
from ..._support.arrays import place
from ..._support.reporting import warn
from ..analysis.character import coefficients
from ..forms import ExtendedForm

# The jump rule leaves a margin of 2.5 for a coefficient that is larger on the boundary than in the
# cell. In trials, the first indefinite matrices had a ratio of about 10.
_MOST_RATIO = 5.0


def warn_if_unresolved(form: ExtendedForm) -> bool:
    """Warn if a diffusion coefficient rises steeply towards a curved face. Collective.

    Returns:
        Whether a warning was given. The tangent of a nonlinear flux is not checked.
    """
    if any(integral.program.differentiated for integral in form.integrals):
        return False
    boundary = form.prepared.boundary
    curved = boundary.eta.curved
    cells = boundary.facets.cells[curved]
    where = boundary.diagnosis.where[:, curved]

    def is_diffusion(key: Key) -> bool:
        v, u = key
        return v[1:] == u[1:] and len(v.derivative) == 1

    inside = coefficients(form, midpoints(boundary.mesh, cells), is_diffusion)
    on_face = coefficients(form, CellPoints(boundary.mesh, cells, where[..., None]), is_diffusion)
    ratio = np.zeros(len(cells))
    for component in {v.component for v, _ in inside}:
        outer, inner = (
            sum(np.abs(C) for (v, _), C in found.items() if v.component == component)
            for found in (on_face, inside)
        )
        ratio = np.fmax(ratio, outer / np.maximum(inner, 1e-300))
    largest, point = worst(boundary.mesh.comm, ratio, where)
    if largest > _MOST_RATIO:
        warn(
            f"Near {place(point)}, the coefficient of the flux is {largest:.2g} times as large on "
            "the true boundary as in the middle of the cell. The symmetric form's matrix may then "
            "not be positive definite. Use smaller cells there, or mesh a coating as a region."
        )
    return largest > _MOST_RATIO

"""Warn about time steps on a mesh whose gaps are beyond those shown to be stable."""

import numpy as np

from ..._boundary.diagnosis.diagnosis import worst
from ..._extension.fields import PiolaField, fields
from ..._support.arrays import Array, place
from ..._support.parallel import anywhere, extent
from ..._support.reporting import warn
from ..analysis.character import diagonal_coefficients
from ..forms import ExtendedForm, Setting

# The limits come from benchmarks/studies/stability.py. The manual reports its results.
_GAP = {2: (0.8, 0.8, 0.8, 0.8, 0.8, 0.65), 3: (0.8, 0.8, 0.7, 0.6, 0.6, 0.2)}
"""For each dimension, the largest stable gap in cell heights, for degrees 1 to 6."""
_MIXED_3D = 0.6  # the largest stable gap at an interface in 3D, with several fields
# Limits on gap · k (k + 1). A pair gives the limits for one field and for several fields.
_THIN = 15.0, 5.0  # in a cell that spans a wall or a coating
_THIN_3D = 5.0, 0.8  # at an interface of such a cell in 3D
_POINTWISE = 3.0  # with natural="pointwise", reduced integration or quadrature elements
_UNREMEDIED = 1.2  # without the patch fit and the blend, and for degrees that were not surveyed

# A form counts as a time step if diffusion takes more than this many steps to cross the domain.
SHORT_STEP = 100.0
# A mode that grows in time is a spurious eigenvector of the same matrices.
EIGENVALUES = "An eigenvalue problem is affected: some eigenvalues may be wrong or spurious."


def warn_if_unstable(form: ExtendedForm, setting: Setting) -> bool:
    """Warn if a diagonal block is a time step and the gaps are too wide for it. Collective.

    Returns whether a warning was issued.
    """
    measures = setting.measures
    k = max(setting.k, 1)
    diagnosis = measures.diagnosis
    comm = measures.facets.mesh.comm
    V = form.spaces[0]
    if any(
        isinstance(f, PiolaField) or setting.is_multiplier(V, f) for f in fields(V.ufl_element())
    ):
        return False  # these families are checked in families.py
    if diagnosis.largest[0] * k * (k + 1) <= min(_UNREMEDIED, *_THIN_3D):
        return False
    limit, cause = _limits(form, setting)
    excess, where = worst(comm, diagnosis.gap / limit, diagnosis.where)
    if excess <= 1 or not _is_a_time_step(form):
        return False
    gap = worst(comm, diagnosis.gap * (diagnosis.gap / limit == excess), diagnosis.where)[0]
    warn(
        f"Time stepping may be unstable: near {place(where)} the gap between the mesh and the true "
        f"boundary is {gap:.2g} cell heights, but elements of degree {k} are known to be stable "
        f"there only for gaps up to {gap / excess:.2g}{cause}. Use smaller cells along that part "
        "of the boundary, or a lower degree. To see the gaps, print boundary.report(). A steady "
        f"solve or a projection is not affected. {EIGENVALUES}"
    )
    return True


def _limits(form: ExtendedForm, setting: Setting) -> tuple[Array, str]:
    """Return the largest stable gap of each facet, and a phrase for the warning. Collective.

    The phrase names the circumstance that lowers the limit, and may be empty.
    """
    measures = setting.measures
    k = max(setting.k, 1)
    unremedied = _UNREMEDIED / (k * (k + 1))
    limit = dict(enumerate(_GAP[measures.facets.tdim], start=1)).get(k, unremedied)
    cause = ""
    if measures.diagnosis.too_thin:
        limit = unremedied
        cause = " in so thin a wall"
    elif not measures.fitted:
        limit = unremedied
        cause = ' in a matrix of the kind "is"'
    elif any(integral.sampling and not integral.sampling.nodal for integral in form.integrals):
        limit = min(limit, _POINTWISE / (k * (k + 1)))
        cause = " with reduced integration or quadrature elements"
    elif setting.natural == "pointwise":
        limit = min(limit, _POINTWISE / (k * (k + 1)))
        cause = ' with natural="pointwise"'
    element = form.spaces[0].ufl_element()
    isolated = np.any([measures.fits.without_neighbours(f) for f in fields(element)], axis=0)
    limits = np.where(isolated, min(2 * unremedied, limit), limit)
    return np.minimum(limits, _of_thin_cells_and_interfaces(setting, k)), cause


def _of_thin_cells_and_interfaces(setting: Setting, k: int) -> Array:
    """Return each facet's gap limit due to a thin wall or an interface, or else infinity."""
    measures = setting.measures
    mixed = setting.several_fields
    thin = measures.diagnosis.thin
    in_3d = (measures.facets.side != 0) & (measures.facets.tdim == 3)
    thin_limit = np.where(in_3d, _THIN_3D[mixed], _THIN[mixed]) / (k * (k + 1))
    return np.minimum(
        np.where(thin, thin_limit, np.inf), np.where(in_3d & mixed, _MIXED_3D, np.inf)
    )


def _is_a_time_step(form: ExtendedForm) -> bool:
    """Return whether the mass term outweighs the diffusion on the scale of the domain.

    Collective.
    """
    msh = form.spaces[0].mesh
    mass, diffusion = (diagonal_coefficients(form, order, sample=True) for order in (0, 1))
    size = extent(msh.comm, msh.geometry.x)
    # In a time-harmonic problem the mass term has the opposite sign, and nothing can grow.
    same_sign = (mass * np.conj(diffusion)).real >= 0
    return anywhere(msh.comm, same_sign & (np.abs(mass) * size**2 > SHORT_STEP * np.abs(diffusion)))

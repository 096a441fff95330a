"""Warn of time steps on a mesh where they were not shown to be stable."""

import numpy as np

from ..._boundary.diagnosis.diagnosis import worst
from ..._extension.fields import PiolaField, fields
from ..._support.arrays import Array, place
from ..._support.parallel import anywhere, extent
from ..._support.reporting import warn
from ..analysis.character import diagonal_coefficients
from ..forms import ExtendedForm, Setting

# The limits come from benchmarks/studies/stability.py; docs/time.md has its results.
_GAP = {2: (0.8, 0.8, 0.8, 0.8, 0.8, 0.65), 3: (0.8, 0.8, 0.7, 0.6, 0.6, 0.2)}
"""By dimension, the largest gap in cell heights for degrees 1 to 6."""
_MIXED_3D = 0.6  # that at an interface in 3D, for several fields
# The largest gap · k (k + 1) for one field and for several:
_THIN = 15.0, 5.0  # across a wall or a coating of one cell,
_THIN_3D = 5.0, 0.8  # at the interface of such a cell in 3D,
_POINTWISE = 3.0  # for the pointwise form,
_UNREMEDIED = 1.2  # and wherever the remedies are missing or were not surveyed
SHORT_STEP = 100.0  # steps in the time that diffusion takes to cross the domain


def warn_if_unstable(form: ExtendedForm, setting: Setting) -> bool:
    """Warn if a diagonal block is that of a time step, and its gaps are too large. Collective."""
    measures = setting.measures
    k = max(setting.k, 1)
    diagnosis = measures.diagnosis
    comm = measures.facets.mesh.comm
    V = form.spaces[0]
    if any(
        isinstance(f, PiolaField) or setting.is_multiplier(V, f) for f in fields(V.ufl_element())
    ):
        return False  # see families.py
    if diagnosis.largest[0] * k * (k + 1) <= min(_UNREMEDIED, *_THIN_3D):
        return False
    limit, cause = _limits(form, setting)
    excess, where = worst(comm, diagnosis.gap / limit, diagnosis.where)
    if excess <= 1 or not _is_a_time_step(form):
        return False
    gap = worst(comm, diagnosis.gap * (diagnosis.gap / limit == excess), diagnosis.where)[0]
    warn(
        f"Time stepping may be unstable: near {place(where)} the true boundary is {gap:.2g} cell "
        f"heights from the mesh, and degree {k} is known to be stable there up to "
        f"{gap / excess:.2g}{cause}. Use smaller cells along that wall, or a lower degree; "
        "boundary.report() shows the gaps. A single solve, such as a projection, is not harmed."
    )
    return True


def _limits(form: ExtendedForm, setting: Setting) -> tuple[Array, str]:
    """The stable gap of each facet, and what lowers it, for a message. Collective."""
    measures = setting.measures
    k = max(setting.k, 1)
    bare = _UNREMEDIED / (k * (k + 1))
    limit = dict(enumerate(_GAP[measures.facets.tdim], start=1)).get(k, bare)
    cause = ""
    if measures.diagnosis.too_thin:
        limit = bare
        cause = " in so thin a wall"
    elif not measures.fitted:
        limit = bare
        cause = ' in a matrix of the kind "is"'
    elif any(integral.sampling and not integral.sampling.nodal for integral in form.integrals):
        limit = min(limit, _POINTWISE / (k * (k + 1)))
        cause = " with reduced integration or quadrature elements"
    elif setting.natural == "pointwise":
        limit = min(limit, _POINTWISE / (k * (k + 1)))
        cause = ' with natural="pointwise"'
    alone = np.any([measures.fits.alone(f) for f in fields(form.spaces[0].ufl_element())], axis=0)
    limits = np.where(alone, min(2 * bare, limit), limit)
    return np.minimum(limits, _of_thin_cells_and_interfaces(setting, k)), cause


def _of_thin_cells_and_interfaces(setting: Setting, k: int) -> Array:
    """The stable gap of the facets that are either, and otherwise infinity."""
    measures = setting.measures
    mixed = setting.several_fields
    thin = measures.diagnosis.thin
    in_3d = (measures.facets.side != 0) & (measures.facets.tdim == 3)
    across = np.where(in_3d, _THIN_3D[mixed], _THIN[mixed]) / (k * (k + 1))
    return np.minimum(np.where(thin, across, np.inf), np.where(in_3d & mixed, _MIXED_3D, np.inf))


def _is_a_time_step(form: ExtendedForm) -> bool:
    """Whether the form has a mass term that outweighs its diffusion at the size of the domain."""
    msh = form.spaces[0].mesh
    mass, diffusion = (diagonal_coefficients(form, order, sample=True) for order in (0, 1))
    size = extent(msh.comm, msh.geometry.x)
    # Waves of one frequency have a mass term of the opposite sign, and do not grow.
    same_sign = (mass * np.conj(diffusion)).real >= 0
    return anywhere(msh.comm, same_sign & (np.abs(mass) * size**2 > SHORT_STEP * np.abs(diffusion)))

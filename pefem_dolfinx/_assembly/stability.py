"""Warn of time steps on a mesh where they were not shown to be stable."""

import numpy as np

from .._support.arrays import place
from .._support.parallel import anywhere, extent
from .._support.reporting import warn
from .character import diagonal_coefficients
from .forms import ExtendedForm, Setting

# The limits come from benchmarks/stability.py; docs/time.md has its results.
_GAP = {1: 0.8, 2: 0.8, 3: 0.8, 4: 0.7, 5: 0.7, 6: 0.3}  # by degree, in cell heights
_UNREMEDIED = 1.0  # gap · k (k + 1), for higher degrees and for the pointwise form
_SHORT_STEP = 100.0  # steps in the time that diffusion takes to cross the domain


def stable_gap(k: int, natural: str) -> float:
    """The gap up to which time stepping is stable."""
    if natural == "conservative" and k in _GAP:
        return _GAP[k]
    return _UNREMEDIED / (k * (k + 1))


def warn_if_unstable(form: ExtendedForm, setting: Setting) -> bool:
    """Warn if a diagonal block is that of a time step, and its gaps are too large. Collective."""
    measures, k = setting.measures, max(setting.k, 1)
    if measures.fit.largest[0] <= stable_gap(k, setting.natural) or not _is_a_time_step(form):
        return False
    gap, where = measures.fit.largest
    remedy = "Use smaller cells along the wall there (boundary.report() shows where)"
    remedy += " or a lower degree." if setting.natural == "conservative" else ""
    remedy += ', or natural="conservative".' if setting.natural == "pointwise" else ""
    warn(
        f"Time stepping may be unstable: near {place(where)} the true boundary is {gap:.2g} cell "
        f"heights from the mesh, and degree {k} is stable up to "
        f"{stable_gap(k, setting.natural):.2g}. {remedy}"
    )
    return True


def _is_a_time_step(form: ExtendedForm) -> bool:
    """Whether the form has a mass term that outweighs its diffusion at the size of the domain."""
    msh = form.spaces[0].mesh
    mass, diffusion = (diagonal_coefficients(form, order, sample=True) for order in (0, 1))
    size = extent(msh.comm, msh.geometry.x)
    # Waves of one frequency have a mass term of the opposite sign, and do not grow.
    same_sign = (mass * np.conj(diffusion)).real >= 0
    return anywhere(
        msh.comm, same_sign & (np.abs(mass) * size**2 > _SHORT_STEP * np.abs(diffusion))
    )

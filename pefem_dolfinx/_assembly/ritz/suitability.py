"""Find the forms whose eigenvalues a Rayleigh-Ritz step would not improve."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._boundary.diagnosis.diagnosis import is_common
from ..._extension.fields import fields, piola_fields
from ..._pointwise import ACROSS, Values
from ..._support.parallel import anywhere, collective
from ..analysis.integrals import Integral
from ..system import System
from ..terms.measures import Measures, Place, Rule
from .integrand import BlockIntegral, Integrand, at_facets, covered_facets, face_batches

# The largest α h / κ for a term α u v on a facet of diameter h, beside κ ∇u·∇v in its cell. On a
# curved face, α multiplies the square of a part of E u that the computed mode does not control. On
# a flat face, it multiplies only the square of the round-off.
_STIFFEST_CURVED = 1e4
_STIFFEST_FLAT = 1e16

# The largest reach (see Diagnosis.reach) times k (k + 1) in 3D. These families have no patch fit,
# so beyond it their modes have large errors in single cells, which the step squares.
_WIDEST_HCURL = 2.5
_WIDEST_HDIV = 8.0
# For all families: where many subtracted slivers are deeper than this, in cell heights, they take
# more energy from a mode than their cells have. A few such cells do little harm.
_DEEPEST = 0.8


def has_symmetric_form(integral: Integral, system: System) -> bool:
    """Return whether the terms of this package are consistent with an assembled integral."""
    if not integral.volume:  # the jumps along the edges of the true facets would need terms too
        return not any(v.derivative and u.derivative for v, u in integral.program.outputs)
    if integral.sampling is None:
        return True
    # A quadrature element is harmless if its rule is exact enough.
    found = [field for V in system.spaces for field in fields(V.ufl_element()) if not field.real]
    k = max(field.degree for field in found)
    return not replace(integral.sampling, stored=False).is_inexact(k, strict=len(found) > 1)


def has_too_wide_gaps(system: System, measures: Measures) -> bool:
    """Return whether the gaps of a 3D mesh are too wide for the elements. Collective."""
    if measures.facets.tdim == 2:
        return False
    if is_common(measures.boundary.eta, measures.diagnosis.depth > _DEEPEST):
        return True
    limits = [
        (_WIDEST_HCURL if field.covariant else _WIDEST_HDIV) / (field.degree * (field.degree + 1))
        for V in system.spaces
        for field in piola_fields(V.ufl_element())
    ]
    return anywhere(system.comm, measures.diagnosis.reach > min(limits, default=np.inf))


def has_penalty(
    volume: Sequence[BlockIntegral], surface: Sequence[BlockIntegral], measures: Measures
) -> bool:
    """Return whether a term on the true boundary is stiff enough to be a constraint. Collective."""
    facets = measures.facets
    limit = np.where(measures.boundary.eta.curved, _STIFFEST_CURVED, _STIFFEST_FLAT)
    covered = covered_facets(surface, len(facets))
    rule = Rule(Place.SURFACE, 0, 2, patch_fitted=False)
    found = False
    with collective(facets.mesh.comm):
        for batch in face_batches(measures, rule, np.flatnonzero(covered)):
            terminals = batch.terminals()
            alpha = _diagonal(at_facets(surface, batch.index, terminals), 0)
            kappa = _diagonal(at_facets(volume, batch.index, terminals), 1)
            allowed = (limit / facets.diameter)[batch.index, None]
            for c in alpha.keys() & kappa.keys():
                found |= bool(np.any((alpha[c] > allowed * kappa[c]) & np.greater(kappa[c], 0)))
    return anywhere(facets.mesh.comm, found)


def _diagonal(integrand: Integrand, order: int) -> dict[int, Values]:
    """Return each component's largest coefficient of ``u v``, or for order 1 of ``∂u ∂v``."""
    sizes: dict[int, Values] = {}
    for (v, u), C in integrand.items():
        if v[1:] == u[1:] and len(v.derivative) == order and u.number != ACROSS[1]:
            sizes[v.component] = np.maximum(sizes.get(v.component, 0.0), np.abs(C))
    return sizes

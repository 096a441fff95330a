"""Functionals over the true domain."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem

from .._kernels.build import SCALAR
from .._support.parallel import collective
from .analysis import materials
from .analysis.integrals import Integral
from .interior.prepared import PreparedForm
from .terms.measures import Measures, Place, Rule
from .terms.sampled import value_over


def use_materials_of(
    functions: Sequence[fem.Function], forms: Sequence[ufl.Form], measures: Measures
) -> None:
    """Confine the patches to the materials that functions carry or forms show. Collective."""
    record = measures.boundary
    degrees = [u.ufl_element().embedded_superdegree for u in functions]
    if measures.fits.needed(max(degrees, default=0)):
        found = materials.carried_by(record, functions, data=True)
        found = found or materials.of_forms(record, forms) or materials.by_tags(record)
        measures.set_materials(found)


def local_value(form: PreparedForm, measures: Measures) -> np.number:
    """Return this rank's contribution to a form without arguments. Collective."""
    record = measures.boundary
    interior = form.interior
    if form.crosses:
        measures.enable_twin_cells()
    measures.load(form.functions)
    with collective(record.mesh.comm):
        value = SCALAR.type(0) + (0 if interior is None else fem.assemble_scalar(interior))
        for integral in form.integrals:
            mask = integral.mask & measures.moved if integral.volume else integral.mask
            for batch in measures.batches(_rule(integral), np.flatnonzero(mask)):
                value += value_over(integral, batch)
    return value


def _rule(integral: Integral) -> Rule:
    """Choose the quadrature from the integrand's degree, since there is no test function."""
    k = int(np.clip((integral.estimated + 1) // 2, 2, 8))
    if integral.volume:
        return Rule(Place.SLIVER, max(k, min(integral.estimated, 6)), 2 * k)
    # The other side of a cut has no patch fit, so a jump must not have one on this side.
    return Rule(
        Place.SURFACE, k, integral.surface_degree(k), patch_fitted=not integral.program.crosses
    )

"""Functionals over the true domain."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from .._assembly.reading import materials
from .._assembly.reading.integrals import for_ffcx, read_form
from .._assembly.terms.measures import Measures, Place, Rule
from .._assembly.terms.sampled import value_over
from .._boundary.true_boundary import TrueBoundary, unpack
from .._kernels.build import SCALAR
from .._support.parallel import collective


def integrate(form: ufl.Form, boundary: TrueBoundary) -> Any:
    """The value of a functional over the true domain and its boundary. Collective.

    In ``ds`` integrals, ``SpatialCoordinate`` and ``FacetNormal`` are those of the true boundary.

    Args:
        form: A UFL form without test or trial functions. Its measures may be restricted by tag.
        boundary: The true boundary.

    Returns:
        The sum over all ranks: a float, or a complex number in a complex build.
    """
    record = unpack(boundary)
    if not isinstance(form, ufl.Form):
        raise TypeError(
            f"Expected a UFL form such as u * ufl.dx, not a {type(form).__name__}. "
            "Pass it as written, without fem.form."
        )
    if form.arguments():
        raise ValueError("The form holds a test or trial function. Use a Function in its place.")
    comm, measures = record.mesh.comm, Measures(record)
    integrals, others = read_form(form, measures.facets)
    interior = for_ffcx(integrals, others, record.mesh)
    compiled = None if interior is None else fem.form(interior, dtype=SCALAR)
    degrees = [u.ufl_element().embedded_superdegree for u in form.coefficients()]
    if measures.fits.needed(max(degrees, default=0)):
        measures.keep_to(materials.last_known(record, [form]))
    measures.fits.load(form.coefficients())
    with collective(comm):
        value = SCALAR.type(0) + (0 if compiled is None else fem.assemble_scalar(compiled))
        for integral in integrals:
            k = int(np.clip((integral.estimated + 1) // 2, 2, 8))
            if integral.volume:
                rule = Rule(Place.SLIVER, max(k, min(integral.estimated, 6)), 2 * k)
                mask = integral.mask & record.eta.moved
            else:
                rule, mask = Rule(Place.SURFACE, k, integral.surface_degree(k)), integral.mask
            for batch in measures.batches(rule, np.flatnonzero(mask)):
                value += value_over(integral, batch)
    value = comm.allreduce(value)
    if not np.isfinite(value):
        raise ValueError(
            f"The integral is {value}. Check that the integrand is finite in the mesh, on the true "
            "boundary, and between the two."
        )
    return value.item()

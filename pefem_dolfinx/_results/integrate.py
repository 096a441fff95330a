"""Functionals over the true domain."""

import numpy as np
import ufl

from .._assembly.functional import local_value
from .._assembly.interior.prepared import Compiler, PreparedForm
from .._assembly.terms.measures import Measures
from .._assembly.warnings.cut_terms import warn_of_conditionals
from .._boundary.true_boundary import TrueBoundary, unpack


def integrate(form: ufl.Form, boundary: TrueBoundary) -> float | complex:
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
    prepared = PreparedForm(form, record, Compiler())
    if record.interface is not None:
        warn_of_conditionals(record, [form])
    value = record.mesh.comm.allreduce(local_value(prepared, Measures(record)))
    if not np.isfinite(value):
        raise ValueError(
            f"The integral is {value}. Check that the integrand is finite in the mesh, on the true "
            "boundary, and between the two."
        )
    return value.item()

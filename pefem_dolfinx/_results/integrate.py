"""Functionals over the true domain."""

import numpy as np
import ufl

from .._assembly.functional import local_value, use_materials_of
from .._assembly.interior.prepared import Compiler, PreparedForm
from .._assembly.terms.measures import Measures
from .._assembly.warnings.cut_terms import warn_of_conditionals
from .._boundary.true_boundary import TrueBoundary, unpack


def integrate(form: ufl.Form, boundary: TrueBoundary) -> float | complex:
    """Integrate a functional over the true domain and its boundary. Collective.

    In ``ds`` integrals, ``SpatialCoordinate`` and ``FacetNormal`` are those of the true boundary.

    Args:
        form: A UFL form without test or trial functions, not compiled with ``fem.form``. Its
            measures may be restricted by tag.
        boundary: The true boundary of the form's mesh.

    Returns:
        The value, summed over all ranks. It is a float, or a complex number in a complex build.

    Raises:
        TypeError: If ``form`` is not a UFL form, or ``boundary`` is not a :class:`TrueBoundary`.
        ValueError: If the form contains a test or trial function, is on another mesh, uses an
            unknown tag or has a value that is not finite, or the mesh has moved since ``boundary``
            was created.
        NotImplementedError: If an element, a UFL operator or a quadrature rule in the form is not
            supported.

    Example:
        The unit disk has the area π, and the flux of x through its boundary is 2π.

        >>> data = pefem.io.read_cad("demos/geometry/disk.geo", MPI.COMM_WORLD, h=0.5)
        >>> x = ufl.SpatialCoordinate(data.mesh)
        >>> n = ufl.FacetNormal(data.mesh)
        >>> area = pefem.integrate(1 * ufl.dx(data.mesh), data.boundary)
        >>> flux = pefem.integrate(ufl.dot(x, n) * ufl.ds, data.boundary)
        >>> print(f"{area:.8f} {flux:.8f}")
        3.14159265 6.28318531
    """
    record = unpack(boundary)
    if not isinstance(form, ufl.Form):
        raise TypeError(
            f"Expected a UFL form such as u * ufl.dx, not a {type(form).__name__}. "
            "Pass it as written, without fem.form."
        )
    if form.arguments():
        raise ValueError("The form contains a test or trial function. Use a Function in its place.")
    prepared = PreparedForm(form, record, Compiler())
    if record.interface is not None:
        warn_of_conditionals(record, [form])
    measures = Measures(record)
    use_materials_of(prepared.functions, [form], measures)
    value = record.mesh.comm.allreduce(local_value(prepared, measures))
    if not np.isfinite(value):
        raise ValueError(
            f"The integral is {value}. Check that the integrand is finite in the mesh, on the true "
            "boundary, and between the two."
        )
    return value.item()

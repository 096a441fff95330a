"""Warn about a curl-curl problem whose matrix has gradients in its null space."""

from ..._extension.fields import piola_fields
from ..._support.parallel import anywhere
from ..._support.reporting import warn
from ..analysis.sizes import term_sizes
from ..matrix import Forms


def warn_if_not_gauged(forms: Forms) -> None:
    """Warn if a curl-curl term has neither a mass term nor a gauge in some cells. Collective.

    LU factorisation then adds a huge null vector to the solution. On a polygonal domain that vector
    is a gradient, so its curl is zero. Near a curved boundary it has a small curl, which is enough
    to ruin the magnetic field.
    """
    diagonal = {i: form.spaces[0] for (i, j), form in forms.items() if i == j}
    unknowns = [
        (i, f) for i, V in diagonal.items() for f in piola_fields(V.ufl_element()) if f.covariant
    ]
    if not unknowns:
        return
    mass, diffusion, coupling = term_sizes(forms)
    for unknown in unknowns:
        multiplied = sum(size for (row, _), size in coupling.items() if row == unknown)
        free = (diffusion[unknown] != 0) & (mass[unknown] == 0) & (multiplied == 0)
        if anywhere(diagonal[unknown[0]].mesh.comm, free):
            warn(
                "In some cells the curl-curl problem has no mass term and no gauge condition, so "
                "the matrix is singular. Near a curved boundary, even the curl of the solution can "
                "then be wrong. Add a small mass term, such as 1e-8 / (mu * size**2) * inner(A, v) "
                "* dx, where size is the size of the domain. Or impose a gauge with a Lagrange "
                "multiplier p, by adding inner(grad(p), v) * dx + inner(A, grad(q)) * dx."
            )
            return

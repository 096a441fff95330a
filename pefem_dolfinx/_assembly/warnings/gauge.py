"""Warn of a curl-curl problem that leaves gradients free."""

from ..._extension.fields import piola_fields
from ..._support.parallel import anywhere
from ..._support.reporting import warn
from ..analysis.sizes import term_sizes
from ..matrix import Forms


def warn_if_not_gauged(forms: Forms) -> None:
    """Look at the matrix of a problem. Collective.

    LU adds a huge null vector to the solution. On a polygon that is a gradient, and has no curl.
    Beside a curved wall it has a small one, which is enough to ruin the magnetic field.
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
                "In some cells the curl-curl term has no mass beside it and no gauge, so the "
                "matrix is singular, and at a curved wall even the curl of the solution can be "
                "wrong. Add a small mass, such as 1e-8 / (mu * size**2) * inner(A, v) * dx, or a "
                "Lagrange multiplier, inner(grad(p), v) * dx + inner(A, grad(q)) * dx."
            )
            return

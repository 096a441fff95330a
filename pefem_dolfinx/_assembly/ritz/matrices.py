"""The stiffness and mass matrices of a Rayleigh-Ritz step."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..._support.arrays import Array
from ..._support.parallel import collective
from ..matrix import Forms
from ..system import System
from ..terms.measures import Measures
from .integrand import block_integrals, unfitted_measures
from .polynomials import Span
from .straight import straight_terms
from .suitability import has_penalty, has_symmetric_form, has_too_wide_gaps
from .surfaces import TrueFaces, on_walls
from .volume import over_cells, over_slivers


def ritz_matrices(
    stiffness_forms: Forms,
    mass_forms: Forms,
    system: System,
    modes: Sequence[Sequence[fem.Function]],
) -> tuple[Array, Array] | None:
    """Evaluate the symmetric form of the stiffness and the mass on all pairs of modes. Collective.

    Each cell's own polynomial is integrated over the cell and its slivers. A form with derivatives,
    whether the stiffness or the mass, also gets the terms of the walls, conditions and interfaces.

    Args:
        stiffness_forms: The stiffness form, which must be Hermitian.
        mass_forms: The mass form, which must be Hermitian.
        system: The spaces and their constraints.
        modes: For each mode, one function for each space, with its ghosts up to date.

    Returns:
        The Hermitian matrices ``K`` and ``M``, which are the same on all ranks. The row is the
        mode that is the test function. The result is ``None`` on all ranks if

        - a ``dx`` rule is deliberately inexact, as in reduced integration and mass lumping;
        - a term on the true boundary differentiates both arguments, as a surface Laplacian does;
        - a term on the true boundary is a penalty, over 1e4 times as stiff as a cell beside a
          curved face, or 1e16 times beside a flat one;
        - in 3D, the gap times ``k (k + 1)`` exceeds 2.5 for H(curl), or 8 for H(div);
        - in 3D, the true boundary cuts over 0.8 cell heights deep behind a twentieth of the curved
          facets; or
        - a coefficient is not finite in a sliver.
    """
    both = stiffness_forms, mass_forms
    integrals = [i for forms in both for form in forms.values() for i in form.integrals]
    if not all(has_symmetric_form(integral, system) for integral in integrals):
        return None
    measures = unfitted_measures(*both)
    volume = [block_integrals(forms, system.spaces, volume=True) for forms in both]
    surface = [block_integrals(forms, system.spaces, volume=False) for forms in both]
    if has_too_wide_gaps(system, measures) or has_penalty(volume[0], surface[0], measures):
        return None

    dofs = [np.column_stack([u.x.array for u in on_space]) for on_space in zip(*modes, strict=True)]
    span = Span(system.spaces, dofs)
    # Without a patch fit, the constraints make the jumps nearly orthogonal to a smooth mass on the
    # faces. It then stays the plain integral, in which a user checks orthogonality.
    is_fitted = Measures(measures.boundary).fits.needed(span.degree)
    tested = surface[0], surface[1] if is_fitted else []
    faces = TrueFaces(system, span, measures)
    matrices = np.array([straight_terms(forms, span) for forms in both])
    matrices += on_walls(volume, span, measures)
    with collective(system.comm):
        matrices += [over_cells(parts, span) for parts in volume]
        matrices += over_slivers(volume, span, measures)
        matrices += [faces.jump_terms(*parts) for parts in zip(volume, tested, strict=True)]
        matrices += [faces.integrals(parts) for parts in surface]
    # Unlike Allreduce, this promises the same round-off on all ranks.
    matrices = system.comm.bcast(system.comm.reduce(matrices, MPI.SUM))
    if not np.isfinite(matrices).all():
        return None
    K, M = (matrices + matrices.conj().swapaxes(1, 2)) / 2
    return K, M

"""The stiffness and mass matrices of a Rayleigh-Ritz step."""

from collections.abc import Sequence
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..._extension.fields import fields
from ..._support.arrays import Array
from ..._support.parallel import collective
from ..analysis.integrals import Integral
from ..matrix import Forms
from ..system import System
from .integrand import block_integrals, unfitted_measures
from .polynomials import Span
from .straight import straight_terms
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
        - a term on the true boundary differentiates both arguments, as a surface Laplacian does; or
        - a coefficient is not finite in a sliver.
    """
    both = stiffness_forms, mass_forms
    integrals = [i for forms in both for form in forms.values() for i in form.integrals]
    if not all(_has_symmetric_form(integral, system) for integral in integrals):
        return None
    dofs = [np.column_stack([u.x.array for u in on_space]) for on_space in zip(*modes, strict=True)]
    span = Span(system.spaces, dofs)
    measures = unfitted_measures(*both)
    volume = [block_integrals(forms, system.spaces, volume=True) for forms in both]
    surface = [block_integrals(forms, system.spaces, volume=False) for forms in both]

    faces = TrueFaces(system, span, measures)
    matrices = np.array([straight_terms(forms, span) for forms in both])
    matrices += on_walls(volume, span, measures)
    with collective(system.comm):
        matrices += [over_cells(parts, span) for parts in volume]
        matrices += over_slivers(volume, span, measures)
        matrices += [faces.jump_terms(parts) for parts in volume]
        matrices += [faces.integrals(parts) for parts in surface]
    # Unlike Allreduce, this promises the same round-off on all ranks.
    matrices = system.comm.bcast(system.comm.reduce(matrices, MPI.SUM))
    if not np.isfinite(matrices).all():
        return None
    K, M = (matrices + matrices.conj().swapaxes(1, 2)) / 2
    return K, M


def _has_symmetric_form(integral: Integral, system: System) -> bool:
    """Return whether the terms here are consistent with an integral as the problem assembles it."""
    if not integral.volume:  # the jumps along the edges of the true facets would need terms too
        return not any(v.derivative and u.derivative for v, u in integral.program.outputs)
    if integral.sampling is None:
        return True
    # A quadrature element is harmless if its rule is exact enough.
    found = [field for V in system.spaces for field in fields(V.ufl_element()) if not field.real]
    k = max(field.degree for field in found)
    return not replace(integral.sampling, stored=False).is_inexact(k, strict=len(found) > 1)

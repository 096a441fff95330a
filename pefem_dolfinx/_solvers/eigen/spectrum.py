"""Estimates of where the spectrum begins, from the coefficients of the forms."""

from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ..._assembly.analysis.character import (
    coefficients,
    is_tested_with_piola,
    looks_definite,
    sampled_midpoints,
)
from ..._assembly.matrix import Forms
from ..._assembly.ritz.integrand import (
    at_facets,
    block_integrals,
    covered_facets,
    face_batches,
    unfitted_measures,
)
from ..._assembly.ritz.polynomials import first_components
from ..._assembly.system import System
from ..._assembly.terms.measures import Place, Rule
from ..._extension.fields import fields, piola_fields
from ..._kernels.build import SCALAR
from ..._pointwise import ACROSS
from ..._support.arrays import EPS, Array
from ..._support.parallel import anywhere, collective, extent
from ..petsc_utils import diagonal_of, matvec
from ..scaling.scales import Scales, random_probe

_ON_FACETS = Rule(Place.SURFACE, 0, 2, patch_fitted=False)
_ABOVE_ZERO = 50.0  # in spacings; the lowest mode of a convex cavity is at 100 or more
# A corner binds a mode more strongly than a flat wall: by 2 at a right angle, and by 15 at 30°.
_AT_CORNERS = 20.0
_ROUND_OFF = 1e-7  # in the eigenvalues of a matrix of coefficients, relative to the largest

# An eigenvalue counts as zero below this fraction of the lowest nonzero one, or of the highest.
_OF_THE_LOWEST = 1e-7
_OF_THE_HIGHEST = 30 * EPS


class ZeroModes(NamedTuple):
    """The zero eigenvalues of ``curl curl`` and of ``grad div``, which a solver must skip.

    Their number is a fixed fraction of the dofs. For a shift above zero, shift-and-invert maps them
    to one point inside its spectrum, with the wanted eigenvalues on either side. So it is enough to
    rank them last, as SLEPc does with the eigenvalues outside a given region.

    Attributes:
        radius: How far round-off may move them.
        above: A shift between them and the lowest other eigenvalue.
    """

    radius: float
    above: float


class Spectrum(NamedTuple):
    """What is known about the eigenvalues before any is computed.

    Attributes:
        lowest: Zero, or a lower bound from the negative reaction and Robin terms.
        spacing: A small fraction of the distance between the lowest eigenvalues of a bulky part.
        zero_modes: The eigenvalues to skip, if the mass acts on an H(curl) or H(div) field.
        is_definite: Whether the forms have one block, and the eigenvalues seem to have one sign.
            In buckling, where the mass form has derivatives, they may have both.
        has_plain_mass: Whether the mass form has no derivative and no negative density.
    """

    lowest: float
    spacing: float
    zero_modes: ZeroModes | None
    is_definite: bool
    has_plain_mass: bool

    @property
    def below(self) -> float:
        """A value just below the spectrum."""
        return self.lowest - self.spacing


def estimate(system: System, stiffness: Forms, mass: Forms, A: PETSc.Mat, M: PETSc.Mat) -> Spectrum:
    """Estimate where the spectrum begins. Collective.

    Each component is judged by its own ratios of coefficients, so its units do not matter.
    """
    comm = system.comm
    has_kernel = any(map(is_tested_with_piola, mass.values()))
    reaction, diffusion = _at_midpoints(system, stiffness)
    density = np.einsum("cii->ci", _at_midpoints(system, mass)[0]).real
    # In a waveguide, the field along the axis has a negative mass, so it gives no bound.
    counted = [
        first + component
        for first, V in zip(first_components(system.spaces), system.spaces, strict=False)
        for field in (piola_fields if has_kernel else fields)(V.ufl_element())
        for component in field.slots
    ]
    per_density = _reciprocal(density) * np.isin(np.arange(density.shape[1]), counted)
    # The term −α u v on a flat wall binds a mode at −α² / (ρ p), for the diffusion p.
    impedances = np.sqrt(per_density * _reciprocal(diffusion).max(2))
    lowest = _least_eigenvalue(reaction, per_density)
    at_walls = _least_robin(system, stiffness, impedances) ** 2
    lowest = comm.allreduce(lowest, MPI.MIN) - _AT_CORNERS * comm.allreduce(at_walls, MPI.MAX)

    speeds = diffusion.sum(2) * per_density  # the squares of the wave speeds
    slowest = comm.allreduce(speeds[speeds > 0].min(initial=np.inf), MPI.MIN)
    spacing = 0.1 * slowest / extent(comm, system.spaces[0].mesh.geometry.x) ** 2
    if not np.isfinite(spacing):  # no mass in the volume, as in Steklov's problem and in buckling
        spacing = 0.1 * mesh_scale(system, A, M) / system.size

    is_elliptic = list(stiffness) == [(0, 0)] and looks_definite(stiffness[0, 0])
    may_change_sign = _has_derivatives(mass) or anywhere(comm, density < 0)
    return Spectrum(
        lowest=lowest,
        spacing=spacing,
        zero_modes=_zero_modes(A, M, spacing) if has_kernel else None,
        is_definite=is_elliptic and lowest == 0 and not may_change_sign,
        has_plain_mass=not may_change_sign,
    )


def _at_midpoints(system: System, forms: Forms) -> tuple[Array, Array]:
    """Return coefficients in the owned cells, for the components of all spaces. Collective.

    Returns:
        Those of ``v_i u_j``, ``(cells, components, components)``, and the real parts of those of
        ``∂_d v_i ∂_d u_i``, ``(cells, components, gdim)``.
    """
    msh = system.spaces[0].mesh
    first = first_components(system.spaces)
    points = sampled_midpoints(msh, sample=False)
    reaction = np.zeros((len(points.cells), first[-1], first[-1]), SCALAR)
    diffusion = np.zeros((len(points.cells), first[-1], msh.geometry.dim))
    for (i, j), form in forms.items():
        found = coefficients(form, points, lambda key: key[0].derivative == key[1].derivative)
        for (v, u), values in found.items():
            row = first[i] + v.component
            column = first[j] + u.component
            if not v.derivative:
                reaction[:, row, column] += values
            elif row == column and len(v.derivative) == 1:
                diffusion[:, row, v.derivative[0]] += values.real
    return reaction, diffusion


def _reciprocal(values: Array) -> Array:
    """Return the reciprocals of the positive values, and zero for the others."""
    return 1 / np.where(values > 0, values, np.inf)


def _least_eigenvalue(matrices: Array, weights: Array) -> float:
    """Return the least real part of an eigenvalue or a diagonal entry, or else zero.

    The rows of the matrices ``(..., n, n)`` are first multiplied by the weights ``(..., n)``.
    """
    weighted = weights[..., None] * np.where(np.isfinite(matrices), matrices, 0)
    are_coupled = (weighted * (1 - np.eye(weights.shape[-1]))).any((-2, -1))
    values = np.linalg.eigvals(weighted[are_coupled])
    coupled = values.real + _ROUND_OFF * np.abs(values).max(-1, keepdims=True)
    return min(np.einsum("...ii->...i", weighted).real.min(initial=0.0), coupled.min(initial=0.0))


def _has_derivatives(forms: Forms) -> bool:
    integrals = (integral for form in forms.values() for integral in form.integrals)
    return any(u.derivative for integral in integrals for _, u in integral.program.outputs)


def _least_robin(system: System, forms: Forms, weights: Array) -> float:
    """Return this rank's least weighted ``α`` in a term ``α u v ds``, or else zero. Collective.

    The ``weights`` have the shape ``(owned cells, components)``.
    """
    parts = block_integrals(forms, system.spaces, volume=False)
    if not parts:
        return 0.0
    measures = unfitted_measures(forms)
    facets = np.flatnonzero(covered_facets(parts, len(measures.facets)))
    count = weights.shape[1]
    least = 0.0
    with collective(system.comm):
        for batch in face_batches(measures, _ON_FACETS, facets):
            # Across an interface, a mode may be even or odd.
            alpha = np.zeros((2, *batch.weight.shape, count, count), SCALAR)
            for (v, u), C in at_facets(parts, batch.index, batch.terminals()).items():
                if not v.derivative and not u.derivative:
                    alpha[0, ..., v.component, u.component] += C
                    alpha[1, ..., v.component, u.component] += -C if u.number == ACROSS[1] else C
            least = min(least, _least_eigenvalue(alpha, weights[batch.points.cells, None]))
    return least


def mesh_scale(system: System, A: PETSc.Mat, M: PETSc.Mat) -> float:
    """Return ``‖A‖ / ‖M‖`` without the fields' units: the size of the unresolved eigenvalues."""
    scales = Scales(system)
    scales.fit(A)
    probe = scales.columns * random_probe(A.getLocalSize()[1])
    stiffness, mass = (scales.residual_norm(matvec(system.layout, B, probe)) for B in (A, M))
    if mass == 0:
        raise ValueError(
            "The mass matrix is zero, so all eigenvalues are infinite. Check the coefficients of m."
        )
    return stiffness / mass


def _zero_modes(A: PETSc.Mat, M: PETSc.Mat, spacing: float) -> ZeroModes:
    stiffness = np.abs(diagonal_of(A))
    mass = np.abs(diagonal_of(M))
    mine = (stiffness[mass > 0] / mass[mass > 0]).max(initial=0.0)
    highest = A.comm.tompi4py().allreduce(mine, MPI.MAX)
    above = _ABOVE_ZERO * spacing
    return ZeroModes(max(_OF_THE_LOWEST * above, _OF_THE_HIGHEST * highest), above)

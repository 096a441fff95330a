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
from ..._assembly.forms import ExtendedForm
from ..._assembly.matrix import Forms
from ..._assembly.ritz.integrand import (
    at_facets,
    block_integrals,
    covered_facets,
    face_batches,
    unfitted_measures,
)
from ..._assembly.system import System
from ..._assembly.terms.measures import Place, Rule
from ..._extension.fields import fields, piola_fields
from ..._support.arrays import EPS, Array
from ..._support.parallel import anywhere, collective, extent
from ..petsc_utils import diagonal_of, matvec
from ..scaling.scales import Scales, random_probe

_ON_FACETS = Rule(Place.SURFACE, 0, 2, patch_fitted=False)
_ABOVE_ZERO = 50.0  # in spacings; the lowest mode of a convex cavity is at 100 or more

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
        lowest: Zero, or the lower bound that negative reaction and Robin terms give.
        spacing: A small fraction of the distance between the lowest eigenvalues of a bulky part.
        zero_modes: The eigenvalues to skip, if the mass acts on an H(curl) or H(div) field.
        is_definite: Whether the forms have one block, and the eigenvalues seem to have one sign.
            In buckling, where the mass form has derivatives, they may have both.
    """

    lowest: float
    spacing: float
    zero_modes: ZeroModes | None
    is_definite: bool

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
    lowest = 0.0
    slowest = np.inf  # the least square of a wave speed
    may_change_sign = any(map(_has_derivatives, mass.values()))
    for block in (at for at in mass if at[0] == at[1] and at in stiffness):
        element = mass[block].spaces[0].ufl_element()
        # In a waveguide, the field along the axis has a negative mass, so it gives no bound.
        counted = (piola_fields if has_kernel else fields)(element)
        a = _diagonal(stiffness[block])
        m = _diagonal(mass[block])
        attractions = _negative_robin(stiffness[block])
        for component in (c for field in counted for c in field.slots):
            density = m[0, component]
            reaction, diffusion = a[:, component, density > 0] / density[density > 0]
            # The term −α u v on a flat wall binds a mode at −α² / (ρ p), for the diffusion p.
            p_rho = (density * a[1, component]).max(initial=0.0) / system.spaces[
                0
            ].mesh.geometry.dim
            p_rho = comm.allreduce(p_rho, MPI.MAX)
            bound = attractions[component] ** 2 / p_rho if p_rho else 0.0
            lowest = min(lowest, reaction.min(initial=0.0) - bound)
            slowest = min(slowest, diffusion[diffusion > 0].min(initial=np.inf))
            may_change_sign |= bool((density < 0).any())
    diameter = extent(comm, system.spaces[0].mesh.geometry.x)
    spacing = 0.1 * comm.allreduce(slowest, MPI.MIN) / diameter**2
    if not np.isfinite(spacing):  # no mass in the volume, as in Steklov's problem and in buckling
        spacing = 0.1 * _ratio_of_norms(system, A, M) / system.size
    lowest = comm.allreduce(lowest, MPI.MIN)
    is_elliptic = list(stiffness) == [(0, 0)] and looks_definite(stiffness[0, 0])
    return Spectrum(
        lowest=lowest,
        spacing=spacing,
        zero_modes=_zero_modes(A, M, spacing) if has_kernel else None,
        is_definite=is_elliptic and lowest == 0 and not anywhere(comm, may_change_sign),
    )


def _diagonal(form: ExtendedForm) -> Array:
    """Return the coefficients of ``u v`` and of ``∇u · ∇v``, ``(2, components, owned cells)``."""
    V = form.spaces[0]
    points = sampled_midpoints(V.mesh, sample=False)
    found = coefficients(form, points, lambda key: key[0][1:] == key[1][1:])
    diagonal = np.zeros((2, int(np.prod(V.value_shape)), len(points.cells)))
    for (v, _), values in found.items():
        if len(v.derivative) < 2:
            diagonal[len(v.derivative), v.component] += values.real
    return diagonal


def _has_derivatives(form: ExtendedForm) -> bool:
    return any(u.derivative for integral in form.integrals for _, u in integral.program.outputs)


def _negative_robin(form: ExtendedForm) -> Array:
    """Return the largest ``α`` in a term ``−α u v ds``, or zero, for each component. Collective."""
    V = form.spaces[0]
    largest = np.zeros(int(np.prod(V.value_shape)))
    if parts := block_integrals({(0, 0): form}, [V], volume=False):
        measures = unfitted_measures({(0, 0): form})
        facets = np.flatnonzero(covered_facets(parts, len(measures.facets)))
        with collective(V.mesh.comm):
            for batch in face_batches(measures, _ON_FACETS, facets):
                for (v, u), C in at_facets(parts, batch.index, batch.terminals()).items():
                    if v[1:] == u[1:] and not v.derivative:
                        alpha = -np.asarray(C).real.min()
                        largest[v.component] = max(largest[v.component], alpha)
    return np.array(V.mesh.comm.allgather(largest)).max(0)


def _ratio_of_norms(system: System, A: PETSc.Mat, M: PETSc.Mat) -> float:
    """Return ``‖A‖ / ‖M‖``, with the units of the fields taken out."""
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

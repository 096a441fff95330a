"""The Rayleigh-Ritz step, which restores the symmetry that the boundary terms have broken.

The symmetric form on the true domain is evaluated on the computed modes, and that small problem is
solved. Its values are real and more accurate, and its modes are orthogonal.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from ..._assembly.analysis.character import coefficients, sampled_midpoints
from ..._assembly.forms import ExtendedForm
from ..._assembly.matrix import Forms
from ..._assembly.ritz import is_hermitian, ritz_matrices
from ..._assembly.ritz.suitability import has_symmetric_form
from ..._assembly.system import System
from ..._extension.fields import fields
from ..._support.arrays import Array
from ..._support.parallel import on_root
from ..._support.reporting import logger
from .pencil import Pairs, Pencil, definite_pairs
from .vectors import as_petsc, orthonormal
from .wanted import Wanted

_LARGE_CHANGE = 0.25  # of an eigenvalue; the step corrects a thin ring by nearly as much
_NEARLY_ZERO = 1e-2  # relative to the largest eigenvalue that was computed


class HermitianForms(NamedTuple):
    """A problem's forms, with each field's equations multiplied so that both forms are Hermitian.

    Attributes:
        stiffness: The stiffness form.
        mass: The mass form.
        given_mass: The mass form without the factors, which normalises the modes.
    """

    stiffness: Forms
    mass: Forms
    given_mass: Forms


def hermitian_forms(
    system: System, stiffness: Forms, mass: Forms, extend: Callable[..., ExtendedForm]
) -> HermitianForms | None:
    """Return the forms for a Rayleigh-Ritz step, or ``None`` if there are none. Collective.

    The sign and the unit of a field's equations do not change the eigenpairs, so they must not
    decide whether the step is taken. ``extend`` prepares a UFL form for a block ``i, j``.
    """
    blocks = [*stiffness.values(), *mass.values()]
    if not all(has_symmetric_form(part, system) for form in blocks for part in form.integrals):
        return None
    if not all(
        np.isclose(abs(phase.value), 1, 0, 1e-12) for on in system.rows for phase in on.phases
    ):
        return None  # a wave that decays from cell to cell
    if is_hermitian(stiffness) and is_hermitian(mass):
        return HermitianForms(stiffness, mass, mass)
    factors = _symmetrising_factors(system, stiffness, mass)
    if all((on_space == 1).all() for on_space in factors):
        return None
    a, m = (
        {at: extend(_multiplied(form, factors[at[0]]), *at) for at, form in forms.items()}
        for forms in (stiffness, mass)
    )
    return HermitianForms(a, m, mass) if is_hermitian(a) and is_hermitian(m) else None


def _symmetrising_factors(system: System, *both: Forms) -> list[Array]:
    """Return the only factors that could symmetrise the forms: one for each space's components."""
    owners = [(i, f) for i, V in enumerate(system.spaces) for f in fields(V.ufl_element())]
    number = {(i, c): n for n, (i, field) in enumerate(owners) for c in field.slots}
    # For each form and pair of fields, the sums of C Cᵀ and of |Cᵀ|² over the coefficients C.
    sums = np.zeros((len(both), 2, len(owners), len(owners)))
    points = sampled_midpoints(system.spaces[0].mesh, sample=False)
    for forms, (products, squares) in zip(both, sums, strict=True) if len(owners) > 1 else ():
        found = {
            ((number[i, v.component], v[1:]), (number[j, u.component], u[1:])): C
            for (i, j), form in forms.items()
            for (v, u), C in coefficients(form, points, lambda _: True).items()
        }
        for (v, u), C in found.items():
            transposed = found.get((u, v), 0 * C)
            products[v[0], u[0]] += (C @ transposed).real
            squares[v[0], u[0]] += np.vdot(transposed, transposed).real
    factors = np.zeros(len(owners))
    sums = system.comm.allreduce(sums)
    for _ in owners:  # each pass reaches one more field, from a coupled one if there is any
        reached = np.argwhere((sums[:, 0] != 0) & (factors[:, None] != 0) & (factors == 0))
        if len(reached):
            form, i, j = reached[0]
            factors[j] = factors[i] * sums[form, 0, i, j] / sums[form, 1, i, j]
        else:
            factors[np.argmin(factors != 0)] = 1.0
    return [
        factors[[n for (i, _), n in sorted(number.items()) if i == space]]
        for space in range(len(system.spaces))
    ]


def _multiplied(form: ExtendedForm, factors: Array) -> ufl.Form:
    """Multiply each component of a form's test function by its factor."""
    written = form.prepared.form
    v = written.arguments()[0]
    if (factors == factors[0]).all():
        return float(factors[0]) * written
    scaled = ufl.as_vector([float(factor) * v[c] for c, factor in enumerate(factors)])
    return ufl.replace(written, {v: scaled})


def improved(pencil: Pencil, forms: HermitianForms, pairs: Pairs) -> Pairs | None:
    """Take the Rayleigh-Ritz step in the span of the pencil's eigenvectors. Collective.

    Returns:
        Real values, and vectors of the problem with ``|m(u, u)| = 1``. The result is ``None`` if
        the forms have no symmetric counterpart, or neither of them is definite on these modes.
    """
    system = pencil.system
    basis = pencil.restore(orthonormal(system.comm, pairs.storable_vectors(), dependent=0.0))
    modes = functions_of(system, pencil.A, basis)
    matrices = ritz_matrices(forms.stiffness, forms.mass, system, modes)
    if matrices is None:
        return None
    solution = on_root(system.comm, partial(definite_pairs, *matrices))
    if solution is None:
        return None
    values, combinations = solution
    if forms.given_mass is not forms.mass:
        matrices = ritz_matrices(forms.given_mass, forms.given_mass, system, modes) or matrices
    masses = np.einsum("im,ij,jm->m", combinations.conj(), matrices[1], combinations)
    return Pairs(values, (combinations / np.sqrt(np.abs(masses))).T @ basis)


def report_large_change(before: Array, after: Array, wanted: Wanted, n: int, prefix: str) -> None:
    """Log a warning if the step has changed one of the ``n`` wanted eigenvalues by much.

    The two values differ by their discretisation errors, so at least one of them is then far off.
    """
    before, after = (np.sort(values.real) for values in (before, after))
    zero = _NEARLY_ZERO * np.abs(after).max() + wanted.resolution
    limits = _LARGE_CHANGE * np.maximum(np.maximum(np.abs(before), np.abs(after)), zero)
    if changed := [i for i in wanted.order(after)[:n] if abs(after[i] - before[i]) > limits[i]]:
        logger.warning(
            "%s: the Rayleigh-Ritz step changed an eigenvalue from %.4g to %.4g, so the mesh may "
            "be too coarse for its mode, as in a thin wall. Check it with a smaller h.",
            prefix,
            before[changed[0]],
            after[changed[0]],
        )


def functions_of(system: System, A: PETSc.Mat, vectors: Array) -> list[list[fem.Function]]:
    """Turn each vector ``(owned dofs,)`` into one function for each space. Collective."""
    modes = [[fem.Function(V) for V in system.spaces] for _ in vectors]
    for x, functions in zip(as_petsc(A, vectors), modes, strict=True):
        system.layout.assign(x, functions)
    return modes

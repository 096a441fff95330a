"""Sample the coefficients of a bilinear form, to judge properties such as definiteness."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from ..._extension.fields import fields, piola_fields
from ..._extension.points import CellPoints, midpoints
from ..._pointwise import Key
from ..._support.arrays import Array
from ..._support.parallel import collective
from ..forms import ExtendedForm
from ..interior.prepared import PreparedForm

_SAMPLED_CELLS = 2000


def sampled_midpoints(msh: mesh.Mesh, *, sample: bool = True) -> CellPoints:
    """Return the midpoints of a sample of the owned cells, or of all if ``sample`` is false."""
    count = msh.topology.index_map(msh.topology.dim).size_local
    return midpoints(msh, np.arange(0, count, max(count // _SAMPLED_CELLS, 1) if sample else 1))


def diagonal_coefficients(
    form: ExtendedForm, order: int, *, sample: bool = False, piola: bool = False
) -> Array:
    """Sum the coefficients of ``u_i v_i``, or of ``∂u_i ∂v_i``, at cell midpoints. Collective.

    Args:
        form: The bilinear form.
        order: 0 for the mass terms ``u_i v_i``, and 1 for the diffusion terms ``∂u_i ∂v_i``.
        sample: Whether to use only a sample of the cells.
        piola: Whether to count only the H(curl) and H(div) fields.
    """
    points = sampled_midpoints(form.spaces[0].mesh, sample=sample)
    element = form.spaces[0].ufl_element()
    counted = {c for field in (piola_fields if piola else fields)(element) for c in field.slots}

    def wanted(key: Key) -> bool:
        v, u = key
        return v.component in counted and v[1:] == u[1:] and len(v.derivative) == order

    return sum(coefficients(form, points, wanted).values(), np.zeros(len(points.cells)))


def coefficients(
    form: ExtendedForm | PreparedForm, points: CellPoints, wanted: Callable[[Key], bool]
) -> dict[Key, Array]:
    """Evaluate the ``wanted`` coefficients of the ``dx`` integrals at ``points``. Collective.

    ``points`` must have one point in each of its cells.
    """
    found: dict[Key, Array] = {}
    cells = points.cells
    with collective(points.mesh.comm):
        for integral in form.integrals:
            if integral.volume and len(cells):
                covered = cells >= 0 if integral.cells is None else integral.cells[cells]
                for key, value in integral.program.only(wanted)(points).items():
                    found[key] = found.get(key, 0) + np.where(covered, np.ravel(value), 0)
    return found


def looks_definite(form: ExtendedForm) -> bool:
    """Return whether a bilinear form looks definite in a sample of the cells. Collective.

    It does if the diffusion coefficient is nonzero everywhere, and the reaction coefficient nowhere
    has the opposite sign.
    """
    reaction, diffusion = (diagonal_coefficients(form, order, sample=True) for order in (0, 1))
    definite = (np.abs(diffusion) > 0) & ((reaction * np.conj(diffusion)).real >= 0)
    return form.spaces[0].mesh.comm.allreduce(bool(definite.all()), MPI.LAND)


def is_tested_with_piola(form: ExtendedForm) -> bool:
    """Return whether any ``dx`` or ``ds`` term has an H(curl) or H(div) test function."""
    return any(
        integral.tested_with(field.slots).outputs
        for field in piola_fields(form.spaces[0].ufl_element())
        for integral in form.integrals
    )

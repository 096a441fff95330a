"""What the coefficients of a bilinear form say about its spectrum."""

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

_SAMPLED_CELLS = 2000


def sampled_midpoints(msh: mesh.Mesh, *, sample: bool = True) -> CellPoints:
    """The midpoints of some owned cells, or without ``sample`` of all."""
    count = msh.topology.index_map(msh.topology.dim).size_local
    return midpoints(msh, np.arange(0, count, max(count // _SAMPLED_CELLS, 1) if sample else 1))


def diagonal_coefficients(
    form: ExtendedForm, order: int, *, sample: bool = False, piola: bool = False
) -> Array:
    """The sum of the coefficients of ``u_i v_i``, or of ``∂u_i ∂v_i``, at cell midpoints.

    Collective. With ``sample``, only some cells are looked at. With ``piola``, only the fields of
    H(curl) and H(div) are.
    """
    points = sampled_midpoints(form.spaces[0].mesh, sample=sample)
    element = form.spaces[0].ufl_element()
    counted = {c for field in (piola_fields if piola else fields)(element) for c in field.slots}

    def wanted(key: Key) -> bool:
        v, u = key
        return v.component in counted and v[1:] == u[1:] and len(v.derivative) == order

    return sum(coefficients(form, points, wanted).values(), np.zeros(len(points.cells)))


def coefficients(
    form: ExtendedForm, points: CellPoints, wanted: Callable[[Key], bool]
) -> dict[Key, Array]:
    """Some coefficients of the ``dx`` integrals, at one point in each of some cells. Collective."""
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
    """Whether the form diffuses everywhere and has no reaction of the opposite sign. Collective."""
    reaction, diffusion = (diagonal_coefficients(form, order, sample=True) for order in (0, 1))
    definite = (np.abs(diffusion) > 0) & ((reaction * np.conj(diffusion)).real >= 0)
    return form.spaces[0].mesh.comm.allreduce(bool(definite.all()), MPI.LAND)


def is_tested_with_piola(form: ExtendedForm) -> bool:
    """Whether any ``dx`` or ``ds`` term has an H(curl) or H(div) test function."""
    return any(
        integral.tested_with(field.slots).outputs
        for field in piola_fields(form.spaces[0].ufl_element())
        for integral in form.integrals
    )

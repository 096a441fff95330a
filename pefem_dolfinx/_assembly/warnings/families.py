"""Warn about time steps with H(curl), H(div) and DG fields where the gaps are wide.

These families have neither the patch fit nor the blend, so their stable gaps are smaller than those
of Lagrange elements.
"""

from collections.abc import Iterator

import numpy as np

from ..._boundary.diagnosis.diagnosis import worst
from ..._extension.fields import Field, PiolaField, fields
from ..._support.arrays import place
from ..._support.parallel import anywhere, extent
from ..._support.reporting import warn
from ..analysis.sizes import Unknown, term_sizes
from ..families.choice import is_discontinuous
from ..forms import Setting
from ..interior.prepared import PreparedForm
from ..matrix import Forms
from .stability import EIGENVALUES, SHORT_STEP

# The largest stable reach (see Diagnosis.reach), for each dimension, from the stability survey.
_PIOLA_LOW = {2: (0.8, 0.8), 3: (0.8,)}  # H(curl) and H(div) of the lowest orders, from k = 1
_PIOLA = {2: 1.2, 3: 0.8}  # H(curl) and H(div) of higher orders; divide by k (k + 1)
_DG = {2: 1.5, 3: 1.0}  # DG; divide by (k + 1)(k + dimension)
_MULTIPLIER = "mixed DG"


class FamilyCheck:
    """Warns once if a field has a potentially unstable mass matrix, and a flux in any form.

    Without a flux, the matrix belongs to a projection, which is safe. In an explicit time step, the
    mass and the flux are in different forms, which may be seen in either order.
    """

    def __init__(self) -> None:
        self._with_flux: set[Field] = set()
        # The pending warning of each field. The key None is for a multiplier, whose warning is
        # triggered by a flux in any field.
        self._messages: dict[Field | None, str] = {}
        self.is_done = False

    def note_form(self, form: PreparedForm) -> None:
        """Record which fields have a flux in a linear or bilinear form, and warn if that is due."""
        self._with_flux |= form.fields_with_flux
        self._warn()

    def note_matrix(self, forms: Forms, setting: Setting) -> None:
        """Check a matrix whose test and trial spaces are the same. Collective."""
        diagnosis = setting.measures.diagnosis
        comm = setting.measures.facets.mesh.comm
        for unknown, name, limit in () if self.is_done else _limits(forms, setting):
            reach, where = worst(comm, diagnosis.reach, diagnosis.where)
            if reach > limit and _steps_in_time(forms, unknown):
                gap = worst(comm, diagnosis.gap * (diagnosis.reach == reach), diagnosis.where)[0]
                self._messages[None if name == _MULTIPLIER else unknown[1]] = (
                    f"Time stepping may be unstable: near {place(where)} the gap between the mesh "
                    f"and the true boundary is {gap:.2g} cell heights, but {name} elements of "
                    f"degree {unknown[1].degree} are known to be stable there only for gaps up to "
                    f"{gap * limit / reach:.2g}. Use smaller cells along that part of the "
                    "boundary, or a lower degree. To see the gaps, print boundary.report(). A "
                    f"steady or time-harmonic solve is not affected. {EIGENVALUES}"
                )
        self._warn()

    def _warn(self) -> None:
        """Issue the first pending warning whose field is known to have a flux."""
        for field, message in self._messages.items():
            if not self.is_done and self._with_flux and field in (None, *self._with_flux):
                self.is_done = True
                warn(message)


def _limits(forms: Forms, setting: Setting) -> Iterator[tuple[Unknown, str, float]]:
    """Yield each H(curl), H(div) or DG unknown, with its family's name and its stable reach."""
    for i, V in {i: form.spaces[0] for (i, j), form in forms.items() if i == j}.items():
        found = fields(V.ufl_element())
        orders = {f: f.element.embedded_subdegree + 1 for f in found if isinstance(f, PiolaField)}
        for field in found:
            k = field.degree
            tdim = V.mesh.topology.dim
            if isinstance(field, PiolaField):
                name = "H(curl)" if field.covariant else "H(div)"
                yield (i, field), name, _piola_limit(orders[field], tdim)
            elif setting.is_multiplier(V, field):  # it has the same limit as its flux
                order = max(orders.values(), default=k + 1)
                yield (i, field), _MULTIPLIER, _piola_limit(order, tdim)
            elif is_discontinuous(field):
                yield (i, field), "DG", _DG[tdim] / ((k + 1) * (k + tdim))


def _piola_limit(order: int, tdim: int) -> float:
    """Return the largest stable reach of an H(curl) or H(div) element.

    ``order`` is its order of convergence, which for elements of the second kind is the degree plus
    one.
    """
    return dict(enumerate(_PIOLA_LOW[tdim], 1)).get(order, _PIOLA[tdim] / (order * (order + 1)))


def _steps_in_time(forms: Forms, unknown: Unknown) -> bool:
    """Return whether an unknown's mass outweighs its diffusion on the domain's scale. Collective.

    In a first-order system, the diffusion is the one that eliminating the other unknowns would
    produce.
    """
    mass, diffusion, coupling = term_sizes(forms)
    own = mass[unknown]
    msh = next(iter(forms.values())).spaces[0].mesh
    with np.errstate(divide="ignore", invalid="ignore"):
        through = {
            other: np.nan_to_num(c * coupling.get((other, unknown), 0) / abs(mass[other]), nan=0)
            for (row, other), c in coupling.items()
            if row == unknown
        }
    rate = abs(diffusion[unknown]) + through.pop(unknown, 0)
    # If the unknown has its own diffusion or advection, the other unknowns are constraints, such as
    # a pressure, and do not count.
    rate = np.where(rate > 0, rate, sum(through.values()))
    # Time-harmonic waves have a mass of the opposite sign, and eddy currents have a complex mass.
    harmonic = (np.real(own * np.conj(diffusion[unknown])) < 0) | (own.imag != 0)
    outweighs = abs(own) * extent(msh.comm, msh.geometry.x) ** 2 / SHORT_STEP > rate
    return anywhere(msh.comm, outweighs) and not anywhere(msh.comm, harmonic)

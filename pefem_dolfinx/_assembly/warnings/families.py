"""Warn of time steps with H(curl), H(div) and DG fields, which lack the remedies for wide gaps."""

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
from .stability import SHORT_STEP

# The largest reach of a cell's polynomial, by dimension. They come from the stability survey.
_PIOLA_LOW = {2: (0.8, 0.8), 3: (0.8,)}  # for the lowest orders k,
_PIOLA = {2: 1.2, 3: 0.8}  # and above them times k (k + 1)
_DG = {2: 1.5, 3: 1.0}  # times (k + 1)(k + dimension)
_MULTIPLIER = "mixed DG"


class FamilyCheck:
    """Warns once, when a field has both a mass matrix that could grow and a flux in any form.

    Without a flux the matrix is that of a projection. An explicit step has the two in different
    forms, which may come in either order.
    """

    def __init__(self) -> None:
        self._with_flux: set[Field] = set()
        self._messages: dict[Field | None, str] = {}  # None is for a multiplier, with any flux
        self.is_done = False

    def note_form(self, form: PreparedForm) -> None:
        """Take note of a form with a test function."""
        self._with_flux |= form.fields_with_flux
        self._warn()

    def note_matrix(self, forms: Forms, setting: Setting) -> None:
        """Look at a matrix that has the same spaces on both sides. Collective."""
        diagnosis = setting.measures.diagnosis
        comm = setting.measures.facets.mesh.comm
        for unknown, name, limit in () if self.is_done else _limits(forms, setting):
            reach, where = worst(comm, diagnosis.reach, diagnosis.where)
            if reach > limit and _steps_in_time(forms, unknown):
                gap = worst(comm, diagnosis.gap * (diagnosis.reach == reach), diagnosis.where)[0]
                self._messages[None if name == _MULTIPLIER else unknown[1]] = (
                    f"Time stepping may be unstable: near {place(where)} the true boundary is "
                    f"{gap:.2g} cell heights from the mesh, and {name} elements of degree "
                    f"{unknown[1].degree} are known to be stable there up to "
                    f"{gap * limit / reach:.2g}. Use smaller cells along that wall, or a lower "
                    "degree; boundary.report() shows the gaps. A steady or time-harmonic solve is "
                    "not harmed."
                )
        self._warn()

    def _warn(self) -> None:
        for field, message in self._messages.items():
            if not self.is_done and self._with_flux and field in (None, *self._with_flux):
                self.is_done = True
                warn(message)


def _limits(forms: Forms, setting: Setting) -> Iterator[tuple[Unknown, str, float]]:
    """The unknowns of these families, with a name and the reach up to which they are stable."""
    for i, V in {i: form.spaces[0] for (i, j), form in forms.items() if i == j}.items():
        found = fields(V.ufl_element())
        orders = {f: f.element.embedded_subdegree + 1 for f in found if isinstance(f, PiolaField)}
        for field in found:
            k = field.degree
            tdim = V.mesh.topology.dim
            if isinstance(field, PiolaField):
                name = "H(curl)" if field.covariant else "H(div)"
                yield (i, field), name, _piola_limit(orders[field], tdim)
            elif setting.is_multiplier(V, field):  # it shares the flux's fate
                order = max(orders.values(), default=k + 1)
                yield (i, field), _MULTIPLIER, _piola_limit(order, tdim)
            elif is_discontinuous(field):
                yield (i, field), "DG", _DG[tdim] / ((k + 1) * (k + tdim))


def _piola_limit(order: int, tdim: int) -> float:
    """By the order of convergence, which for the second kinds is one above the degree."""
    return dict(enumerate(_PIOLA_LOW[tdim], 1)).get(order, _PIOLA[tdim] / (order * (order + 1)))


def _steps_in_time(forms: Forms, unknown: Unknown) -> bool:
    """Whether its mass outweighs its diffusion at the size of the domain. Collective.

    In a system of first order, the diffusion is what eliminating the other unknowns would leave.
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
    # Beside a diffusion or a flow, the others are constraints such as a pressure.
    rate = np.where(rate > 0, rate, sum(through.values()))
    # Waves of one frequency have a mass of the opposite sign, and eddy currents a complex one.
    harmonic = (np.real(own * np.conj(diffusion[unknown])) < 0) | (own.imag != 0)
    outweighs = abs(own) * extent(msh.comm, msh.geometry.x) ** 2 / SHORT_STEP > rate
    return anywhere(msh.comm, outweighs) and not anywhere(msh.comm, harmonic)

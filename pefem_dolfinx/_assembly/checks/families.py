"""Warn of time steps with H(curl), H(div) and DG fields, which lack the remedies for wide gaps."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from ..._boundary.diagnosis import worst
from ..._extension.fields import Field, PiolaField, field_of, fields
from ..._support.arrays import Array, place
from ..._support.parallel import anywhere, collective, extent
from ..._support.reporting import warn
from ..families.choice import is_discontinuous
from ..forms import Setting
from ..matrix import Forms
from .character import sampled_midpoints
from .stability import SHORT_STEP

# The largest reach of a cell's polynomial, by dimension. They come from benchmarks/stability.py.
_PIOLA_LOW = {2: (0.8, 0.8), 3: (0.8,)}  # for the lowest orders k,
_PIOLA = {2: 1.2, 3: 0.8}  # and above them times k (k + 1)
_DG = {2: 1.5, 3: 1.0}  # times (k + 1)(k + dimension)

Unknown = tuple[int, Field]
"""A block and one of its fields."""


def warn_if_family_is_unstable(forms: Forms, setting: Setting) -> bool:
    """Warn if a square matrix is that of a time step, and its gaps are too large. Collective."""
    diagnosis, comm = setting.measures.diagnosis, setting.measures.facets.mesh.comm
    for unknown, name, limit in _limits(forms, setting):
        reach, where = worst(comm, diagnosis.reach, diagnosis.where)
        if reach > limit and _steps_in_time(forms, unknown):
            gap = worst(comm, diagnosis.gap * (diagnosis.reach == reach), diagnosis.where)[0]
            stable = gap * limit / reach
            warn(
                f"Time stepping may be unstable: near {place(where)} the true boundary is "
                f"{gap:.2g} cell heights from the mesh, and {name} elements of degree "
                f"{unknown[1].degree} are known to be stable there up to {stable:.2g}. "
                "Use smaller cells along that wall, or a lower degree; boundary.report() shows the "
                "gaps. A steady or time-harmonic solve is not harmed."
            )
            return True
    return False


def _limits(forms: Forms, setting: Setting) -> Iterator[tuple[Unknown, str, float]]:
    """The unknowns of these families, with a name and the reach up to which they are stable."""
    for i, V in {i: form.spaces[0] for (i, j), form in forms.items() if i == j}.items():
        found = fields(V.ufl_element())
        orders = {f: f.element.embedded_subdegree + 1 for f in found if isinstance(f, PiolaField)}
        for field in found:
            k, tdim = field.degree, V.mesh.topology.dim
            if isinstance(field, PiolaField):
                name = "H(curl)" if field.covariant else "H(div)"
                yield (i, field), name, _piola_limit(orders[field], tdim)
            elif is_discontinuous(field) and id(V) in setting.unswept:  # it shares the flux's fate
                yield (i, field), "DG", _piola_limit(max(orders.values(), default=k + 1), tdim)
            elif is_discontinuous(field):
                yield (i, field), "DG", _DG[tdim] / ((k + 1) * (k + tdim))


def _piola_limit(order: int, tdim: int) -> float:
    """By the order of convergence, which for the second kinds is one above the degree."""
    return dict(enumerate(_PIOLA_LOW[tdim], 1)).get(order, _PIOLA[tdim] / (order * (order + 1)))


def _steps_in_time(forms: Forms, unknown: Unknown) -> bool:
    """Whether its mass outweighs its diffusion at the size of the domain. Collective.

    In a system of first order, the diffusion is what eliminating the other unknowns would leave.
    """
    mass, diffusion, coupling = _coefficients(forms)
    own, msh = mass[unknown], next(iter(forms.values())).spaces[0].mesh
    with np.errstate(divide="ignore", invalid="ignore"):
        through = {
            other: np.nan_to_num(c * coupling.get((other, unknown), 0) / abs(mass[other]), nan=0)
            for (row, other), c in coupling.items()
            if row == unknown
        }
    rate = abs(diffusion[unknown]) + through.pop(unknown, 0)
    # Beside a diffusion or a flow, the others are constraints such as a pressure.
    rate = np.where(rate > 0, rate, sum(through.values()))
    # Waves of one frequency have a mass of the opposite sign, and eddy currents an imaginary one.
    harmonic = (np.real(own * np.conj(diffusion[unknown])) < 0) | (abs(own.imag) > abs(own.real))
    outweighs = abs(own) * extent(msh.comm, msh.geometry.x) ** 2 / SHORT_STEP > rate
    return anywhere(msh.comm, outweighs & ~harmonic)


def _coefficients(
    forms: Forms,
) -> tuple[dict[Unknown, Array], dict[Unknown, Array], dict[tuple[Unknown, Unknown], Array]]:
    """At some midpoints: each unknown's mass and diffusion, and the size of first-order terms."""
    msh = next(iter(forms.values())).spaces[0].mesh
    points = sampled_midpoints(msh)
    zero = np.zeros((len(points.cells), 1))
    mass: dict[Unknown, Array] = defaultdict(lambda: zero)
    diffusion: dict[Unknown, Array] = defaultdict(lambda: zero)
    coupling: dict[tuple[Unknown, Unknown], Array] = {}
    with collective(msh.comm):
        for blocks, form in forms.items():
            for integral in (i for i in form.integrals if i.volume and len(zero)):
                covered = True if integral.cells is None else integral.cells[points.cells, None]
                for key, value in integral.program(points).items():
                    row, column = (
                        (block, field_of(V.ufl_element(), jet.component))
                        for block, V, jet in zip(blocks, form.spaces, key, strict=True)
                    )
                    value = np.where(covered, value, zero)
                    order = len(key[0].derivative) + len(key[1].derivative)
                    if order == 1:
                        coupling[row, column] = np.maximum(
                            coupling.get((row, column), 0), abs(value)
                        )
                    elif row == column and key[0][1:] == key[1][1:]:
                        sums = diffusion if order else mass
                        sums[row] = sums[row] + value
    return mass, diffusion, coupling

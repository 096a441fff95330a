"""From a family's weights to those of the reference element's table."""

from collections import defaultdict

import numpy as np

from ..._extension.fields import PiolaField
from ..._pointwise import Key, Program
from ..._support.arrays import Array
from ..terms.measures import Batch, Place, Tested
from .family import Family
from .hcurl import HCurl
from .hdiv import HDiv

_PROBES = 64

Weights = list[tuple[int, int, Array]]
"""Components of the reference element, rows of their tables, and a weight for each."""


def family_of(field: PiolaField) -> Family:
    """The family of a field."""
    return HCurl() if field.covariant else HDiv()


def piola_weights(
    field: PiolaField, batch: Batch, tested: Tested, component: int, derivative: tuple[int, ...]
) -> Weights:
    """The measure of one derivative of one flat component of the test function."""
    first, M = min(field.slots), batch.points.piola(field)  # M is (facets, gdim, reference axes)
    c = component - first
    found = []
    if tested is Tested.ESSENTIAL:
        M = np.linalg.inv(M).transpose(0, 2, 1)
    if tested is Tested.FLUX or not derivative:
        W = _values(family_of(field), batch, tested)[c]
        if tested is Tested.FLUX:
            assert batch.points.normal is not None
            W = W * batch.points.normal[derivative[0]]
        found = [(r, 0, weight) for r, weight in enumerate(np.einsum("dfp,fdr->rfp", W, M))]
    elif (G := _gradient(family_of(field), batch, c, derivative[0])) is not None:
        weights = np.einsum("dxfp,fdr,fsx->rsfp", G, M, batch.points.K, optimize=True)
        found = [(r, field.tdim + s, weights[r, s]) for r, s in np.ndindex(weights.shape[:2])]
    return [(first + r, row, weight) for r, row, weight in found]


def _values(family: Family, batch: Batch, tested: Tested) -> Array:
    key = type(family), tested is Tested.ESSENTIAL
    if key not in batch.continued:
        if tested is Tested.ESSENTIAL:
            batch.continued[key] = family.pulled_back(batch)
        elif batch.place is Place.SLIVER:
            batch.continued[key] = family.in_sliver(batch)
        elif batch.place is Place.SURFACE:
            batch.continued[key] = family.on_surface(batch)
        else:
            batch.continued[key] = np.multiply.outer(np.eye(len(batch.n_h)), batch.weight)
    return batch.continued[key]


def _gradient(family: Family, batch: Batch, component: int, axis: int) -> Array | None:
    G = family.gradient(batch, component, axis)
    if batch.place is not Place.SLIVER:
        G = np.zeros((len(batch.n_h), *batch.points.x.shape)) if G is None else G
        G[component, axis] += batch.weight
    return G


def conforms(program: Program, field: PiolaField) -> bool:
    """Whether an integrand has the family's own derivative of the test function alone.

    That is tried with random values for all that the coefficients depend on.
    """
    random = np.random.default_rng(0)
    drawn: dict[tuple[object, ...], Array] = {}
    fluxes = program.only(lambda key: key[0].derivative)
    values = fluxes(lambda *terminal: drawn.setdefault(terminal, random.random(_PROBES)))
    by_trial: dict[Key, Array] = defaultdict(
        lambda: np.zeros((field.tdim, field.tdim, _PROBES), dtype=complex)
    )
    for (test, *trial), value in values.items():
        by_trial[tuple(trial)][test.component - min(field.slots), test.derivative[0]] = value
    with np.errstate(invalid="ignore"):
        return not any(
            (np.abs(family_of(field).foreign(flux)) > 1e-12 * np.abs(flux).max((0, 1))).any()
            for flux in by_trial.values()
        )

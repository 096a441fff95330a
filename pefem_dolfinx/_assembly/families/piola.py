"""Conversion of a family's weights to weights for the basis tables of the reference element."""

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
"""Triples of a component of the reference element, a row of its basis table, and a weight."""


def family_of(field: PiolaField) -> Family:
    """Return the family of an H(curl) or H(div) field."""
    return HCurl() if field.covariant else HDiv()


def piola_weights(
    field: PiolaField, batch: Batch, tested: Tested, component: int, derivative: tuple[int, ...]
) -> Weights:
    """Return the quadrature weights for one derivative of one flat test function component."""
    first = min(field.slots)
    M = batch.points.piola(field)  # (facets, gdim, reference axes)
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
    """Return the weights of the test function's value, which are cached in the batch."""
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
    """Return the weights of one whole derivative of the test function, or ``None`` for zero."""
    G = family.gradient(batch, component, axis)
    if batch.place is not Place.SLIVER:
        G = np.zeros((len(batch.n_h), *batch.points.x.shape)) if G is None else G
        G[component, axis] += batch.weight
    return G


def conforms(program: Program, field: PiolaField) -> bool:
    """Return whether the only derivative of the test function is the family's curl or divergence.

    The test is numerical: it evaluates the integrand's coefficients with random values for
    everything that they depend on.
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
            (
                np.abs(family_of(field).nonconforming_part(flux)) > 1e-12 * np.abs(flux).max((0, 1))
            ).any()
            for flux in by_trial.values()
        )

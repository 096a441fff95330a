"""The terms of the symmetric form on the true boundary and on the walls between slivers.

A function that is extended cell by cell has *jumps* ``j``: half its difference to the other side on
a wall or an interface, and its constrained part on a face with a condition. Each cell adds
``−∫ σ(u) n · j(v) + σ(v) n · j(u)`` there. The form is Hermitian, so the second term is the adjoint
of the first.

A term ``b(u) · v`` on such a face balances the flux only if it is tested without the jump. So it
gets ``−∫ b(u − j(u)) · j(v)`` and its adjoint.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..._boundary.interfaces.periodic import PeriodicPairing
from ..._boundary.mapping.walls import Walls
from ..._extension.fields import piola_fields
from ..._extension.jets import Jets
from ..._extension.points import CellPoints
from ..._pointwise import ACROSS, Jet, Values
from ..._support.arrays import Array, chunks, outer
from ..._support.parallel import collective
from ..joints.links import Link
from ..joints.periodic import Periodic
from ..system import System
from ..terms.measures import Batch, Measures, Place, Rule
from .integrand import BlockIntegral, Integrand, at_facets, covered_facets, face_batches
from .polynomials import NamedCells, PointValues, Span, first_components

_PARALLEL = 4e-3  # the squared angle below which a direction counts as already constrained


def on_walls(
    forms: Sequence[Sequence[BlockIntegral]], span: Span, measures: Measures
) -> list[Array]:
    """Return the terms on the walls, given the ``dx`` integrals of several forms. Collective."""
    facets = measures.facets
    fluxes = [[part.flux() for part in parts] for parts in forms]
    totals = [span.zeros() for _ in forms]
    with collective(span.mesh.comm):
        slivers = measures.slivers
    walls = Walls(slivers)
    neighbours = NamedCells(span, walls.neighbour)
    with collective(span.mesh.comm):
        for some, x, area in walls.quadrature(2 * span.degree, span.points_at_once):
            index = walls.facet[some]
            cells = facets.cells[index]
            own = PointValues(span.in_cells(cells), x)
            other = PointValues(neighbours.take(some), x)
            terminals = Jets(CellPoints(span.mesh, cells, x))
            for total, parts in zip(totals, fluxes, strict=True):
                flux = at_facets(parts, index, terminals)
                for v, traction in _tractions(flux, own, area).items():
                    total -= _products(own.of(v) - other.of(v), traction) / 2
    return [total + total.conj().T for total in totals]


class TrueFaces:
    """Evaluates terms on the true boundary and the true interfaces. Construction is collective."""

    def __init__(self, system: System, span: Span, measures: Measures) -> None:
        self._span = span
        self._measures = measures
        self._rows = list(zip(first_components(system.spaces), system.rows, strict=False))
        self._interface = interface = measures.boundary.interface
        # Both masks have the shape (components, facets).
        self._constrained = np.vstack([rows.constrained for rows in system.rows])
        self._joined = np.zeros_like(self._constrained)
        self._sliding = [
            ([first + c for c in field.slots], bonds.slides)
            for first, rows in self._rows
            for field, bonds in rows.bonds.items()
            if bonds.slides.any()
        ]
        self._periodic = [
            (first, link, NamedCells(span, link.pairing.twin_cells()))
            for first, rows in self._rows
            for link in rows.links
            if isinstance(link.condition, Periodic)
        ]
        if interface is None:
            return
        self._twins = NamedCells(span, interface.twin_cells())
        for first, rows in self._rows:
            for field, bonds in rows.bonds.items():
                for c, slot in field.slots.items():
                    self._joined[first + c] = bonds.held[slot]
                    # Continuity passes a condition on one side of an interface on to the other.
                    both = interface.with_twins(self._constrained[first + c])
                    self._constrained[first + c] |= both & bonds.held[slot]

    def integrals(self, parts: Sequence[BlockIntegral]) -> Array:
        """Return the ``ds`` integrals of a form, and its ``dS`` on the cut. Not collective."""
        total = self._span.zeros()
        k = self._span.degree
        degree = max((part.integral.surface_degree(k) for part in parts), default=0)
        for batch in self._batches(covered_facets(parts, len(self._measures.facets)), degree):
            own, twin = self._values(batch)
            for (v, u), C in at_facets(parts, batch.index, batch.terminals()).items():
                trial = (twin if u.number == ACROSS[1] else own).of(u)
                total += _products(own.of(v), _finite(C * batch.weight)[..., None] * trial)
        return total

    def jump_terms(
        self, volume: Sequence[BlockIntegral], surface: Sequence[BlockIntegral]
    ) -> Array:
        """Return the terms that conditions and interfaces add to some integrals. Not collective."""
        total = self._span.zeros()
        fluxes = [part for part in map(BlockIntegral.flux, volume) if part.integral.program.outputs]
        directional = [part.mask for _, rows in self._rows for part in rows.directional]
        sliding = [mask for _, mask in self._sliding]
        has_jumps = np.any([*self._constrained, *self._joined, *directional, *sliding], axis=0)
        covered = covered_facets([*fluxes, *surface], len(has_jumps))
        degree = 2 * self._span.degree + 2
        for batch in self._batches(has_jumps & covered, degree):
            own, twin = self._values(batch)
            total += self._of_jumps(
                batch, fluxes, surface, own, twin, self._jumps(batch, own, twin)
            )
        for first, link, cells in self._periodic:
            # On a flat face, the two polynomials agree everywhere.
            curved = link.condition.mask & self._measures.boundary.eta.curved
            for batch in self._batches(curved & covered, degree):
                own, _ = self._values(batch)
                jumps = self._periodic_jumps(batch, own, first, link, cells)
                total += self._of_jumps(batch, fluxes, surface, own, own, jumps)
        return total + total.conj().T

    def _of_jumps(
        self,
        batch: Batch,
        fluxes: Sequence[BlockIntegral],
        surface: Sequence[BlockIntegral],
        own: PointValues,
        twin: PointValues,
        jumps: Array,
    ) -> Array:
        """Return ``−∫ t(u) · j(v)`` on one batch."""
        assert batch.points.normal is not None
        total = self._span.zeros()
        terminals = batch.terminals()
        flux = at_facets(fluxes, batch.index, terminals)
        for v, traction in _tractions(flux, own, batch.weight * batch.points.normal).items():
            total -= _products(jumps[v.component], traction)
        for (v, u), C in at_facets(surface, batch.index, terminals).items():
            if v.derivative:
                continue
            if u.number == ACROSS[1]:
                trial = twin.of(u)
            else:
                trial = own.of(u) if u.derivative else own.of(u) - jumps[u.component]
            total -= _products(jumps[v.component], _finite(C * batch.weight)[..., None] * trial)
        return total

    def _periodic_jumps(
        self, batch: Batch, own: PointValues, first: int, link: Link, cells: NamedCells
    ) -> Array:
        """Return ``E u − F E u′`` on the target of a periodic link, like :meth:`_jumps`."""
        pairing = link.pairing
        assert isinstance(pairing, PeriodicPairing) and isinstance(link.condition, Periodic)
        assert batch.points.normal is not None
        source = PointValues(
            cells.take(pairing.row[batch.index]), pairing.to_source(batch.points.x)
        )
        linked = [first + c for c in link.positions]
        R = link.condition.rotation(pairing)[np.ix_(*[list(link.positions.values())] * 2)]
        here, there = (np.array([on.of(Jet(0, c, ())) for c in linked]) for on in (own, source))
        jumps = np.zeros((len(self._constrained), *here.shape[1:]), dtype=here.dtype)
        jumps[linked] = here - link.phase * np.tensordot(R, there, axes=1)
        return self._traces(jumps, batch.points.normal)

    def _batches(self, mask: Array, degree: int) -> Iterator[Batch]:
        """Yield batches on the masked true faces, small enough for the values of all functions."""
        rule = Rule(Place.SURFACE, self._span.degree, degree, patch_fitted=False)
        points = 8 ** (self._measures.facets.tdim - 1)  # on a typical facet
        index = np.flatnonzero(mask)
        for some in chunks(len(index), self._span.points_at_once // points):
            yield from face_batches(self._measures, rule, index[some])

    def _values(self, batch: Batch) -> tuple[PointValues, PointValues]:
        """Return the functions on this side and across the cut. On an outer face they are equal."""
        own = PointValues(self._span.in_cells(batch.points.cells), batch.points.x)
        if self._interface is None or batch.across is None:
            return own, own
        return own, PointValues(self._twins.take(self._interface.row[batch.index]), batch.points.x)

    def _jumps(self, batch: Batch, own: PointValues, twin: PointValues) -> Array:
        """Return ``j`` for each component, ``(components, facets, points, n)``."""
        n = batch.points.normal
        assert n is not None
        components = [Jet(0, c, ()) for c in range(len(self._constrained))]
        values = np.array([own.of(c) for c in components])
        mean = (values + np.array([twin.of(c) for c in components])) / 2
        # What remains of a function without its jump satisfies all constraints exactly.
        remains = np.where(self._joined[:, batch.index, None, None], mean, values)
        for vector, slides in self._sliding:
            P = outer(n, n) * slides[batch.index, None]
            remains[vector] -= _applied(P, values[vector] - mean[vector])
        remains[self._constrained[:, batch.index]] = 0
        for first, rows in self._rows:
            for part in rows.directional:
                assert part.directions is not None
                vector = [first + c for c in part.components]
                P = part.directions.projector(n) * part.mask[batch.index, None]
                # Dirichlet conditions take precedence in the components that they constrain.
                free = ~self._constrained[vector][:, batch.index, None]
                remains[vector] -= _applied(_onto_range(P * outer(free, free)), remains[vector])
        return self._traces(values - remains, n)

    def _traces(self, jumps: Array, n: Array) -> Array:
        """Reduce the jumps of H(curl) and H(div) fields to the part that is constrained."""
        for first, rows in self._rows:
            for field in piola_fields(rows.V.ufl_element()):
                vector = [first + c for c in field.slots]
                normal_part = _applied(outer(n, n), jumps[vector])
                jumps[vector] = jumps[vector] - normal_part if field.covariant else normal_part
        return jumps


def _onto_range(P: Array) -> Array:
    """Return the projectors onto the ranges of symmetric matrices ``(gdim, gdim, ...)``."""
    if np.allclose(np.einsum("ij...,jk...->ik...", P, P), P, rtol=0, atol=1e-12):
        return P
    sizes, axes = np.linalg.eigh(P.transpose(2, 3, 0, 1))
    return np.einsum("fpia,fpa,fpja->ijfp", axes, sizes > _PARALLEL, axes)


def _applied(P: Array, vectors: Array) -> Array:
    """Multiply vectors ``(gdim, facets, points, n)`` by ``P``, ``(gdim, gdim, facets, points)``."""
    return np.einsum("ijfp,jfpn->ifpn", P, vectors)


def _tractions(flux: Integrand, values: PointValues, area: Array) -> dict[Jet, Array]:
    """Return ``σ(u) n`` times the quadrature weight, ``(cells, points, n)`` for each component.

    Args:
        flux: The coefficients of ``σ(u):∇v``.
        values: The functions ``u``.
        area: The normal times the quadrature weight, ``(gdim, cells, points)``.
    """
    factors: Integrand = {}
    for (v, u), C in flux.items():
        key = v._replace(derivative=()), u
        factors[key] = factors.get(key, 0.0) + C * area[v.derivative[0]]
    tractions: dict[Jet, Array] = {}
    for (v, u), factor in factors.items():
        tractions[v] = tractions.get(v, 0.0) + _finite(factor)[..., None] * values.of(u)
    return tractions


def _finite(factor: Values) -> Array:
    """Replace what is not finite by zero.

    On the axis of an axisymmetric model, a coefficient such as ``r / r`` is NaN. It multiplies a
    component that the conditions set to zero there.
    """
    return np.where(np.isfinite(factor), factor, 0.0)


def _products(tests: Array, trials: Array) -> Array:
    """Sum ``conj(v) u`` over the points, for all pairs among values ``(cells, points, n)``."""
    n = tests.shape[-1]
    return tests.reshape(-1, n).conj().T @ trials.reshape(-1, n)

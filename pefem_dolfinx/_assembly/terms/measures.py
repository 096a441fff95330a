"""Quadrature on and near the true boundary, in batches of bounded size."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..._boundary.facets import Facets
from ..._boundary.mapping.slivers import Slivers
from ..._boundary.record import BoundaryRecord
from ..._extension.fits import Distances, FittedCells, Materials
from ..._extension.jets import Jets
from ..._extension.patch_fitted import PatchFittedPoints
from ..._extension.points import CellPoints
from ..._pointwise import Across, Terminals, Values
from ..._support import simplex
from ..._support.arrays import Array, chunks, dual_basis, groups
from ..._support.budget import Budget
from ..analysis import materials
from .across import PointsAcross, TwinCells

_POINTS_IN_A_BATCH = 16384
_KEPT_BYTES = 2**29  # tables beyond this are computed again at each assembly
_LAST_SYMMETRIC_RULE = 30  # on triangles; higher rules would depend on the order of the vertices

Weights = dict[tuple[int, ...], list[tuple[int, Array]]]
"""For each derivative of the test function, the rows of its table and their weights."""


class Place(Enum):
    """Where the integrand is evaluated, and with which measure."""

    XI = auto()  # at ξ with the normal n_h, over the facet
    ETA = auto()  # at η with the normal n, over the facet
    SURFACE = auto()  # over the true boundary, with its own area element
    SLIVER = auto()  # over the sliver, with the signed Jacobian


class Tested(Enum):
    """What takes the place of the test function."""

    PLAIN = auto()  # its continuation
    FLUX = auto()  # the same, and (σ·n)·v for σ:∇v
    ESSENTIAL = auto()  # what an essential condition is tested with


@dataclass(frozen=True)
class Rule:
    """What decides the quadrature.

    Attributes:
        place: See :class:`Place`.
        k: The degree of the elements.
        degree: The least degree of the rule on the facet.
        nodes: Reference points on an edge that take the place of a Gauss rule.
        edges: Whether each edge of a triangle gets a rule of its own too.
        patch_fitted: Whether cells that are far from the boundary extend their patch's fit.
    """

    place: Place
    k: int
    degree: int
    nodes: tuple[float, ...] = ()
    edges: bool = False
    patch_fitted: bool = True


@dataclass(eq=False)
class Batch:
    """Facets that share a rule.

    Attributes:
        facets: All exterior facets.
        index: The positions of these among them.
        place: See :class:`Place`.
        s: The rule's points on the reference facet.
        w: The weights of the rule, which in a sliver has ``t`` too.
        points: Where the integrand is evaluated.
        weight: The measure of each point, ``(facets, points)``.
        displacement: In a sliver, ``η − ξ`` of each point.
        cofactors: In a sliver, ``weight`` times the gradients of the facet coordinates.
        tangents: On the true surface, its tangents along the facet coordinates.
        across: On sides of a cut, the same points in the cells across.
        budget: Once the batch is kept, what all that is kept with it must fit in.
    """

    facets: Facets
    index: Array
    place: Place
    s: Array
    w: Array
    points: CellPoints
    weight: Array
    displacement: Array | None = None
    cofactors: Array | None = None
    tangents: Array | None = None
    across: PointsAcross | None = None
    budget: Budget | None = None

    def terminals(self) -> Terminals:
        """What a program needs at these points, from the values that functions have just now."""
        here = Jets(self.points)
        across = self.across

        def values(terminal: Any, component: int, derivative: tuple[int, ...]) -> Values:
            if not isinstance(terminal, Across):
                return here(terminal, component, derivative)
            assert across is not None
            return across(terminal.terminal, component, derivative)

        return values

    @cached_property
    def flat_weight(self) -> Array:
        """The measure of each point on the straight facet, ``(facets, points)``."""
        return self.facets.jacobian[self.index, None] * self.w

    @property
    def n_h(self) -> Array:
        """The normals of the facets, ``(gdim, facets, 1)``."""
        return self.facets.n_h[:, self.index, None]

    @property
    def edges(self) -> Array:
        """Their edges from the first vertex, ``(fdim, gdim, facets, 1)``."""
        return self.facets.edges[:, :, self.index, None]

    @cached_property
    def continued(self) -> dict[Any, Array]:
        """The weights that the families of Piola-mapped elements have made."""
        return {}

    @cached_property
    def sampled(self) -> dict[Any, Any]:
        """For each rule of the cells, the points and tables that ``sampled.py`` has made."""
        return {}

    @cached_property
    def flux(self) -> Weights:
        """Turns ``σ:∇v`` into ``(σ·n)·v``."""
        assert self.points.normal is not None
        return {(x,): [(0, self.weight * n)] for x, n in enumerate(self.points.normal)}

    def plain(self, derivative: tuple[int, ...]) -> list[tuple[int, Array]]:
        """The weights that leave the integrand as it is written."""
        if not derivative:
            return [(0, self.weight)]
        if self.cofactors is not None:  # ∇ṽ det DΦ = cof(DΦ) (∇_ξ v, 0)
            return [(1 + r, cofactor[derivative[0]]) for r, cofactor in enumerate(self.cofactors)]
        # On the surface, ∇ṽ is the surface gradient of ṽ plus the cell's derivative along n.
        n = self.points.normal
        (x,) = derivative
        assert n is not None and self.tangents is not None
        along = dual_basis(np.array([*self.tangents, n]))[:-1, x]
        across = n[x] * np.einsum("frx,xfp->rfp", self.points.K, n)
        return [(1 + row, self.weight * factor) for row, factor in enumerate([*along, *across])]


class Measures:
    """Makes batches, which is not collective. Construction is.

    Args:
        boundary: The true boundary.
        fitted: Whether any cell may take a fit.

    Attributes:
        diagnosis: How the facets sit against the true boundary.
        moved: The facets on which η is not the identity.
        fits: The fits.
        twins: On a cut mesh, the cells across the cut.
        keep: Whether to hold on to batches and their tables. A single solve does not.
        budget: The room for those, and for all else that repeated assemblies keep.
    """

    def __init__(self, boundary: BoundaryRecord, *, fitted: bool = True) -> None:
        self.boundary = boundary
        self.facets = boundary.facets
        self.moved = boundary.eta.moved
        self.fitted = fitted
        self.diagnosis = found = boundary.diagnosis
        self._distances = Distances(
            self.facets.cells, found.reach * fitted, found.depth, found.thin
        )
        self.fits = self.widest_fits()
        self.twins = TwinCells(boundary.interface) if boundary.interface else None
        self.keep = False
        self._kept: dict[tuple[Rule, bytes], list[Batch]] = {}
        self.budget = Budget(_KEPT_BYTES)

    def load(self, functions: Iterable[fem.Function]) -> None:
        """Fetch from other cells the functions that batches will be asked for. Collective."""
        functions = list(functions)
        self.fits.load(functions)
        if self.twins is not None:
            self.twins.load(functions)

    def fetch_columns(self, V: fem.FunctionSpace) -> None:
        """The same for the dofs of a trial space."""
        self.fits.fetch_columns(V)
        if self.twins is not None:
            self.twins.fetch_columns(V)

    def look_across(self) -> None:
        """Have :meth:`load` fetch the cells across the cut from now on."""
        assert self.twins is not None
        self.twins.needed = True

    def keep_to(self, found: Materials) -> None:
        """Make the fits keep to these materials."""
        if found is not self.fits.materials:
            self.fits.keep_to(found)
            self._kept = {}

    def find_materials(self, forms: Sequence[ufl.Form], k: int, *, first: bool) -> None:
        """Keep to the materials that bilinear forms show just now. Collective.

        If they show none, the ``first`` call takes those that were last seen on this boundary.
        """
        if self.fits.needed(k):
            if found := materials.of_problem(self.boundary, forms):
                self.keep_to(found)
            elif first:
                self.keep_to(materials.last_known(self.boundary))

    def widest_fits(self) -> FittedCells:
        """Fits whose patches hold those of any materials. Collective."""
        return FittedCells(self.boundary.mesh, self._distances, materials.by_tags(self.boundary))

    @property
    def slivers(self) -> Slivers:
        """The slivers, which are built on first use."""
        return self.boundary.slivers

    def batches(self, rule: Rule, index: Array, *, keep: bool = True) -> Iterator[Batch]:
        """The batches that cover some facets. Without ``keep``, they are not held on to."""
        keep = keep and self.keep
        key = (rule, index.tobytes())
        if key in self._kept:
            yield from self._kept[key]
            return
        made = []
        size = 0
        for batch in self._make(rule, index):
            size += batch.weight.nbytes * (16 + simplex.dimension(self.facets.tdim, rule.k))
            keep = keep and size <= self.budget.left
            if keep:
                made.append(batch)
            yield batch
        if keep and made and self.budget.claim(made[0], size):
            self._kept[key] = made
            for batch in made:
                batch.budget = self.budget

    def _make(self, rule: Rule, index: Array) -> Iterator[Batch]:
        if not len(index):
            return
        degree = np.full(len(index), rule.degree)
        across = np.ones(len(index), dtype=np.int64)
        if rule.place in (Place.SURFACE, Place.SLIVER):
            # The terms cancel only up to the quadrature error, so the geometry must be resolved.
            degree = np.maximum(degree, rule.k + self.slivers.order[index])
        if rule.place is Place.SLIVER:
            across = self.slivers.points_across(index, rule.k)
        if self.facets.tdim == 3:
            degree = np.minimum(degree, _LAST_SYMMETRIC_RULE)
        # Facets that stay in place need no fit, and those that surely take one are kept together.
        places = (
            [Place.ETA] if self.diagnosis.too_thin else [Place.ETA, Place.SURFACE, Place.SLIVER]
        )
        patch_fitted = self.moved[index] & (rule.patch_fitted and rule.place in places)
        kind = patch_fitted * (1 + self.fits.steep(rule.k)[index])
        for _, same in groups((degree * 64 + across) * 3 + kind):
            s, w = facet_rule(rule, self.facets.tdim - 1, int(degree[same[0]]))
            count = int(across[same[0]])
            for part in chunks(len(same), _POINTS_IN_A_BATCH // (len(w) * count)):
                batch = self._batch(rule.place, index[same[part]], s, w, count)
                if patch_fitted[same[0]]:
                    xi = None if rule.place is Place.SLIVER else self.facets.xi(batch.index, s)
                    batch.points = PatchFittedPoints(batch.points, xi, self.fits)
                yield batch

    def _batch(self, place: Place, index: Array, s: Array, w: Array, across: int) -> Batch:
        facets = self.facets
        cofactors = None
        tangents = None
        d = None
        weight = facets.jacobian[index, None] * w
        n = None
        if place is Place.XI:
            x = facets.xi(index, s)
            n = facets.n_h[:, index, None]
        elif place is Place.ETA:
            x, n = self.boundary.eta.remembered(index, s)
        elif place is Place.SURFACE:
            x, n, area, tangents = self.slivers.surface(index, s)
            weight = area * w
        else:
            t, w_t = simplex.quadrature(1, 2 * across - 1)
            sweep = self.slivers.sweep(index, s, t[:, 0])
            w = np.outer(w_t, w)
            x, weight, cofactors = (
                values.reshape(*values.shape[:-2], -1)
                for values in (sweep.x, sweep.det * w, sweep.cofactors * w)
            )
            d = np.tile(sweep.displacement[:, :, 0], across)
        points = CellPoints(facets.mesh, facets.cells[index], x, n, facets.local[index], s)
        w = w.ravel()
        other = None
        if self.twins is not None and n is not None and facets.side[index].all():
            other = PointsAcross(points, index, self.twins)
        return Batch(facets, index, place, s, w, points, weight, d, cofactors, tangents, other)


def facet_rule(rule: Rule, fdim: int, degree: int) -> tuple[Array, Array]:
    """Points and weights on the reference facet."""
    if rule.nodes:
        return np.array(rule.nodes)[:, None], np.full(len(rule.nodes), 1 / len(rule.nodes))
    s, w = simplex.quadrature(fdim, degree)
    if rule.edges and fdim == 2:
        t, w_t = simplex.quadrature(1, degree)
        on_edges = simplex.barycentric(t) @ simplex.vertices(2)[simplex.facet_vertices(2)]
        return np.vstack([s, *on_edges]), np.concatenate([w, w_t, w_t, w_t])
    return s, w

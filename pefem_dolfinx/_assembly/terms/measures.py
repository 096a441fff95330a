"""Quadrature on and near the true boundary, in batches of facets of bounded size."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np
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
from .across import CellsAcross, PointsAcross

_POINTS_IN_A_BATCH = 16384
_KEPT_BYTES = 2**29  # the cache limit; tables beyond it are recomputed in each assembly
_LAST_SYMMETRIC_RULE = 30  # on triangles; higher rules would depend on the order of the vertices

Weights = dict[tuple[int, ...], list[tuple[int, Array]]]
"""For each derivative of the test function, the rows of the test table and their weights."""


class Place(Enum):
    """Where the integrand is evaluated, and with which measure."""

    XI = auto()  # at ξ with the normal n_h, over the facet
    ETA = auto()  # at η with the normal n, over the facet
    SURFACE = auto()  # over the true boundary, with its own area element
    SLIVER = auto()  # over the sliver, with the signed Jacobian
    WALL = auto()  # over the walls of the sliver; only the symmetric form has such terms


class Tested(Enum):
    """What replaces the test function in a term."""

    PLAIN = auto()  # the test function, continued from the facet
    FLUX = auto()  # as PLAIN, but with (σ·n)·v in place of σ:∇v
    ESSENTIAL = auto()  # the test function of an essential condition


@dataclass(frozen=True)
class Rule:
    """The parameters that determine the quadrature of a term.

    Attributes:
        place: Where the integrand is evaluated.
        k: The degree of the elements.
        degree: The minimum quadrature degree on the facet.
        nodes: If given, points on the reference edge to use in place of a Gauss rule.
        edges: Whether each edge of a triangular facet also gets a rule of its own.
        patch_fitted: Whether cells that are far from the true boundary use their patch fit.
        extended: Whether the test function is extended like the trial function, which doubles the
            degree of the integrand in the coordinates.
    """

    place: Place
    k: int
    degree: int
    nodes: tuple[float, ...] = ()
    edges: bool = False
    patch_fitted: bool = True
    extended: bool = False


@dataclass(eq=False)
class Batch:
    """A set of facets that share a quadrature rule, with their points and weights.

    Attributes:
        facets: All exterior facets.
        index: The positions of this batch's facets among all exterior facets.
        place: Where the integrand is evaluated.
        s: The rule's points on the reference facet.
        w: The rule's weights. In a sliver, they include the weights in the sweep parameter ``t``.
        points: The points at which the integrand is evaluated.
        weight: The physical quadrature weight of each point, ``(facets, points)``.
        displacement: In a sliver, ``η − ξ`` of each point.
        cofactors: In a sliver, ``weight`` times the gradients of the facet coordinates.
        tangents: On the true boundary, its tangents along the facet coordinates.
        across: On walls and on sides of a cut, the same points, assigned to the cells on the other
            side.
        budget: If the batch is cached, the memory budget for everything that is cached with it.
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
        """Return an evaluator of UFL terminals at these points, for current function values."""
        here = Jets(self.points)
        across = self.across and Jets(self.across)

        def values(terminal: Any, component: int, derivative: tuple[int, ...]) -> Values:
            if not isinstance(terminal, Across):
                return here(terminal, component, derivative)
            assert across is not None
            return across(terminal.terminal, component, derivative)

        return values

    @cached_property
    def flat_weight(self) -> Array:
        """The quadrature weight of each point on the straight facet, ``(facets, points)``."""
        return self.facets.jacobian[self.index, None] * self.w

    @property
    def n_h(self) -> Array:
        """The normals of the facets, ``(gdim, facets, 1)``."""
        return self.facets.n_h[:, self.index, None]

    @property
    def edges(self) -> Array:
        """The edge vectors of each facet from its first vertex, ``(fdim, gdim, facets, 1)``."""
        return self.facets.edges[:, :, self.index, None]

    @cached_property
    def continued(self) -> dict[Any, Array]:
        """A cache for the weights of continued H(curl) and H(div) test functions."""
        return {}

    @cached_property
    def sampled(self) -> dict[Any, Any]:
        """A cache for the points and tables of ``sampled.py``, by the cells' quadrature rule."""
        return {}

    @cached_property
    def flux(self) -> Weights:
        """The weights that turn ``σ:∇v`` into ``(σ·n)·v``."""
        assert self.points.normal is not None
        return {(x,): [(0, self.weight * n)] for x, n in enumerate(self.points.normal)}

    def plain(self, derivative: tuple[int, ...]) -> list[tuple[int, Array]]:
        """Return the rows of the test table, and their weights, for a derivative of ``ṽ``.

        These weights leave the integrand as it is written, unlike :attr:`flux`.
        """
        if not derivative:
            return [(0, self.weight)]
        if self.cofactors is not None:  # ∇ṽ det DΦ = cof(DΦ) (∇_ξ v, 0)
            return [(1 + r, cofactor[derivative[0]]) for r, cofactor in enumerate(self.cofactors)]
        # On the surface, ∇ṽ is the surface gradient of ṽ plus the cell's derivative along n.
        n = self.points.normal
        (x,) = derivative
        assert n is not None and self.tangents is not None
        along = dual_basis(np.array([*self.tangents, n]))[:-1, x]
        normal = n[x] * np.einsum("frx,xfp->rfp", self.points.K, n)
        return [(1 + row, self.weight * factor) for row, factor in enumerate([*along, *normal])]


class Measures:
    """Creates and caches quadrature batches. Construction is collective; making batches is not.

    Args:
        boundary: The true boundary.
        fitted: Whether cells may be patch-fitted. Those of an inscribed mesh never are.

    Attributes:
        diagnosis: The gaps and angles between the facets and the true boundary.
        moved: A mask of the facets on which η is not the identity.
        fits: The patch fits.
        twins: On a cut mesh, the cells on the other side of the cut.
        keep: Whether to cache batches and their tables. A single solve does not.
        budget: The memory budget for that cache, and for all else that repeated assemblies cache.
    """

    def __init__(self, boundary: BoundaryRecord, *, fitted: bool = True) -> None:
        self.boundary = boundary
        self.facets = boundary.facets
        self.moved = boundary.eta.moved
        self.fitted = fitted and not boundary.is_symmetric
        self.diagnosis = found = boundary.diagnosis
        self._distances = Distances(
            self.facets.cells, found.reach * self.fitted, found.depth, found.thin
        )
        self.fits = self.widest_fits()
        self.twins = CellsAcross.twins(boundary.interface) if boundary.interface else None
        self.keep = False
        self._kept: dict[tuple[Rule, bytes], list[Batch]] = {}
        self.budget = Budget(_KEPT_BYTES)

    def load(self, functions: Iterable[fem.Function]) -> None:
        """Fetch the values of functions on the patches and across the cut. Collective.

        Call this before the functions are evaluated on any batch.
        """
        functions = list(functions)
        self.fits.load(functions)
        if self.twins is not None:
            self.twins.load(functions)

    def fetch_columns(self, V: fem.FunctionSpace) -> None:
        """Fetch the global dofs of a trial space on the patches and across the cut. Collective."""
        self.fits.fetch_columns(V)
        if self.twins is not None:
            self.twins.fetch_columns(V)

    def enable_twin_cells(self) -> None:
        """Make :meth:`load` fetch values from across the cut from now on."""
        assert self.twins is not None
        self.twins.needed = True

    def set_materials(self, found: Materials) -> None:
        """Confine the patches to these materials, and drop the cached batches if they differ."""
        if found is not self.fits.materials:
            self.fits.set_materials(found)
            self._kept = {}

    def widest_fits(self) -> FittedCells:
        """Return fits whose patches contain the patches for any choice of materials. Collective."""
        return FittedCells(self.boundary.mesh, self._distances, materials.by_tags(self.boundary))

    @property
    def slivers(self) -> Slivers:
        """The slivers, which are built on first use."""
        return self.boundary.slivers

    def batches(self, rule: Rule, index: Array, *, keep: bool = True) -> Iterator[Batch]:
        """Yield the batches that cover the facets ``index``. With ``keep=False``, cache none."""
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
        """Group the facets by the quadrature that they need, and yield their batches."""
        if not len(index):
            return
        degree = np.full(len(index), rule.degree)
        num_t = np.ones(len(index), dtype=np.int64)
        if rule.place in (Place.SURFACE, Place.SLIVER):
            # The terms cancel only up to the quadrature error, so the geometry must be resolved.
            degree = np.maximum(degree, rule.k * (1 + rule.extended) + self.slivers.order[index])
        if rule.place is Place.SLIVER and rule.extended:
            num_t[:] = rule.k + 1
        elif rule.place is Place.SLIVER:
            num_t = self.slivers.points_across(index, rule.k)
        if self.facets.tdim == 3:
            degree = np.minimum(degree, _LAST_SYMMETRIC_RULE)
        # Facets on which η is the identity need no fit. Facets that are certain to be patch-fitted
        # are batched together.
        places = (
            [Place.ETA] if self.diagnosis.too_thin else [Place.ETA, Place.SURFACE, Place.SLIVER]
        )
        patch_fitted = self.moved[index] & (rule.patch_fitted and rule.place in places)
        kind = patch_fitted * (1 + self.fits.fitted_facets(rule.k)[index])
        for _, same in groups((degree * 64 + num_t) * 3 + kind):
            s, w = facet_rule(rule, self.facets.tdim - 1, int(degree[same[0]]))
            count = int(num_t[same[0]])
            for part in chunks(len(same), _POINTS_IN_A_BATCH // (len(w) * count)):
                batch = self._batch(rule.place, index[same[part]], s, w, count)
                if patch_fitted[same[0]]:
                    xi = None if rule.place is Place.SLIVER else self.facets.xi(batch.index, s)
                    batch.points = PatchFittedPoints(batch.points, xi, self.fits)
                yield batch

    def _batch(self, place: Place, index: Array, s: Array, w: Array, num_t: int) -> Batch:
        """Create a batch from the facet rule ``(s, w)`` and ``num_t`` points across a sliver."""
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
            t, w_t = simplex.quadrature(1, 2 * num_t - 1)
            sweep = self.slivers.sweep(index, s, t[:, 0])
            w = np.outer(w_t, w)
            x, weight, cofactors = (
                values.reshape(*values.shape[:-2], -1)
                for values in (sweep.x, sweep.det * w, sweep.cofactors * w)
            )
            d = np.tile(sweep.displacement[:, :, 0], num_t)
        points = CellPoints(facets.mesh, facets.cells[index], x, n, facets.local[index], s)
        w = w.ravel()
        other = None
        interface = self.boundary.interface
        if interface and self.twins and n is not None and facets.side[index].all():
            other = PointsAcross(points, interface.row[index], self.twins)
        return Batch(facets, index, place, s, w, points, weight, d, cofactors, tangents, other)


def facet_rule(rule: Rule, fdim: int, degree: int) -> tuple[Array, Array]:
    """Return the points and weights of a rule on the reference facet."""
    if rule.nodes:
        return np.array(rule.nodes)[:, None], np.full(len(rule.nodes), 1 / len(rule.nodes))
    s, w = simplex.quadrature(fdim, degree)
    if rule.edges and fdim == 2:
        t, w_t = simplex.quadrature(1, degree)
        on_edges = simplex.barycentric(t) @ simplex.vertices(2)[simplex.facet_vertices(2)]
        return np.vstack([s, *on_edges]), np.concatenate([w, w_t, w_t, w_t])
    return s, w

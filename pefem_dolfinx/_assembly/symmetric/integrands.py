"""The terms that the symmetric form adds to one integral, evaluated at their points."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem
from ufl import classes as c

from ..._boundary.interfaces.periodic import PeriodicPairing
from ..._extension.fields import field_of
from ..._extension.points import CellPoints, midpoints
from ..._pointwise import Program
from ..._support.arrays import Array
from ..analysis.integrals import Integral
from ..forms import highest_degree
from ..joints.periodic import Periodic
from ..terms.across import CellsAcross, PointsAcross
from ..terms.extended import ItemMatrices, PointTerm, gram_matrices, matrices
from ..terms.jump_rule import added, shifted_gradients, shifted_values
from ..terms.limits import with_limits
from ..terms.measures import Batch, Place
from ..terms.steps import Coefficients, Spaces
from .essentials import Subject, Subjects
from .jumps import ONE, BoundaryData, FaceJumps, MirroredJumps, WallJumps
from .lengths import lengths_of
from .measures import SymmetricMeasures, rule_of


class SymmetricTerms:
    """The boundary terms of one ``dx`` or ``ds`` integral. Only construction is collective.

    The integral's functions must have been passed to ``Measures.load``.

    Args:
        integral: The integral.
        arguments: The jumps of its test function, and of its trial function if it has one.
        subjects: Where the functions have jumps.
        measures: The quadrature.
        k: The degree of the system's elements.
        in_slivers: The part of the integrand to integrate over the slivers, if not all of it.

    Attributes:
        functions: The integrand's known functions, by ``id``.
        subjects: The jumps of those functions by ``id``, and of the arguments by their number.
        lengths: The lengths ρ.
    """

    def __init__(
        self,
        integral: Integral,
        arguments: Sequence[Subject],
        subjects: Subjects,
        measures: SymmetricMeasures,
        k: int,
        in_slivers: Program | None = None,
    ) -> None:
        self.integral = integral
        self.in_slivers = in_slivers or integral.program
        self._measures = measures
        self._k = k
        self._with_jumps = subjects.with_jumps
        self._log = subjects.essentials.log
        terminals = [getattr(t, "terminal", t) for t in integral.program.terminals]
        self.functions = {id(u): u for u in terminals if isinstance(u, fem.Function)}
        self.subjects = dict(enumerate(arguments))
        self.subjects |= {key: subjects.of_function(u) for key, u in self.functions.items()}
        has_jumps = not integral.volume or integral.has_gradients
        has_volume = measures.boundary.eta.curved & integral.volume
        self._slivers = np.flatnonzero(integral.mask & has_volume)
        self.lengths = lengths_of(measures, k)
        # For each wall, whether the integral covers its own cell and its neighbour: (2, walls).
        self._covers = np.full((2, len(measures.wall_cells)), integral.volume and has_jumps)
        if (cells := integral.cells) is not None:
            self._covers &= cells[measures.wall_cells], measures.neighbours.of_cells(cells)
        self._walls = np.flatnonzero(self._covers.any(0))
        on_faces = subjects.with_jumps if integral.volume else True
        self._faces = list(subjects.alike(integral.mask & on_faces & has_jumps))
        self._periodic = _periodic_faces(subjects, measures)
        self._face_rule = rule_of(Place.SURFACE, k, integral.surface_degree(k))

    @property
    def states(self) -> list[fem.Function]:
        """The integrand's functions that obey some condition."""
        return [u for key, u in self.functions.items() if self.subjects[key].imposed]

    def with_program(self, program: Program, trial: fem.Function | None = None) -> "SymmetricTerms":
        """Return the terms of a part of the integrand, with the jumps of ``trial`` if given."""
        part = copy(self)
        part.integral = replace(self.integral, program=program)
        part.in_slivers = program
        if trial is not None:
            part.subjects = self.subjects | {1: self.subjects[id(trial)]}
        return part

    def with_walls(self, mask: Array) -> "SymmetricTerms":
        """Return the terms without those of the walls outside ``mask``."""
        part = copy(self)
        part._walls = self._walls[mask[self._walls]]
        return part

    def matrices(self, spaces: Spaces) -> Iterator[ItemMatrices]:
        """Yield the matrices of all terms of a bilinear integral."""
        varying = self.in_slivers.depending_on(_varies_in_a_cell)
        if highest_degree(spaces) > self._k:  # the masses of the slivers lack its modes
            varying = set(self.in_slivers.outputs)
        constant = self.in_slivers.only(lambda key: key not in varying)
        if constant.outputs and len(self._slivers):
            facets = self._measures.facets
            cells = midpoints(facets.mesh, facets.cells[self._slivers])
            masses = self.lengths.slivers[self._slivers]
            yield from gram_matrices(spaces, cells, constant(cells), masses)
        for term in self._all(self.in_slivers.only(varying.__contains__), None):
            yield from matrices(spaces, term)

    def of_vector(self, trial: fem.Function | None = None) -> Iterator[PointTerm]:
        """Yield the terms of a linear integral, or of a bilinear one applied to ``trial``."""
        return self._all(self.in_slivers, trial)

    def of_boundary_values(self, data: BoundaryData) -> Iterator[PointTerm]:
        """Yield the terms that the trial function's boundary values add to a bilinear integral."""
        for jumps in self.face_jumps(data):
            if any(map(np.any, jumps.data.values())):
                term = self.on_face(jumps)
                values: Coefficients = {(v,): C for (v, u), C in term.values.items() if u == ONE}
                yield term._replace(values=values)

    def face_jumps(self, data: BoundaryData | None = None) -> Iterator[FaceJumps]:
        """Yield the jumps on the true facets. ``data`` matter only where there are any."""
        for index in self._faces:
            is_active = self._with_jumps[index[0]]
            if data and not is_active:
                continue
            periodic = [entry for entry in self._periodic if entry[0].signs[index[0]] > 0]
            boundary = self._measures.boundary
            for batch in self._measures.batches(self._face_rule, index):
                batch = _with_its_source(batch, *periodic[0]) if periodic else batch
                yield FaceJumps(batch, self.subjects, boundary, self._log, is_active, data)

    def on_face(self, jumps: FaceJumps) -> PointTerm:
        """Return the term on a batch of true facets."""
        batch = jumps.batch
        if not self.integral.volume:
            return _term(batch, shifted_values(self.integral.program, jumps))
        rho = self.lengths.faces[batch.index, None]
        return _term(batch, shifted_gradients(self.integral.program, jumps, rho))

    def _all(self, in_slivers: Program, trial: fem.Function | None) -> Iterator[PointTerm]:
        """Yield the terms in the slivers, on the walls and on the true facets."""
        batches = self._measures.batches
        slivers = self._slivers if in_slivers.outputs else self._slivers[:0]
        for batch in batches(rule_of(Place.SLIVER, self._k), slivers):
            jumps = WallJumps(batch, self.subjects)
            term = _term(batch, with_limits(in_slivers, batch.points, jumps.terminals))
            yield _applied(term, jumps, trial)
        for batch in batches(rule_of(Place.WALL, self._k), self._walls):
            jumps = WallJumps(batch, self.subjects)
            yield _applied(self._on_wall(jumps), jumps, trial)
        for on_face in self.face_jumps():
            yield _applied(self.on_face(on_face), on_face, trial)

    def _on_wall(self, jumps: WallJumps) -> PointTerm:
        """Return the sum of the terms of the two cells at a batch of walls."""
        batch = jumps.batch
        assert batch.across is not None
        sides = []
        for side, seen in enumerate([jumps, MirroredJumps(jumps)]):
            rho = self.lengths.walls[side][batch.across.rows, None]
            values = shifted_gradients(self.integral.program, seen, rho)
            # The integrand may be undefined in a cell that the integral does not cover.
            if not (covered := self._covers[side, batch.across.rows, None]).all():
                values = {key: np.where(covered, value, 0) for key, value in values.items()}
            sides.append(values)
        return _term(batch, added(sides[0], MirroredJumps.turned_back(sides[1])))


def _periodic_faces(
    subjects: Subjects, measures: SymmetricMeasures
) -> list[tuple[PeriodicPairing, CellsAcross]]:
    """Return the facets of each periodic condition, with the cells of their twins. Collective."""
    pairings = [c.pairing(measures.boundary) for c in subjects.masks if isinstance(c, Periodic)]
    return [(pairing, measures.twins_of(pairing)) for pairing in pairings]


def _with_its_source(batch: Batch, pairing: PeriodicPairing, cells: CellsAcross) -> Batch:
    """Return a batch on a periodic face, with the matching points on the opposite face."""
    own = batch.points
    moved = CellPoints(own.mesh, own.cells, pairing.to_source(own.x), own.normal)
    return replace(batch, across=PointsAcross(moved, pairing.row[batch.index], cells))


def _term(batch: Batch, values: Coefficients) -> PointTerm:
    return PointTerm(batch.points, batch.across, batch.weight, values)


def _applied(
    term: PointTerm, jumps: WallJumps | FaceJumps, trial: fem.Function | None
) -> PointTerm:
    """Return a bilinear term with ``trial`` as its trial function, if that is given."""
    if trial is None:
        return term
    action: Coefficients = {}
    for (v, u), C in term.values.items():
        action[v,] = action.get((v,), 0.0) + C * jumps.value(trial, u)
    return term._replace(values=action)


def _varies_in_a_cell(terminal: Any, component: int, derivative: tuple[int, ...]) -> bool:
    if isinstance(terminal, fem.Function):
        return field_of(terminal.ufl_element(), component).degree > len(derivative)
    return isinstance(terminal, c.SpatialCoordinate)

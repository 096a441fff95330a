"""The jump ``j`` of each function on the walls and on the true boundary.

======================  ==========================================
on a wall               half the difference to the neighbour
on the true boundary    ``P (E u − g) + (I − P) w B (E u − E u′)``
on a periodic face      ``E u − F E u′ − g``
======================  ==========================================

``P`` projects on the constrained directions. On an interface, ``u′`` is the other side and ``w`` is
this side's share of the difference. Elsewhere ``w`` is zero. ``B`` projects on the directions in
which the joint is welded. Of two periodic faces, the target takes the whole jump, and ``F`` is the
phase times the rotation.
"""

from collections.abc import Callable, Container, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from ..._boundary.record import BoundaryRecord
from ..._pointwise import ACROSS, Across, Jet, Terminals, Values
from ..._support.arrays import Array
from ..conditions.condition import Condition, DirectionalCondition
from ..conditions.value_log import ValueLog
from ..joints.periodic import Periodic
from ..terms.extended import JUMP
from ..terms.jump_rule import Combination, added
from ..terms.measures import Batch
from ..terms.steps import Coefficients
from .essentials import Imposed, Subject

ONE = Jet(JUMP[1] + 1, 0, ())
"""Stands for the number 1 in place of a trial function, to carry the boundary values."""

_DISTINCT = 4e-3  # a normal within about four degrees of the constrained components adds nothing

SubjectsById = Mapping[int, Subject]
"""The test function's subject under 0, the trial function's under 1, and a function's by ``id``."""

BoundaryData = Callable[["FaceJumps"], Mapping[int, Values]]
"""Gives ``P g`` for the trial function, by component."""


class _BatchJumps:
    """What the jumps on walls and on faces have in common. It implements ``jump_rule.Jumps``."""

    def __init__(self, batch: Batch, subjects: SubjectsById) -> None:
        self.batch = batch
        self.points = batch.points
        self.terminals = batch.terminals()
        self.subjects = subjects
        self._found: dict[tuple[int, int], Values] = {}

    def _combination(self, key: int, number: int, component: int) -> Combination:
        """Return the linear part of a subject's jump, in the jets of the argument ``number``."""
        raise NotImplementedError

    def _target(self, u: fem.Function, component: int) -> Values:
        """Return the part of a function's jump that does not depend on it, negated."""
        return 0.0

    def of_argument(self, number: int, component: int) -> Combination:
        return self._combination(number, number, component)

    def has_jump(self, u: object, component: int) -> bool:
        return id(u) in self.subjects and bool(self._combination(id(u), 1, component))

    def of_function(self, u: fem.Function, component: int) -> Values:
        if (id(u), component) not in self._found:
            combination = self._combination(id(u), 1, component)
            linear = sum(factor * self.value(u, jet) for jet, factor in combination.items())
            self._found[id(u), component] = linear - self._target(u, component)
        return self._found[id(u), component]

    def value(self, u: fem.Function, jet: Jet) -> Values:
        """Evaluate a jet of the trial function, with ``u`` in its place."""
        if jet.number == 1:
            return self.terminals(u, *jet[1:])
        across = self.terminals(Across(u), *jet[1:])
        return self.terminals(u, *jet[1:]) - across if jet.number == JUMP[1] else across

    def bond(self, u: fem.Function | int, component: int) -> dict[int, Values]:
        joined = self.subjects[u if isinstance(u, int) else id(u)].joined
        if component not in joined:
            return {}
        whole, slot, bonds = joined[component]
        facet = self.batch.index[0]  # all facets of the batch are alike
        if not bonds.slides[facet]:
            return {component: 1.0} if bonds.held[slot, facet] else {}
        n = self.points.normal
        assert n is not None
        return {c: n[slot] * n[other.slot] for c, other in joined.items() if other.whole is whole}


class WallJumps(_BatchJumps):
    """The jumps on a batch of walls."""

    def _combination(self, key: int, number: int, component: int) -> Combination:
        is_continuous = component in self.subjects[key].continuous
        return {Jet(JUMP[number], component, ()): 0.5} if is_continuous else {}


class MirroredJumps(WallJumps):
    """The jumps on a batch of walls, as the cells on the other side see them."""

    def __init__(self, jumps: WallJumps) -> None:
        super().__init__(jumps.batch, jumps.subjects)
        assert jumps.batch.across is not None
        self.points = jumps.batch.across
        self.terminals = partial(_swapped, jumps.terminals)

    @staticmethod
    def turned_back(values: Coefficients) -> Coefficients:
        """Rewrite the other side's coefficients in the jets of the batch's own side."""
        turned = {}
        for key, value in values.items():
            jets = tuple(jet._replace(number=ACROSS.get(jet.number, jet.number)) for jet in key)
            is_negated = sum(jet.number in JUMP.values() for jet in key) == 1
            turned[jets] = -value if is_negated else value
        return turned


def _swapped(terminals: Terminals, terminal: Any, *jet: Any) -> Values:
    """Evaluate a terminal with the two sides exchanged."""
    return terminals(terminal.terminal if isinstance(terminal, Across) else Across(terminal), *jet)


class FaceJumps(_BatchJumps):
    """The jumps on a batch of true facets, which must all have the same conditions.

    Args:
        batch: The facets.
        subjects: The functions and arguments.
        boundary: The true boundary.
        log: Evaluates the boundary values.
        is_active: Whether there are jumps. If not, all conditions on the facets are strong.
        data: The boundary values of the trial function. By default they are zero.
    """

    def __init__(
        self,
        batch: Batch,
        subjects: SubjectsById,
        boundary: BoundaryRecord,
        log: ValueLog,
        is_active: bool,
        data: BoundaryData | None = None,
    ) -> None:
        super().__init__(batch, subjects)
        self._boundary = boundary
        self._log = log
        self._is_active = is_active
        self._projectors: dict[int, dict[int, dict[int, Values]]] = {}
        self._targets: dict[int, dict[int, Values]] = {}
        self.data = data(self) if data else {}

    def _combination(self, key: int, number: int, component: int) -> Combination:
        subject = self.subjects[key]
        if key not in self._projectors:
            self._projectors[key] = self._constraint(subject.imposed).projector()
        row = self._projectors[key].get(component, {})
        found = {Jet(number, c, ()): entry for c, entry in row.items()}
        is_whole = isinstance(row.get(component), float)  # a Dirichlet condition leaves no share
        for c in () if is_whole else {component, *row} & set(subject.joined):
            joined = subject.joined[c].whole
            shares = joined.shares.of.get(joined.field)
            share = 0.5 if shares is None else shares[self.batch.index, None]
            free = share * ((c == component) - row.get(c, 0.0))
            bond = self.bond(key, c).items()
            found = added(found, {Jet(JUMP[number], d, ()): free * factor for d, factor in bond})
        periodic = self._periodic(subject.imposed).get(component)
        return found if periodic is None else self._across_the_period(periodic, number, component)

    def _periodic(self, imposed: Sequence[Imposed]) -> dict[int, Imposed]:
        """Return the periodic condition of each component that has one on the batch."""
        entries = [i for i in self._covering(imposed) if isinstance(i.condition, Periodic)]
        return {c: entry for entry in entries for c in entry.positions}

    def _covering(self, imposed: Sequence[Imposed]) -> list[Imposed]:
        return [i for i in imposed if self._is_active and i.mask[self.batch.index[0]]]

    def _across_the_period(self, entry: Imposed, number: int, component: int) -> Combination:
        """Return ``u − F u′``. The conjugated test function has the inverse phase."""
        condition = entry.condition
        assert isinstance(condition, Periodic)
        phase = condition.present_phase() ** (1 if number else -1)
        row = condition.rotation(condition.pairing(self._boundary))[entry.positions[component]]
        found: Combination = {Jet(number, component, ()): 1.0}
        for c, position in entry.positions.items():
            if row[position]:
                found[Jet(ACROSS[number], c, ())] = -phase * row[position]
        return found

    def of_argument(self, number: int, component: int) -> Combination:
        found = super().of_argument(number, component)
        return found | {ONE: -self.data[component]} if number and component in self.data else found

    def _target(self, u: fem.Function, component: int) -> Values:
        if id(u) not in self._targets:
            self._targets[id(u)] = self.targets(self.subjects[id(u)].imposed, u)
        return self._targets[id(u)].get(component, 0.0)

    def targets(
        self,
        imposed: Sequence[Imposed],
        u: fem.Function | None = None,
        only: Container[Condition] | None = None,
    ) -> dict[int, Values]:
        """Return ``P g`` by component.

        Where a condition has no value, ``g`` is the function ``u``. If ``only`` is given, the
        values of all other conditions count as zero.
        """

        def value_of(entry: Imposed) -> dict[int, Values]:
            if only is not None and entry.condition not in only:
                return dict.fromkeys(entry.positions, 0.0)
            if entry.value is None and isinstance(entry.condition, Periodic):
                jumps = {c: self._across_the_period(entry, 1, c).items() for c in entry.positions}
                return {c: sum(f * self.value(u, jet) for jet, f in j) for c, j in jumps.items()}
            if entry.value is None:
                return {c: self.terminals(u, c, ()) for c in entry.positions}
            g = self._log.target(entry.condition, entry.value, self.batch)
            return {c: g[position] for c, position in entry.positions.items()}

        periodic = self._periodic(imposed)
        offsets = {
            id(entry): value_of(entry) for entry in {id(i): i for i in periodic.values()}.values()
        }
        found = self._constraint(imposed).target(value_of)
        return found | {c: offsets[id(entry)][c] for c, entry in periodic.items()}

    def _constraint(self, imposed: Sequence[Imposed]) -> "_Constraint":
        """Combine the conditions that cover the batch. A later one overrides an earlier one."""
        whole: dict[int, Imposed] = {}
        directional: dict[tuple[int, ...], dict[type, Imposed]] = {}
        n = self.batch.points.normal
        assert n is not None
        for entry in (i for i in self._covering(imposed) if not isinstance(i.condition, Periodic)):
            if not isinstance(entry.condition, DirectionalCondition):
                whole |= dict.fromkeys(entry.positions, entry)
            elif len(entry.positions) == len(n):
                directional.setdefault(tuple(entry.positions), {})[type(entry.condition)] = entry
        vectors = {c: list(kinds.values()) for c, kinds in directional.items() if {*c} - {*whole}}
        return _Constraint(whole, vectors, n)


class _Constraint(NamedTuple):
    """The conditions that apply on some facets.

    Attributes:
        whole: The Dirichlet condition of each component that has one.
        directional: For the components of a vector, its slip and tangential conditions. They act
            on the components that no Dirichlet condition constrains.
        n: The normals, ``(gdim, facets, points)``.
    """

    whole: dict[int, Imposed]
    directional: dict[tuple[int, ...], list[Imposed]]
    n: Array

    def projector(self) -> dict[int, dict[int, Values]]:
        """Return the nonzero entries of ``P``, by row and column."""
        P: dict[int, dict[int, Values]] = {c: {c: 1.0} for c in self.whole}
        for components, conditions in self.directional.items():
            S = np.sum([self._directions(entry) for entry in conditions], axis=0)
            free = [i for i, c in enumerate(components) if c not in self.whole]
            block = np.einsum("ij...,jk...->ik...", self._inverse(S, free), S[np.ix_(free, free)])
            for i, row in zip(free, block, strict=True):
                P[components[i]] = {components[j]: row[at] for at, j in enumerate(free)}
        return P

    def target(self, value_of: Callable[[Imposed], dict[int, Values]]) -> dict[int, Values]:
        """Return ``P g`` by component, given each condition's ``g``."""
        distinct = {id(entry): entry for entry in self.whole.values()}
        found = {key: value_of(entry) for key, entry in distinct.items()}
        target = {c: found[id(entry)][c] for c, entry in self.whole.items()}
        for components, conditions in self.directional.items():
            # The free components must supply what the Dirichlet values leave to be supplied.
            missing = np.zeros(self.n.shape)
            for entry in conditions:
                g = value_of(entry)
                zero = np.zeros(self.n.shape[1:])
                rest = np.array([zero + g[c] - target.get(c, 0.0) for c in components])
                missing = missing + np.einsum("ij...,j...->i...", self._directions(entry), rest)
            S = np.sum([self._directions(entry) for entry in conditions], axis=0)
            free = [i for i, c in enumerate(components) if c not in self.whole]
            solved = np.einsum("ij...,j...->i...", self._inverse(S, free), missing[free])
            target |= {components[i]: row for i, row in zip(free, solved, strict=True)}
        return target

    def _directions(self, entry: Imposed) -> Array:
        assert isinstance(entry.condition, DirectionalCondition)
        return entry.condition.projector(self.n)

    @staticmethod
    def _inverse(S: Array, free: list[int]) -> Array:
        """Return the pseudo-inverse of the rows and columns ``free`` of the projectors ``S``."""
        if len(free) == len(S):
            return S
        weights, directions = np.linalg.eigh(S[np.ix_(free, free)].transpose(2, 3, 0, 1))
        inverse = np.divide(1, weights, out=np.zeros_like(weights), where=weights > _DISTINCT)
        return np.einsum("fpik,fpk,fpjk->ijfp", directions, inverse, directions)

"""Links, the constraints ``P (E u − F E u′ − g) = 0`` between a field and its values on the twins.

================  ==================================  ==========================
Link              ``P``                               ``F`` on the side +1
================  ==================================  ==========================
periodic          the condition's components          the phase times ``R``
sliding           ``n nᵀ``                            the identity
partly unbonded   a component that stays continuous   the identity
================  ==================================  ==========================

Each side computes the moments ``m`` of its own ``E u``. It adds ``P m`` to its own rows, and
subtracts it from its twin's rows after the twin's ``F``. That is the pattern in which a flux
through the link enters the rows, too.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ..._boundary.interfaces.pairing import Pairing
from ..._extension.fields import Field, PiolaField, global_dofs, node_points
from ..._kernels.build import SCALAR
from ..._pointwise import Values
from ..._support.arrays import Array, groups
from ..._support.parallel import anywhere, collective
from ..algebra.side_dofs import SideDofs
from ..conditions.condition import AnyCondition
from ..conditions.side_moments import SideMoments
from ..terms.measures import Batch, Measures
from .joint import Joint
from .periodic import Periodic
from .unbonded import Bonds


class Blocks(NamedTuple):
    """Small dense matrices that take a link's moments to rows.

    A block is a node with its slots, or a whole side of an H(curl) or H(div) field. The moments are
    numbered like the flattened ``SideDofs.at``.

    Attributes:
        rows: The global dofs on the side and on its twin, ``(blocks, 2 n)``.
        values: The entries, ``(blocks, 2 n, n)``.
        couples: Marks the entries that may be nonzero, whatever the phase.
    """

    rows: Array
    values: Array
    couples: Array


class Link:
    """A link of one field, on some paired facets. Construction is collective; no method is.

    Args:
        V: The space.
        field: One of its fields.
        condition: The condition that the link comes from.
        pairing: The facets.
        measures: The quadrature on the true boundary.
        positions: The linked flat components, each with its position in the condition's value. For
            a sliding link it is ``None``.

    Attributes:
        slots: The slots that the link involves.
        normals: For a sliding link, the true normal at each node, ``(sides, nodes, gdim)``.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        field: Field,
        condition: Joint,
        pairing: Pairing,
        measures: Measures,
        positions: Mapping[int, int] | None,
    ) -> None:
        self.field = field
        self.condition = condition
        self.pairing = pairing
        self.positions = positions or {}
        self.slots = sorted({field.slots[c] for c in positions or field.slots})
        is_plus = pairing.signs[pairing.index, None] > 0
        ranking = np.where(is_plus, np.arange(field.tdim), pairing.order.argsort(1))
        self.sides = SideDofs(V, field, pairing, ranking)
        self.moments = SideMoments(V, self.sides, measures, times_normal=positions is None)
        self.normals = None
        if positions is None:
            with collective(V.mesh.comm):
                self.normals = self._normals_at_nodes(measures)
        own = global_dofs(V, self.sides.at)
        self._rows = np.array([own, self.sides.opposite(own)])
        self._to_twin = self.sides.to_twin()
        self._rotation = np.eye(field.width)
        if isinstance(condition, Periodic) and not isinstance(field, PiolaField):
            R = condition.rotation(condition.pairing(measures.boundary))
            slots = [field.slots[c] for c in self.positions]
            self._rotation[np.ix_(slots, slots)] = R[np.ix_(*[list(self.positions.values())] * 2)]

    @property
    def phase(self) -> complex:
        """The present factor in ``F``."""
        return self.condition.present_phase() if isinstance(self.condition, Periodic) else 1.0

    def blocks(self) -> Blocks:
        """Return the matrices that take the moments to the rows, for the present phase."""
        count, nodes, width = self.sides.at.shape
        sign = self.pairing.signs[self.pairing.index, None, None]
        factor = -(np.asarray(self.phase, dtype=SCALAR) ** -sign)  # (sides, 1, 1)
        if self._to_twin is not None:
            own = np.broadcast_to(np.eye(nodes), self._to_twin.shape)
            couples = np.abs(np.hstack([own, self._to_twin])) > 1e-12
            values = np.hstack([own, factor * self._to_twin]) * couples
            return Blocks(np.concatenate(self._rows[..., 0], axis=1), values, couples)
        if self.normals is None:
            P = np.diag(np.isin(np.arange(width), self.slots))
            own = np.broadcast_to(P, (count, nodes, width, width))
        else:  # the moments of the slots add up to that of the normal part
            own = np.repeat(self.normals[..., None], width, axis=3)
        F = factor * np.where(sign > 0, self._rotation.T, self._rotation)
        values = np.concatenate([own, F[:, None] @ own], axis=2).reshape(-1, 2 * width, width)
        rows = np.concatenate(self._rows, axis=2).reshape(-1, 2 * width)
        return Blocks(rows, values, np.ones(values.shape, dtype=bool))

    def misfit(self, u: fem.Function | None, data: bool) -> Array:
        """Return the moments of ``g − E u``, where ``g`` is on the sides +1 only."""
        moments = np.zeros(self.sides.at.shape, dtype=SCALAR)
        if data and isinstance(self.condition, Periodic):
            moments += self.moments.of_values(
                self._offset, np.flatnonzero(self.condition.mask), SCALAR
            )
        if u is not None:
            moments -= self.moments.of_function(u)
        return moments

    def _offset(self, batch: Batch) -> dict[int, Values]:
        g = self.condition.target(self.condition.value, batch.points)
        return {component: g[position] for component, position in self.positions.items()}

    def _normals_at_nodes(self, measures: Measures) -> Array:
        index = self.pairing.index
        normals = np.empty(self.sides.at.shape)
        for local, same in groups(measures.facets.local[index]):
            _, n = measures.boundary.eta.at(index[same], node_points(self.field)[local])
            normals[same] = np.moveaxis(n, 0, -1)
        return normals


def links_of(
    V: fem.FunctionSpace,
    conditions: Sequence[AnyCondition],
    bonds: Mapping[Field, Bonds],
    multipliers: Collection[Field],
    measures: Measures,
) -> Iterator[Link]:
    """Yield the links of a space's periodic conditions, and of its partial bonds. Collective."""
    boundary = measures.boundary
    for condition in (c for c in conditions if isinstance(c, Periodic)):
        pairs = condition.pairing(boundary)
        for field, positions in condition.by_field(V).items():
            if field not in multipliers:
                yield Link(V, field, condition, pairs, measures, positions)
    for field, (held, slides, joint) in bonds.items():
        if joint is None or boundary.interface is None:
            continue
        partly = {c: held[slot] & ~held.all(0) for c, slot in field.slots.items()}
        for linked, mask in [(None, slides), *(({c: 0}, mask) for c, mask in partly.items())]:
            if anywhere(V.mesh.comm, mask):
                yield Link(V, field, joint, boundary.interface.only(mask), measures, linked)

"""The boundary values of a trial function, which its weak conditions move to the right-hand side.

Each callable here takes the jumps on some true facets, and returns ``P g`` by component.
"""

from collections.abc import Container, Mapping
from dataclasses import dataclass, field

from dolfinx import fem

from ..._pointwise import Values
from ..conditions.condition import Condition
from ..conditions.values import Value
from .jumps import FaceJumps


def own_values(jumps: FaceJumps) -> dict[int, Values]:
    """Return the conditions' own values."""
    return jumps.targets(jumps.subjects[1].imposed)


@dataclass(frozen=True)
class Increment:
    """The values ``g − x0`` of a trial function that is added to ``x0``.

    Attributes:
        x0: That function, or ``None`` for zero.
        known: The boundary value of ``x0`` in each condition that it is known to obey. In the other
            conditions, ``x0`` is evaluated.
        conditions: The conditions whose values count, or ``None`` for all.
    """

    x0: fem.Function | None
    known: Mapping[Condition, Value] = field(default_factory=dict)
    conditions: Container[Condition] | None = None

    def __call__(self, jumps: FaceJumps) -> dict[int, Values]:
        imposed = jumps.subjects[1].imposed
        g = jumps.targets(imposed, only=self.conditions)
        if self.x0 is None:
            return g
        of_x0 = [entry._replace(value=self.known.get(entry.condition)) for entry in imposed]
        before = jumps.targets(of_x0, self.x0, self.conditions)
        return {c: g[c] - before[c] for c in g}

"""The facets between regions, which ``MeshData.between`` selects."""

import zlib
from collections import Counter
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, meshtags

from ..._support.arrays import Array
from ..._support.tables import Tabular
from ..._support.tags import shared_values
from ..interfaces.sides import sides_between
from ..record import BoundaryRecord
from .catalogue import Domains
from .face_set import FIRST_ID, titled
from .regions import Regions

Pair = tuple[int, int]
"""The tags of two regions, the lower one first."""

_domains: WeakKeyDictionary[BoundaryRecord, Domains] = WeakKeyDictionary()


class Joints:
    """All joints of a mesh. A *joint* is the interface of two regions. Collective.

    Attributes:
        record: The boundary of the mesh.
        regions: Its regions.
        pairs: The sorted pairs of regions that touch, on any rank.
        counts: The number of facets of each joint. The two sides of a cut facet count as one.
        cut: The pairs whose joint is cut open.
        of_facets: For each owned and ghost facet, its position in ``pairs``, or −1.
    """

    def __init__(self, record: BoundaryRecord, regions: Regions) -> None:
        self.record = record
        self.regions = regions
        msh = record.mesh
        uncut = sides_between(msh, regions.owned)
        cut_facets, across_cuts = _cut_sides(record, regions.owned)
        facets = np.concatenate([uncut.indices, cut_facets])
        both = np.sort(np.hstack([uncut.regions, across_cuts]), axis=0).T  # (sides, 2)
        mine, position, counts = np.unique(both, axis=0, return_inverse=True, return_counts=True)
        position = position.ravel()
        pairs = [(low, high) for low, high in mine.tolist()]
        here = Counter(dict(zip(pairs, counts.tolist(), strict=True)))
        sides = sum(msh.comm.allgather(here), Counter[Pair]())
        self.pairs: list[Pair] = sorted(pair for pair in sides if pair[0] != pair[1])
        self.counts = {pair: sides[pair] // 2 for pair in self.pairs}
        cut = {pairs[i] for i in np.unique(position[len(uncut.indices) :])}
        self.cut: set[Pair] = set().union(*msh.comm.allgather(cut))
        number_of = {pair: i for i, pair in enumerate(self.pairs)}
        numbers = np.array([number_of.get(pair, -1) for pair in pairs], dtype=np.int64)
        found, values = shared_values(msh, msh.topology.dim - 1, facets, numbers[position])
        self.of_facets = np.where(found, values, -1)

    def between(self, first: set[int] | None = None, second: set[int] | None = None) -> "JointSet":
        """Select the joints of two sets of regions. ``None`` stands for all other regions."""

        def joins(one: int, other: int) -> bool:
            if first is None:
                return True
            return one in first and (other not in first if second is None else other in second)

        chosen = {(a, b) for a, b in self.pairs if joins(a, b) or joins(b, a)}
        if not chosen:
            raise ValueError(self._apart(first))
        return JointSet(self, chosen)

    def _apart(self, first: set[int] | None) -> str:
        """Return the message about regions that share no facet."""
        remedy = (
            "Solids share facets only where they touch exactly. Close the gap in the CAD model; "
            "in a .geo file, join the solids with BooleanFragments."
        )
        if first is None:
            return f"No two regions of this mesh share a facet. {remedy}"
        around = {tag for pair in self.pairs if first & set(pair) for tag in pair} - first
        neighbours = self.regions.listed(around) or "no other region"
        return (
            "These regions share no facet. The first set, "
            f"{self.regions.listed(first)}, touches {neighbours}. {remedy}"
        )


def _cut_sides(record: BoundaryRecord, regions: Array) -> tuple[Array, Array]:
    """Return the facets on the cuts, and the regions ``(2, n)`` on both sides. Collective."""
    interface = record.interface
    if interface is None:
        return np.zeros(0, dtype=np.int32), np.zeros((2, 0), dtype=np.int64)
    own = regions[record.facets.cells[interface.index]]
    return record.facets.indices[interface.index], np.array([own, interface.across(own)])


class JointSet(Tabular):
    """A set of interfaces between regions, selected by :meth:`MeshData.between`.

    Pass it as the ``facets`` of a condition, or integrate over it with :attr:`dS`. ``a | b`` is the
    union of two sets, ``a - b`` is their difference, and ``len(a)`` is the number of pairs of
    regions. Print a set, or display it in Jupyter, for a table of those pairs. None of these
    operations is collective.

    ``|`` and ``-`` raise ``ValueError`` if the sets belong to different meshes, and ``-`` also if
    no interface is left.
    """

    def __init__(self, joints: Joints, pairs: set[Pair]) -> None:
        self._joints = joints
        self._pairs = pairs
        self._tags: MeshTags | None = None

    @property
    def mesh(self) -> Mesh:
        """The mesh that the interfaces were selected on."""
        return self._joints.record.mesh

    @property
    def pairs(self) -> tuple[Pair, ...]:
        """The cell tags of the sides ``"+"`` and ``"-"`` of each interface, sorted."""
        return tuple(sorted(self._pairs))

    @property
    def facets(self) -> Array:
        """The sorted indices of this rank's facets, with ghosts and with both sides of a cut."""
        numbers = [i for i, pair in enumerate(self._joints.pairs) if pair in self._pairs]
        return np.flatnonzero(np.isin(self._joints.of_facets, numbers)).astype(np.int32)

    @property
    def dS(self) -> ufl.Measure:
        """The UFL measure over these interfaces. The side ``"+"`` has the lower cell tag."""
        number = FIRST_ID + zlib.crc32(repr(self.pairs).encode()) % FIRST_ID
        record = self._joints.record
        data = self._listed(number) if record.split is None else self._tagged(number)
        return ufl.Measure("dS", self.mesh, subdomain_id=number, subdomain_data=data)

    def _tagged(self, number: int) -> MeshTags:
        """Return tags of the facets, by which the assembly finds the sides of a cut."""
        if self._tags is None:
            self._tags = meshtags(self.mesh, self.mesh.topology.dim - 1, self.facets, number)
        return self._tags

    def _listed(self, number: int) -> Domains:
        """Add the facets, side "+" first, to the list that all measures of an uncut mesh share."""
        topology = self.mesh.topology
        fdim = topology.dim - 1
        domains = _domains.setdefault(self._joints.record, Domains())
        facets = self.facets[self.facets < topology.index_map(fdim).size_local]
        facets = facets[np.diff(topology.connectivity(fdim, fdim + 1).offsets)[facets] == 2]
        sides = fem.compute_integration_domains(fem.IntegralType.interior_facet, topology, facets)
        sides = np.array(sides, dtype=np.int32).reshape(-1, 2, 2)  # (facets, sides, cell and facet)
        order = self._joints.regions.of_cells[sides[..., 0]].argsort(1)
        if number not in dict(domains):
            domains.append((number, np.take_along_axis(sides, order[..., None], 1).ravel()))
        return domains

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.facets, dtype=dtype)

    def __len__(self) -> int:
        return len(self._pairs)

    def __or__(self, other: "JointSet") -> "JointSet":
        return JointSet(self._joints, self._pairs | self._pairs_of(other))

    def __sub__(self, other: "JointSet") -> "JointSet":
        left = self._pairs - self._pairs_of(other)
        if not left:
            raise ValueError("No interface is left: the second set contains all of the first.")
        return JointSet(self._joints, left)

    def _pairs_of(self, other: "JointSet") -> set[Pair]:
        if not isinstance(other, JointSet):
            raise TypeError(f"Expected data.between(...), not a {type(other).__name__}.")
        if other._joints.regions.cell_tags is not self._joints.regions.cell_tags:
            raise ValueError(
                "These interfaces belong to another mesh or to other cell tags. After refine, "
                "split_regions or symmetrize, select them again from the result."
            )
        return other._pairs

    def _table(self) -> list[list[str]]:
        joints = self._joints
        names = joints.regions.names.own
        lines = [['side "+"', 'side "-"', "facets", "cut"]]
        for pair in self.pairs:
            cut = "yes" if pair in joints.cut else "no"
            lines.append([*(titled(tag, names) for tag in pair), str(joints.counts[pair]), cut])
        return lines

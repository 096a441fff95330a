"""The meshes that ``split_regions`` has made, so that messages can name the likely mistake."""

from weakref import WeakSet

from dolfinx.mesh import Mesh, Topology

_cut_meshes: WeakSet[Mesh] = WeakSet()

_OTHER_MESH = (
    "split_regions makes a new mesh, with new numbers for cells and facets. Take the boundary and "
    "all tags from its result, and make spaces, functions, measures and conditions on its mesh."
)


def note_cut(msh: Mesh) -> None:
    """Remember a mesh that only its own boundary holds together."""
    _cut_meshes.add(msh)


def is_cut(topology: Topology) -> bool:
    """Whether this is the topology of such a mesh."""
    cells = topology.index_map(topology.dim)
    return any(msh.topology.index_map(msh.topology.dim) is cells for msh in _cut_meshes)


def remedy_for_mixing(first: Topology, second: Topology, otherwise: str) -> str:
    """What to do about things of two meshes, of which one may be from before a cut."""
    sizes = {(t.dim, t.index_map(t.dim).size_global) for t in (first, second)}
    return _OTHER_MESH if len(sizes) == 1 and is_cut(first) != is_cut(second) else otherwise

"""A registry of the meshes cut by ``split_regions``, so that errors can name the likely mistake."""

from weakref import WeakSet

from dolfinx.mesh import Mesh, Topology

_cut_meshes: WeakSet[Mesh] = WeakSet()

_OTHER_MESH = (
    "split_regions makes a new mesh, with new numbers for cells and facets. Take the boundary and "
    "all tags from its result, and make spaces, functions, measures and conditions on its mesh."
)


def note_cut(msh: Mesh) -> None:
    """Register a cut mesh, whose regions are connected only through its own ``TrueBoundary``."""
    _cut_meshes.add(msh)


def is_cut(topology: Topology) -> bool:
    """Return whether this is the topology of a mesh that ``split_regions`` has cut."""
    cells = topology.index_map(topology.dim)
    return any(msh.topology.index_map(msh.topology.dim) is cells for msh in _cut_meshes)


def remedy_for_mixing(first: Topology, second: Topology, otherwise: str) -> str:
    """Return the remedy for an error about objects from two different meshes.

    If the meshes look like one mesh before and after a cut, the remedy explains ``split_regions``.
    In all other cases it is ``otherwise``.
    """
    sizes = {(t.dim, t.index_map(t.dim).size_global) for t in (first, second)}
    return _OTHER_MESH if len(sizes) == 1 and is_cut(first) != is_cut(second) else otherwise

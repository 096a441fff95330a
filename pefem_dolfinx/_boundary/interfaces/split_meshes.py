"""A registry of the cut and the inscribed meshes, so that errors can name the likely mistake."""

from weakref import WeakSet

from dolfinx.mesh import Mesh, Topology

_cut_meshes: WeakSet[Mesh] = WeakSet()
_inscribed_meshes: WeakSet[Mesh] = WeakSet()

_OTHER_MESH = (
    "split_regions makes a new mesh, with new numbers for cells and facets. Take the boundary and "
    "all tags from its result, and make spaces, functions, measures and conditions on its mesh."
)
_BEFORE_THE_MOVE = (
    "symmetrize makes a new mesh. Take the boundary and all tags from its result, and make spaces, "
    "functions, measures and conditions on its mesh."
)


def note_cut(msh: Mesh) -> None:
    """Register a cut mesh, whose regions are connected only through its own ``TrueBoundary``."""
    _cut_meshes.add(msh)


def note_inscribed(msh: Mesh) -> None:
    """Register a mesh from ``symmetrize``."""
    _inscribed_meshes.add(msh)


def is_inscribed(msh: Mesh) -> bool:
    """Return whether this mesh comes from ``symmetrize``."""
    return msh in _inscribed_meshes


def is_cut(topology: Topology) -> bool:
    """Return whether this is the topology of a mesh that ``split_regions`` has cut."""
    return any(_have_the_same_cells(topology, msh.topology) for msh in _cut_meshes)


def _have_the_same_cells(first: Topology, second: Topology) -> bool:
    return first.index_map(first.dim) is second.index_map(second.dim)


def remedy_for_mixing(first: Topology, second: Topology, otherwise: str) -> str:
    """Return the remedy for an error about objects from two different meshes.

    If the meshes look like one mesh before and after a cut, the remedy explains ``split_regions``.
    In all other cases it is ``otherwise``. If one mesh is inscribed, it explains ``symmetrize``.
    """
    sizes = {(t.dim, t.index_map(t.dim).size_global) for t in (first, second)}
    remedy = _OTHER_MESH if len(sizes) == 1 and is_cut(first) != is_cut(second) else otherwise
    inscribed = [msh.topology for msh in _inscribed_meshes]
    if not any(_have_the_same_cells(t, other) for t in (first, second) for other in inscribed):
        return remedy
    # An inscribed mesh usually shares the topology of its original.
    same = _have_the_same_cells(first, second)
    return _BEFORE_THE_MOVE if same else f"{remedy} Note that {_BEFORE_THE_MOVE}"

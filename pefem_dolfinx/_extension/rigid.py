"""The rigid motions of a field of vectors, as dof values."""

from itertools import combinations

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from .._support.arrays import Array


def leaf_spaces(V: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    """Return the subspaces that are not mixed, in the order of the fields."""
    if not V.ufl_element().is_mixed:
        return [V]
    return [field for i in range(V.num_sub_spaces) for field in leaf_spaces(V.sub(i))]


def can_move_rigidly(V: fem.FunctionSpace) -> bool:
    """Return whether a space that is not mixed contains the translations and rotations."""
    is_vector = tuple(V.value_shape) == (V.mesh.geometry.dim,)
    return is_vector and V.ufl_element().embedded_subdegree >= 1


def rigid_motions(V: fem.FunctionSpace) -> Array:
    """Return the owned entries ``(motions, dofs)`` of the rigid motions of a space. Collective."""
    msh = V.mesh
    gdim = msh.geometry.dim
    owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs  # of the whole space
    u, entries = _function_in(V)
    nodes = msh.geometry.x[:, :gdim]
    # Rotations about a point of the part are far from parallel to the translations.
    centre = msh.comm.allreduce(nodes.sum(0), MPI.SUM) / msh.comm.allreduce(len(nodes))

    def interpolated(shift: Array, spin: Array) -> Array:
        u.interpolate(lambda x: shift[:, None] + spin @ (x[:gdim] - centre[:, None]))
        values = np.zeros(max(owned, entries.max(initial=0) + 1))
        values[entries] = u.x.array.real
        return values[:owned]

    axes = np.eye(gdim)
    spins = [np.outer(b, a) - np.outer(a, b) for a, b in combinations(axes, 2)]
    translations = [interpolated(axis, np.zeros((gdim, gdim))) for axis in axes]
    return np.array(translations + [interpolated(np.zeros(gdim), spin) for spin in spins])


def _function_in(V: fem.FunctionSpace) -> tuple[fem.Function, Array]:
    """Create a function of a space or subspace, with its entries in the whole space. Collective."""
    if not len(V.component()):
        u = fem.Function(V)
        return u, np.arange(len(u.x.array))
    collapsed, entries = V.collapse()
    return fem.Function(collapsed), np.ravel(entries)

"""The public function ``rigid_modes``."""

from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from .._assembly.algebra.layout import owned_size
from .._extension.rigid import can_move_rigidly, leaf_spaces, rigid_motions


def rigid_modes(V: fem.FunctionSpace | Sequence[fem.FunctionSpace]) -> PETSc.NullSpace:
    """Create the null space of a free body: its translations and small rotations. Collective.

    Attach it with ``problem.A.setNullSpace`` before the first solve. The whole mesh moves as one
    body, also after :func:`split_regions`. A problem with :func:`periodicbc` or :func:`unbonded`
    finds the motions that those leave free, and uses only these.

    Args:
        V: The space of the displacement. It may be a mixed space, or the list of the spaces of a
            block problem. Then the first field with one component for each coordinate is the
            displacement, and the other fields are zero. Choose another with ``W.sub(i)``.

    Returns:
        A null space with three orthonormal vectors in 2D, and six in 3D.

    Raises:
        TypeError: If ``V`` is not a function space or a list of them.
        ValueError: If no field has one component for each coordinate, or its degree is zero.

    Example:
        >>> data = pefem.io.read_cad("demos/geometry/disk.geo", MPI.COMM_WORLD, h=0.5)
        >>> V = fem.functionspace(data.mesh, ("Lagrange", 2, (2,)))
        >>> len(pefem.rigid_modes(V).getVecs())
        3
    """
    spaces: list[fem.FunctionSpace] = list(V) if isinstance(V, Sequence) else [V]
    if not spaces or not all(isinstance(space, fem.FunctionSpace) for space in spaces):
        raise TypeError(
            f"rigid_modes needs a FunctionSpace or a list of them, not a {type(V).__name__}. Of a "
            "Function, pass `.function_space`."
        )
    block, displacement = _displacement(spaces)
    comm = displacement.mesh.comm
    ends = np.cumsum([0, *map(owned_size, spaces)])
    motions = rigid_motions(displacement)
    modes = np.zeros((len(motions), ends[-1]))
    modes[:, ends[block] : ends[block + 1]] = motions
    # Twice, since the rotation of a slender part about its axis is a small difference.
    for _ in range(2):
        modes = np.linalg.solve(np.linalg.cholesky(comm.allreduce(modes @ modes.T)), modes)
    size = int(ends[-1]), PETSc.DETERMINE
    block_size = spaces[0].dofmap.index_map_bs if len(spaces) == 1 else 1
    vectors = [PETSc.Vec().createMPI(size, block_size, comm) for _ in modes]
    for vector, mode in zip(vectors, modes, strict=True):
        vector.setArray(mode)
    return PETSc.NullSpace().create(vectors=vectors, comm=comm)


def _displacement(spaces: Sequence[fem.FunctionSpace]) -> tuple[int, fem.FunctionSpace]:
    """Return the block and the subspace of the first field that can hold the rigid motions."""
    gdim = spaces[0].mesh.geometry.dim
    fields = [(block, field) for block, V in enumerate(spaces) for field in leaf_spaces(V)]
    for block, field in fields:
        if can_move_rigidly(field):
            return block, field
    shapes = ", ".join(str(tuple(field.value_shape)) for _, field in fields)
    raise ValueError(
        f"Rigid motions need a field of the shape ({gdim},) and of degree 1 or more, but the "
        f"shapes are {shapes}. The free constant of a scalar field is found without a null space."
    )

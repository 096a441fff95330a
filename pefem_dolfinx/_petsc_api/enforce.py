"""``enforce``: the boundary dofs with which a function satisfies its conditions."""

from collections.abc import Sequence

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from .._assembly.algebra.pieces import Piece
from .._assembly.analysis.blocks import as_list
from .._assembly.analysis.integrals import check_functions
from .._assembly.conditions.condition import GivenCondition, unpack_conditions
from .._assembly.conditions.constraints import Constraints, is_on
from .._assembly.functional import use_materials_of
from .._assembly.terms.measures import Measures
from .._boundary.true_boundary import TrueBoundary, unpack
from .._support.arrays import Array
from .._support.parallel import anywhere, collective
from .state.registry import workspace_of

_TOLERANCE = 1e-13  # of each condition's misfit, relative to its values in the boundary cells
# One correction gains at most this on the largest misfit, so a far smaller field needs another.
_MOST_GAIN = 1e-14
_CORRECTIONS = 3
_ITERATIONS = 300


def enforce(
    u: fem.Function | Sequence[fem.Function], bcs: Sequence[GivenCondition], boundary: TrueBoundary
) -> None:
    """Make a function satisfy boundary conditions on the true boundary. Collective.

    Use it for an initial state or a first guess, where a DOLFINx script would call ``set_bc`` or
    ``bc.set`` on a function's vector. Only the constrained dofs change, and at a slip or tangential
    constraint only the constrained directions. The ghosts are updated.

    Args:
        u: The function, which is changed in place, or a list of functions. Each gets the conditions
            on its space and on the subspaces of that space.
        bcs: A list of conditions of this package and of DOLFINx.
        boundary: The true boundary of the mesh.

    Raises:
        TypeError: If ``u`` is not a ``Function`` or a list of them, ``bcs`` is not a list of
            conditions, or ``boundary`` is not a :class:`TrueBoundary`.
        ValueError: If a function is on another mesh or is a part ``w.sub(i)``, a condition is on
            none of the functions' spaces, or a function or a boundary value is not finite.
        RuntimeError: If no such boundary dofs are found. The functions are then unchanged.

    Example:
        The function is then 2 on the unit circle, so its integral there is 4π:

        >>> data = pefem.io.read_cad("demos/geometry/disk.geo", MPI.COMM_WORLD, h=0.3)
        >>> V = fem.functionspace(data.mesh, ("Lagrange", 2))
        >>> u = fem.Function(V)
        >>> pefem.enforce(u, [pefem.dirichletbc(2.0, data.faces("circle"), V)], data.boundary)
        >>> print(f"{pefem.integrate(u * ufl.ds, data.boundary).real:.2f}")
        12.57
    """
    record = unpack(boundary)
    functions: list[fem.Function] = as_list(u)
    conditions = unpack_conditions(bcs)
    if wrong := [type(f).__name__ for f in functions if not isinstance(f, fem.Function)]:
        raise TypeError(f"u must be a Function or a list of them, not a {wrong[0]}.")
    check_functions(functions, record.mesh)
    if any(f.function_space.component() for f in functions):
        raise ValueError("u is a part w.sub(i) of a function. Pass the whole function w.")
    with collective(record.mesh.comm):
        if not all(any(is_on(f.function_space, c) for f in functions) for c in conditions):
            raise ValueError(
                "A condition is on none of the functions' spaces. Create it with the space of u, "
                "or with a subspace W.sub(i) that is not collapsed."
            )
    workspace = workspace_of(boundary, record)
    workspace.assembler.check_unmoved()
    results = []
    for f in functions:
        V = f.function_space
        rows = workspace.for_enforce(V, conditions)
        workspace.assembler.check_values(rows)
        if (of_forms := workspace.memory(V).materials) is not None:
            workspace.measures.set_materials(of_forms)
        else:
            use_materials_of([f], [], workspace.measures)
        work = f.copy()
        work.x.scatter_forward()
        results.append(meet_conditions(work, rows, rows.misfit(None), workspace.measures))
    for f, values in zip(functions, results, strict=True):
        f.x.array[:] = values
        f.x.scatter_forward()


def meet_conditions(u: fem.Function, rows: Constraints, target: Array, measures: Measures) -> Array:
    """Change the constrained directions of ``u`` so that ``Q C u = target``. Collective.

    Returns the array of ``u``.
    """
    values = u.x.array
    values[rows.dolfinx_bcs.mask] = target[rows.dolfinx_bcs.mask]
    u.x.scatter_forward()
    places = rows.places
    operator = _ConstraintOperator(rows, measures)
    sizes = np.zeros(len(places))
    for _ in range(_CORRECTIONS if places else 0):
        measures.load([u])
        miss = np.where(operator.left, 0, scaled_misfit(u, rows, target))
        if anywhere(rows.V.mesh.comm, ~np.isfinite(miss)):
            raise ValueError("The function or a boundary value holds NaN or infinity.")
        misfits, current = largest_near(places, rows, miss, values)
        sizes = np.max([sizes, current, misfits], axis=0)
        if (misfits <= _TOLERANCE * sizes).all():
            break
        gain = max(0.1 * _TOLERANCE * sizes[sizes > 0].min() / misfits.max(), _MOST_GAIN)
        values[: rows.dofs.owned] += operator.solve(miss[: rows.dofs.owned], gain)
        u.x.scatter_forward()
    return values


def scaled_misfit(u: fem.Function, rows: Constraints, target: Array) -> Array:
    """Return ``θ (target − Q C u)`` for a loaded function, in the units of ``u``. Collective."""
    return rows.scales(np.ones(rows.dofs.size)) * target - _unit_rows(rows, u)


def largest_near(
    places: Sequence[tuple[Sequence[int], Array]], rows: Constraints, miss: Array, values: Array
) -> Array:
    """Return the largest misfit on some facets, and the largest value in their cells. Collective.

    Each place is a pair of components and a mask of facets. The result is ``(2, places)``.
    """
    largest = np.zeros((2, len(places)))
    for i, (components, mask) in enumerate(places):
        for component in components:
            on_facets = miss[rows.dofs.on(component, mask)]
            in_cells = values[rows.dofs.in_cells(component, mask)]
            found = [np.abs(entries).max(initial=0.0) for entries in (on_facets, in_cells)]
            largest[:, i] = np.maximum(largest[:, i], found)
    rows.V.mesh.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
    return largest


def _unit_rows(rows: Constraints, u: fem.Function) -> Array:
    """Return ``θ Q C u`` for all constraints, with a θ that makes it nearly ``Q u``."""
    theta = rows.theta(np.ones(rows.dofs.size))
    values = -theta.conditions * rows.misfit(u, data=False)
    if rows.continuity is not None:
        values += rows.Q.replaced * theta.continuity * rows.continuity.jumps(u)
    return values


class _ConstraintOperator:
    """``(I − Q) + θ Q C`` as a PETSc shell, with a θ that makes it nearly the identity.

    Attributes:
        left: Marks the duplicated dofs without a condition. They keep their values, since a state
            may have a jump.
    """

    def __init__(self, rows: Constraints, measures: Measures) -> None:
        self._rows = rows
        self._measures = measures
        self.left = rows.Q.replaced & (rows.dofs.over_duplicates(rows.scaled) == 0)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Compute the matrix-vector product. PETSc calls this method."""
        rows = self._rows
        owned = slice(0, rows.dofs.owned)
        u = Piece(x, owned, 0).as_function(rows.V)
        self._measures.load([u])
        values = x.array_r.copy()
        rows.Q.remove(values)
        y.array_w[:] = np.where(self.left[owned], x.array_r, values + _unit_rows(rows, u)[owned])

    def solve(self, miss: Array, gain: float) -> Array:
        """Return the correction of the owned dofs that reduces a misfit by ``gain``. Collective."""
        comm = self._rows.V.mesh.comm
        size = (len(miss), None)
        A = PETSc.Mat().createPython((size, size), self, comm).setUp()
        x, b = A.createVecs()
        b.array[:] = miss
        ksp = PETSc.KSP().create(comm)
        ksp.setOperators(A)
        ksp.getPC().setType("none")
        ksp.setGMRESRestart(_ITERATIONS)
        ksp.setTolerances(gain, 0.0, np.inf, _ITERATIONS)
        self._measures.keep = True
        ksp.solve(b, x)
        converged = ksp.getConvergedReason() > 0
        correction = x.array_r.copy()
        for item in (ksp, x, b, A):
            item.destroy()
        if not converged:
            raise RuntimeError(
                "No boundary dofs were found with which the function satisfies the conditions. "
                "Print boundary.report(), and use smaller cells where the gap is wide."
            )
        return correction

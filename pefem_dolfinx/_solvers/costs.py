"""The predicted cost of LU, by which the default solver chooses between factors and iterations.

Costs are counted in multigrid iterations and follow from counts of cells, facets and dofs, so all
ranks and all runs decide alike. The work of LU is dominated by the dense block of the largest cut
through the mesh. In a wall of ``N`` cells that is ``t`` cells thick, that cut has about ``√(N t)``
facets, so a thin part is far cheaper to factorise than a ball with as many dofs. The constants are
fitted to MUMPS on balls and on real parts: ``benchmarks/studies/solver_choice.py`` checks them.

In the symmetric form, the walls between the slivers thicken each cut where it meets a curved face.
"""

from math import comb, inf, sqrt
from typing import NamedTuple

import numpy as np

from .._assembly.forms import highest_degree
from .._assembly.system import System
from .._support.parallel import total

DIRECT_UP_TO = {2: 20_000, 3: 10_000}
"""By dimension, the number of dofs that LU solves in a fraction of a second."""

LU_FITS = {2: 1e8, 3: 4e8}
"""By dimension, the most entries that the factors may have if LU is chosen only for its speed."""

THIN = 1.6
"""A solid with fewer cells than this for each exterior facet has walls of about one cell."""

SLENDER = 1.5
"""Up to this margin on ``THIN``, the bending of the walls gives multigrid outlying eigenvalues."""

SCHWARZ_STEP = 1.5
"""The cost of an iteration of the Schwarz method, without its coarse level."""

_THIN_ITERATIONS = 125  # what multigrid needs at least for the bending of such walls
_WALLS_OF_A_FEW_CELLS = 2.5  # a margin on THIN
_SCHWARZ_SET_UP, _SCHWARZ_STEPS = 20, 40  # what the Schwarz method needs for such walls
_HARD_PROBLEMS = {2: 5.0, 3: 1.5}  # they take more iterations, so LU keeps up to a larger size
_ITERATION_LIMITS = 300, 2000

# The dofs of a vertex, an edge and a facet that a cut through the mesh has for each of its facets.
_IN_A_CUT = {2: (1.0, 1.0), 3: (0.5, 1.5, 1.0)}
_FLOPS = {2: 19.0, 3: 45.0}  # times the cube of the dofs in the largest cut
# The time for one flop of LU, one entry of its factors, and one dof; then for one entry of the
# matrix and one dof in an iteration. Only their ratios matter.
_FLOP, _ENTRY, _DOF = 0.035, 12.0, 8000.0
_ITERATED_ENTRY, _ITERATED_DOF = 2.6, 80.0
_SUBSTITUTED_ENTRY = 1.0
_WALLS = 1.7  # a cut, and the matrix, grow by this many times the curved facets for each cell
_CHOLESKY = 0.5  # its time and its memory, over those of LU
# For the matrix without walls: its assembly in iterations, and the steps that its factors need.
_ASSEMBLY, _STEPS_WITHOUT_WALLS = 10, 22
_PRODUCT = 0.5  # the part of an iteration that a product with the matrix takes
_SHARED = 0.55  # the entries of the matrix, over those of all cell matrices


class _Prediction(NamedTuple):
    """The work of LU, the number of entries in its factors, and the time of one iteration."""

    flops: float
    entries: float
    iteration: float


def _dimension(system: System) -> int:
    return system.spaces[0].mesh.topology.dim


def _cells_and_thickness(system: System) -> tuple[int, float]:
    """Return the number of cells, and the number of cells for each exterior facet. Collective."""
    boundary = system.rows[0].boundary
    cells = boundary.mesh.topology.index_map(boundary.mesh.topology.dim).size_global
    return cells, cells / max(system.comm.allreduce(len(boundary.facets)), 1)


def _growth_by_walls(system: System, cells: int) -> float:
    """Return the factor by which the symmetric form's walls enlarge a cut. Collective."""
    if not system.is_symmetric_form or _dimension(system) == 2:
        return 1.0
    return 1 + _WALLS * total(system.comm, system.rows[0].boundary.eta.curved) / cells


def _predict(system: System, *, walls: bool = True) -> _Prediction:
    dim = _dimension(system)
    cells, thickness = _cells_and_thickness(system)
    on_a_facet = 0.0
    in_a_cell = 0
    for V in system.spaces:
        layout = V.dofmap.dof_layout
        counts = [len(layout.entity_dofs(d, 0)) for d in range(dim)]
        # Discontinuous dofs are coupled through the facets too.
        on_a_facet += V.dofmap.bs * (np.dot(counts, _IN_A_CUT[dim]) or layout.num_dofs)
        in_a_cell += V.dofmap.bs * layout.num_dofs
    cut = on_a_facet * sqrt(cells * thickness if dim == 3 else cells)
    growth = _growth_by_walls(system, cells)
    flops = _FLOPS[dim] * (cut * growth if walls else cut) ** 3
    in_the_matrix = _SHARED * cells * in_a_cell**2 * growth
    iteration = _ITERATED_ENTRY * in_the_matrix + _ITERATED_DOF * system.size
    return _Prediction(flops, sqrt(flops * system.size), iteration)


def factorising(system: System) -> float:
    """Predict the cost of an LU factorisation, in iterations. Collective."""
    return _factorising(system, _predict(system))


def _factorising(system: System, prediction: _Prediction) -> float:
    flops, entries, iteration = prediction
    return (_FLOP * flops + _ENTRY * entries + _DOF * system.size) / iteration


def substituting(system: System) -> float:
    """Predict the cost of one solve with existing LU factors, in iterations. Collective."""
    _, entries, iteration = _predict(system)
    return 3 + _SUBSTITUTED_ENTRY * entries / iteration


def direct(system: System, cholesky: bool = False) -> float:
    """Return the cost of LU or of Cholesky, or infinity unless the factors fit. Collective."""
    share = _CHOLESKY if cholesky else 1.0
    return share * factorising(system) if _fit(system, share * _predict(system).entries) else inf


def schwarz(system: System) -> float:
    """Predict the cost of the Schwarz method. Collective.

    It is infinite unless the system is a thin solid of degree three or more, whose bending linear
    functions cannot follow, and the factors fit.
    """
    k = highest_degree(system.spaces)
    if k < 3 or not is_thin_solid(system, _WALLS_OF_A_FEW_CELLS):
        return inf
    flops, entries, iteration = _predict(system)
    cut = np.dot([1, 1, 0], _IN_A_CUT[3]) / np.dot([1, k - 1, comb(k - 1, 2)], _IN_A_CUT[3])
    size = comb(2 + 3, 3) / comb(k + 3, 3)
    entries *= sqrt(cut**3 * size)
    if not _fit(system, entries):
        return inf
    factors = _FLOP * flops * cut**3 + _ENTRY * entries + _DOF * size * system.size
    step = SCHWARZ_STEP + _SUBSTITUTED_ENTRY * entries / iteration
    return float(factors / iteration + _SCHWARZ_SET_UP + _SCHWARZ_STEPS * step)


def without_walls(system: System, cholesky: bool, steps: float = _STEPS_WITHOUT_WALLS) -> float:
    """Predict the cost of iterating around the factors of the matrix without walls. Collective.

    It is infinite unless there are walls, and the factors fit.
    """
    share = _CHOLESKY if cholesky else 1.0
    prediction = _predict(system, walls=False)
    if prediction == _predict(system) or not _fit(system, share * prediction.entries):
        return inf
    return _ASSEMBLY + share * _factorising(system, prediction) + steps * step_without_walls(system)


def step_without_walls(system: System) -> float:
    """Predict the cost of one step of that iteration, in multigrid iterations. Collective."""
    _, entries, iteration = _predict(system, walls=False)
    return _PRODUCT + _SUBSTITUTED_ENTRY * entries / iteration


def _fit(system: System, entries: float) -> bool:
    """Return whether factors with so many entries take a few GB at most."""
    return entries <= LU_FITS[_dimension(system)]


def iteration_limit(system: System) -> int:
    """Return the default ``ksp_max_it``: the cost of LU, within fixed bounds. Collective."""
    return int(np.clip(factorising(system), *_ITERATION_LIMITS))


def is_thin_solid(system: System, margin: float = 1.0) -> bool:
    """Return whether the unknown is a vector on a 3D part with walls of one cell. Collective.

    With a ``margin``, the walls may be thicker by that factor.
    """
    is_solid = _dimension(system) == 3 and system.spaces[0].value_shape == (3,)
    return is_solid and _cells_and_thickness(system)[1] < margin * THIN


def is_small(system: System, *, hard: bool = False) -> bool:
    """Return whether LU takes too little time to matter. ``hard`` is as in :func:`lu_is_faster`."""
    dim = _dimension(system)
    return system.size <= DIRECT_UP_TO[dim] * (_HARD_PROBLEMS[dim] if hard else 1)


def lu_is_faster(system: System, cost: float, *, hard: bool = False) -> bool:
    """Return whether factors of this cost should beat an iteration in a single solve. Collective.

    ``hard`` is for iterations that take more steps than multigrid does for diffusion.
    """
    expected = _THIN_ITERATIONS * (3 if hard else 1)
    return is_small(system, hard=hard) or (is_thin_solid(system) and cost <= expected)

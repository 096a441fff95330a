"""Mesh a CAD file on one rank, repeating until gmsh succeeds and the mesh is fine enough.

An *attempt* is one run of gmsh. A *round* meshes the part again with smaller cells where the
previous mesh was too coarse, and may itself take several attempts.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

from mpi4py import MPI

from ..._boundary.alike.matrices import without_repeats
from ..._boundary.alike.mismatch import Unlike, check_alike
from ..._boundary.alike.periods import Period
from ..._boundary.true_boundary import unpack
from ..._support.reporting import logger
from .._distribute import Partitioner
from .._gmsh.files import FilePath
from .._gmsh.model import MeshedModel, Mesher, Sizes
from .._gmsh.session import GmshError
from .._repair.mesh_failures import Failure
from .._repair.remedies import Remedies
from .._repair.repairs import Unrepaired
from .counts import TooManyCells
from .own_motions import motions_of_script
from .plan import Plan
from .trial import MeshAssessment, try_out

_FAILURES = 13  # the number of failed attempts at the first mesh after which a part is rejected
_LATER_FAILURES = 3  # the number of failed attempts after which a round is abandoned
# No further round starts once the meshes so far add up to this many cells. The key is True if the
# round is needed for accuracy, and False if it would only help the stability of time stepping.
_CELLS_IN_ALL = {True: 600_000, False: 120_000}
_NOT_ALIKE = (
    "The two sides must be congruent, and divided into CAD faces in the same way. Let every hole "
    "or inclusion that crosses one side cross the other too, and split both sides along the same "
    "edges."
)
_IN_A_SCRIPT = (
    " The reader cannot change the sides of a mesh that the script builds itself, as with Layers, "
    "or with Recombine in 3D."
)


def best_mesh(
    path: FilePath,
    sizes: Sizes,
    rounds: int,
    periods: Sequence[Period],
    comm: MPI.Comm,
    partitioner: Partitioner,
) -> MeshAssessment:
    """Return the best mesh found within ``rounds`` rounds of local refinement.

    ``comm`` must have one rank. A script's own cell sizes are kept, unless facets do not fit their
    face.
    """
    mesher = Mesher(path, sizes)
    own = motions_of_script(path, sizes.scale) if mesher.is_a_script else ()
    motions = without_repeats([*(period.motion for period in periods), *own])

    def tried(part: MeshedModel) -> MeshAssessment:
        judge_sizes = sizes.cells_per_turn > 0 and not mesher.has_own_sizes
        trial = try_out(part, comm, partitioner, motions, judge_sizes=judge_sizes)
        if trial.data is not None:
            remedy = _NOT_ALIKE + _IN_A_SCRIPT * mesher.has_own_sizes
            check_alike(unpack(trial.data.boundary).eta, periods, remedy)
        return trial

    first = Plan(graded=sizes.h is None, motions=motions, copies=bool(periods), scale=sizes.scale)
    best, plan = _despite_failures(mesher, tried, first, _FAILURES)
    trial = best
    best_plan = plan
    has_failed = bool(plan.remedies)
    cells = best.part.cells
    for done in range(1, rounds + 1):
        is_needed = best.share > 0 or best.inaccurate
        is_worth_it = cells < _CELLS_IN_ALL[is_needed] and (is_needed or trial is best)
        if not (any(trial.faults) and mesher.takes_sizes and is_worth_it):
            break
        try:
            trial, plan = _despite_failures(mesher, tried, plan.finer(trial.spots), _LATER_FAILURES)
        except (ValueError, RuntimeError) as error:
            logger.info("Meshing with smaller cells failed, so an earlier mesh is kept. %s", error)
            break
        cells += trial.part.cells
        if trial.faults < best.faults:
            count = "1 round" if done == 1 else f"{done} rounds"
            best = trial
            best_plan = plan.named(f"{count} of smaller cells for its curvature")
    if best.misfit and best.data is None:
        raise ValueError(
            f"{mesher.label} could not be read: {best.misfit}, and {100 * best.share:.2g} % "
            "of the area has such faults. If its cells are coarse, use a smaller h or more "
            "cells_per_turn. Otherwise repair that face in your CAD program, or export the part "
            "with a finer tolerance."
        )
    if best_plan.remedies:
        log = logger.warning if has_failed else logger.info
        log("%s was meshed with %s.", mesher.label, "; ".join(best_plan.remedies))
    return best


def _despite_failures(
    mesher: Mesher, tried: Callable[[MeshedModel], MeshAssessment], plan: Plan, attempts: int
) -> tuple[MeshAssessment, Plan]:
    """Mesh the part, trying one remedy after another while gmsh fails.

    Returns:
        The assessment of the first mesh that succeeds, and the plan that produced it.
    """
    label = mesher.label
    remedies = Remedies(may_repair=not mesher.is_a_script)
    failures: list[Failure] = []
    candidate: Plan | None = plan
    for _ in range(attempts):
        if candidate is None:
            break
        try:
            return tried(mesher.mesh(candidate)), candidate
        except Failure as failure:
            logger.info("gmsh failed on %s: %s.", label, failure)
            if mesher.takes_sizes and not candidate.in_steps:
                candidate = replace(candidate, in_steps=True)
                continue
            failures.append(failure)
            candidate = remedies.after(candidate, failure) if mesher.takes_sizes else None
        except (Unrepaired, Unlike, TooManyCells, GmshError) as error:
            if not failures:
                raise
            logger.info("A remedy for gmsh's failure on %s could not be applied. %s", label, error)
            candidate = remedies.after(candidate, None)
    futile = f" These did not help: {'; '.join(remedies.tried)}." if remedies.tried else ""
    raise RuntimeError(
        f"gmsh failed on {label}: {failures[0]}.{futile} Repair or remove that feature "
        "in your CAD program and export the part again, or try another h or cells_per_turn."
    )

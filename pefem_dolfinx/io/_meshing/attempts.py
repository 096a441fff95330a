"""Mesh a CAD file, again and again if need be, on one rank."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from mpi4py import MPI

from ..._support.reporting import logger
from .._distribute import Partitioner
from .._gmsh.files import FilePath
from .._gmsh.model import MeshedModel, Mesher, Sizes
from .._gmsh.session import GmshError
from .._repair.mesh_failures import Failure
from .._repair.remedies import Remedies
from .._repair.repairs import Unrepaired
from .counts import TooManyCells
from .plan import Plan
from .trial import MeshAssessment, try_out

_FAILURES = 13  # how often gmsh may fail before a part is refused,
_LATER_FAILURES = 3  # and before a round is given up
# A part gets no further round once its meshes add up to so many cells: if it needs one for its
# accuracy, and if only for time steps.
_CELLS_IN_ALL = {True: 600_000, False: 120_000}


def best_mesh(
    path: FilePath, sizes: Sizes, rounds: int, comm: MPI.Comm, partitioner: Partitioner
) -> MeshAssessment:
    """The best mesh within so many rounds of smaller cells.

    ``comm`` has one rank. A script's own sizes hold, unless facets do not fit their face.
    """
    mesher = Mesher(path, sizes)
    judge_sizes = sizes.cells_per_turn > 0 and not mesher.is_a_script
    tried = partial(try_out, comm=comm, partitioner=partitioner, judge_sizes=judge_sizes)
    first = Plan(graded=sizes.h is None and not mesher.is_a_script)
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
            logger.info("Smaller cells were given up. %s", error)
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
    """A mesh, and the plan that gave it."""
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
        except (Unrepaired, TooManyCells, GmshError) as error:
            if not failures:
                raise
            logger.info("A remedy for %s was given up. %s", label, error)
            candidate = remedies.after(candidate, None)
    futile = f" These did not help: {'; '.join(remedies.tried)}." if remedies.tried else ""
    raise RuntimeError(
        f"gmsh failed on {label}: {failures[0]}.{futile} Repair or remove that feature "
        "in your CAD program and export the part again, or try another h or cells_per_turn."
    )

"""NGSolve on Netgen's curved mesh, with the loop and the stopping rule of ``converge``.

The constants are those of ``pefem_dolfinx._convergence``, whose import would add DOLFINx to
NGSolve's memory. The loop leaves out the tests for singular results. Each solve starts from that of
the next lower degree.
"""

from typing import NamedTuple

import ngsolve as ng
import numpy as np
from netgen import occ
from scipy.spatial import KDTree

from benchmarks.parts.netgen_model import Model, von_mises
from benchmarks.parts.netgen_peaks import Fillet, Peak, corners
from benchmarks.parts.tasks import TOLERANCES

ng.SetNumThreads(1)
ng.ngsglobals.msg_level = 0

LOWEST = 3
HIGHEST = 5
MOST_DOFS = 2_000_000
SHARES = (0.0, 0.05, 0.2, 0.5, 1.0)  # the least share of cells to mark, by the number of stalls


class Run(NamedTuple):
    degree: int
    value: np.ndarray
    peak: Peak | None
    rows: np.ndarray  # the solution, or the modes
    is_highest: np.ndarray  # marks the dofs of the highest degree


class Estimate(NamedTuple):
    value: np.ndarray
    error: float
    change: float
    from_afar: float = np.inf
    by_cell: np.ndarray | float = 0.0


def meshed(path, place):
    shape = occ.OCCGeometry(path).shape
    if len(shape.solids) > 1:
        shape = occ.Glue(shape.solids)
    shape.faces.name = "free"
    shape.faces.Nearest(occ.Pnt(*place.clamp_point)).name = "clamp"
    if place.fillet:
        shape.faces.Nearest(occ.Pnt(*place.fillet_point)).name = "fillet"
    return ng.Mesh(occ.OCCGeometry(shape).GenerateMesh(parallel_meshing=False))


def run(mesh, task, fillet, variant, lower):
    """Solve at the degree after that of ``lower``. Without a fillet, find the frequencies."""
    degree = lower.degree + 1 if lower else LOWEST
    model = Model(mesh, degree, variant, task)
    is_highest = np.repeat(model.degrees == degree, 3)
    if fillet is None:
        values, rows = model.modes(lower and lower.rows)
        return Run(degree, np.sqrt(values), None, rows, is_highest)
    uh = model.displacement(lower and lower.rows)
    peak = fillet.peak(von_mises(uh).Compile())
    return Run(degree, np.array([peak.value]), peak, model.view(uh.vec).flatten()[None], is_highest)


def estimate(runs, fillet):
    value = runs[-1].value
    *earlier, change = np.abs(np.diff([one.value for one in runs], axis=0)) / value
    if fillet:
        error, from_afar, by_cell = fillet.compare(runs[-1].peak, runs[-2].peak)
        return Estimate(value, error, error, from_afar, by_cell)
    if not earlier:
        return Estimate(value, 30 * change.max(), change.max())
    k = runs[-1].degree
    p = np.log(earlier[0] / change) / np.log((k - 0.5) / (k - 1.5)) - 1
    remainder = np.clip(1.25 / np.expm1(p.clip(0.01, 100) * np.log(k / (k - 1))), 2, 10)
    return Estimate(value, np.maximum(remainder * change, earlier[0] / 10).max(), change.max())


def has_stalled(now, before):
    if before is None or now.error > 0.2:
        return False
    has_moved = np.abs(now.value - before.value).max() > 0.5 * now.change * now.value.max()
    return now.error > 0.6 * before.error and not has_moved


def roughest(mesh, last, share):
    """Mark the cells with most of the gradient's part of the highest degree."""
    tail = ng.GridFunction(ng.H1(mesh, order=last.degree, dim=3))
    square = ng.InnerProduct(ng.Grad(tail), ng.Grad(tail)).Compile()
    squares = np.zeros(mesh.ne)
    for row, value in zip(last.rows, last.value, strict=False):
        tail.vec.FV().NumPy()[:] = row * last.is_highest / value  # a mode's energy is its value²
        squares += ng.Integrate(square, mesh, order=2 * last.degree - 2, element_wise=True).NumPy()
    falling = np.sort(squares)[::-1]
    count = max(np.searchsorted(falling.cumsum(), 0.6 * squares.sum()), int(share * mesh.ne) - 1)
    return squares >= falling[count]


def refine(mesh, once, twice):
    before = corners(mesh).mean(1)
    mesh.SetRefinementFlags(once.tolist())
    mesh.Refine()
    if twice.any() and mesh.ne < 1.5 * len(before):
        mesh.SetRefinementFlags(twice[KDTree(before).query(corners(mesh).mean(1))[1]].tolist())
        mesh.Refine()


def race(path, task, variant, place):
    rtol = TOLERANCES[task]
    mesh = meshed(path, place)
    degree = LOWEST + 1
    rounds = []
    runs = []
    before = None
    stalls = 0
    while True:
        if not runs:
            fillet = Fillet(mesh, place) if task == "stress" else None
        while len(runs) <= degree - LOWEST:
            runs.append(run(mesh, task, fillet, variant, runs[-1] if runs else None))
        now = estimate(runs, fillet)
        dofs = runs[-1].rows.shape[1]
        if before and not fillet:
            moved = np.abs(now.value - before.value).max() / now.value.max()
            doubt = max(before.change, moved) * (rounds[-1][1] / dofs) ** 3
            now = now._replace(error=max(now.error, doubt))
        rounds.append([degree, dofs, now.error])
        print(f"Degree {degree}, {dofs:,} dofs: {now.value[0]:.6g} ± {now.error:.2%}", flush=True)
        if now.error <= rtol or dofs > MOST_DOFS:
            is_converged = bool(now.error <= rtol)
            return {"answer": now.value.tolist(), "converged": is_converged, "rounds": rounds}

        by_cell = now.by_cell + np.zeros(mesh.ne)
        largest = by_cell.max()
        once = (by_cell >= min(max(0.5 * rtol, 0.15 * largest), 0.5 * largest)) & (largest > 0)
        is_stalled = has_stalled(now, before)
        is_widespread = is_stalled or (now.error < 0.2 and now.from_afar > 0.6 * now.error)
        if degree < HIGHEST and (is_widespread or not once.any()):
            degree += 1
            before = None
            continue
        stalls = stalls + 1 if is_stalled else max(stalls - 1, 0)
        is_falling = before is None or now.error < before.error / 2
        twice = (by_cell > rtol) & (is_falling and not is_widespread and 3 * rtol < now.error < 0.2)
        twice &= once
        if is_widespread or not once.any():
            once |= roughest(mesh, runs[-1], SHARES[min(stalls, len(SHARES) - 1)])
        refine(mesh, once, twice)
        runs = []
        before = now

"""The stability survey: how much a Crank-Nicolson step can amplify, on many meshes.

    mpirun -n 2 python -m benchmarks.studies.stability [CAD files]

It takes the parts of the test corpus, the flange, a plate with a hole, boundary layers, the
files that are named, and meshes with interfaces (--only interface), whose rows give the worst of
four contrasts. With --families the equations are those of H(curl), H(div) and DG elements.

Each rank works on meshes of its own. A line is printed for each mesh and degree, with "." for a
stable row, "-" for one above --max-dofs, and "!" where there was a warning.
"""

import argparse
import tempfile
import warnings
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np

import pefem_dolfinx as pefem
from tests.support import growth, materials
from tests.support.meshes import corpus, domains, regions
from tests.support.paths import ROOT

FLANGE = ROOT / "demos/geometry/flange.step"
COMM, STABLE = MPI.COMM_WORLD, 1 + 1e-6


def read(path, coarse):
    """At default sizes, or with 8 cells a turn and cells of a fifth of the part. Not refined."""
    data = pefem.io.read_cad(path, MPI.COMM_SELF, rounds=0)
    if coarse:
        size = np.linalg.norm(np.ptp(data.mesh.geometry.x, axis=0))
        data = pefem.io.read_cad(path, MPI.COMM_SELF, h=size / 5, cells_per_turn=8, rounds=0)
    return data.boundary


def meshes(folder, files):
    """Names, and functions that give a boundary, or the data of a mesh to split."""
    built = [domains.build_plate, *corpus.PARTS]
    paths = [domains.saved(part, folder / f"{part.__name__}.step") for part in built]
    for path in [*paths, FLANGE, *files]:
        yield path.stem.removeprefix("build_"), partial(read, path, False)
        yield f"{path.stem.removeprefix('build_')}, coarse", partial(read, path, True)
    for gap in (*SMALL_GAPS, 0.1, 0.2, 0.4, 0.6, 0.78, 1.0):
        yield f"layers 2D, {gap}", partial(domains.boundary_layers, gap, comm=MPI.COMM_SELF)
    for gap in (*SMALL_GAPS, 0.2, 0.4, 0.6, 0.78):
        yield f"layers 3D, {gap}", partial(domains.boundary_layers, gap, 3, MPI.COMM_SELF)
    for dim, h in ((2, 0.35), (2, 0.6), (2, 1.0), (3, 0.4), (3, 0.7)) * options.families:
        yield f"round {dim}D, {h}", partial(round_body, dim, h)
    for gap in (0.2, 0.35, 0.5, 0.78):
        yield f"thin ring, {gap}", partial(thin_ring, gap)
    yield from ((f"interface: {name}", make) for name, make in with_interfaces())


def round_body(dim, h):
    build = domains.build_disk if dim == 2 else domains.build_ball
    return domains.meshed(build, h, MPI.COMM_SELF).boundary


def thin_ring(gap):
    radii = domains.layer_radii(gap, 2)[:2]
    return materials.concentric(domains.ring(radii, 2, MPI.COMM_SELF), radii).boundary


def with_interfaces():
    alone = MPI.COMM_SELF
    for dim, sizes in ((2, (0.25, 0.45)), (3, (0.4, 0.6))):
        for h in sizes:
            yield f"inclusion {dim}D, {h}", partial(regions.inclusion, dim, h, alone=True)
        for h in sizes:
            yield f"junctions {dim}D, {h}", partial(materials.crossing, dim, h, alone=True)
        for gap in (0.2, 0.5, 0.78):
            yield f"layers {dim}D, {gap}", partial(materials.interface_layers, gap, dim, comm=alone)
            yield f"coating {dim}D, {gap}", partial(materials.coated, gap, dim, alone)
    for gap in (0.5, 0.78):
        yield (
            f"layers on both sides, {gap}",
            partial(materials.interface_layers, gap, 2, True, alone),
        )


def measured(boundary, split, equation, wall, k, options):
    """The growth and whether a warning came, or None for a row that is left out."""
    if equation == "Stokes" and k == 1:
        return None
    dofmap = growth.space(boundary.mesh, equation, k).dofmap
    if dofmap.index_map.size_global * dofmap.index_map_bs > options.max_dofs:
        return None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        case, natural = (equation, wall, k), options.natural
        if split is None:
            factor = growth.amplification(boundary, *case, natural=natural)
        else:
            factor = max(
                growth.with_interfaces(split, *case, c, natural=natural) for c in growth.CONTRASTS
            )
    return factor, any("unstable" in str(warning.message) for warning in caught)


def shown(result):
    if result is None:
        return "-"
    return ("." if result[0] <= STABLE else f"{result[0]:.3g}") + "!" * result[1]


def survey(name, make, options):
    """Rows of degree, gap, growth and whether a warning came."""
    try:
        made = make()
        split = regions.split(made) if isinstance(made, pefem.MeshData) else None
        boundary = split.boundary if split else made
    except (ValueError, RuntimeError) as error:
        print(f"{name:40} refused: {str(error)[:80]}", flush=True)
        return
    gap = max(row.gap for row in boundary.report().rows)
    for k in options.degrees:
        results = [measured(boundary, split, *case, k, options) for case in CASES]
        print(f"{name:40}{gap:5.2f}{k:3}  ", *(f"{shown(r):7}" for r in results), flush=True)
        yield from ((k, gap, *result) for result in results if result is not None)


def summary(rows):
    print("\n| k | rows | with a gap below 0.8 | of those, growing | smallest gap that grows |")
    print("|---|---|---|---|---|")
    k, gap, factor, warned = np.transpose(rows)
    grows = factor > STABLE
    for degree in np.unique(k):
        mine = k == degree
        first = f"{gap[mine & grows].min():.2f}" if (mine & grows).any() else "none"
        counts = (mine, mine & (gap < 0.8), mine & (gap < 0.8) & grows)
        print(f"| {degree:.0f} |", *(f"{c.sum()} |" for c in counts), first, "|")
    print(f"\n{(grows & (warned == 0)).sum()} of {grows.sum()} growing rows had no warning.")


parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("files", nargs="*", type=Path)
parser.add_argument("--degrees", nargs="+", type=int, default=[1, 2, 3, 4, 5])
parser.add_argument("--max-dofs", type=int, default=25_000)
parser.add_argument("--natural", default="conservative")
parser.add_argument("--only", nargs="+", default=[""], help="parts of the names of meshes")
parser.add_argument("--walls", nargs="+", default=growth.WALLS["Stokes"])
parser.add_argument("--families", action="store_true", help="H(curl), H(div) and DG elements")
parser.add_argument("--equations", nargs="+", help="by default all")
options = parser.parse_args()
SMALL_GAPS = (0.06, 0.13) * options.families
WALLS = growth.FAMILY_WALLS if options.families else growth.WALLS
CASES = [(e, wall) for e, walls in WALLS.items() for wall in walls if wall in options.walls]
CASES = [case for case in CASES if case[0] in (options.equations or WALLS)]
warnings.simplefilter("ignore", pefem.AccuracyWarning)

with tempfile.TemporaryDirectory() as folder:
    found = list(meshes(Path(COMM.bcast(folder)), options.files))
    found = [entry for entry in found if any(part in entry[0] for part in options.only)]
    if COMM.rank == 0:
        print(f"{'mesh':40}  gap  k  ", *(f"{e[:4]}/{w[:1]:2}" for e, w in CASES), flush=True)
    # Default and coarse meshes alternate, so each rank takes both of a part.
    mine = [entry for i, entry in enumerate(found) if i // 2 % COMM.size == COMM.rank]
    rows = COMM.gather([row for entry in mine for row in survey(*entry, options)])
    COMM.barrier()
if COMM.rank == 0:
    summary([row for part in rows for row in part])

"""Let ``converge`` find a fillet's peak stress on CAD parts, and check it against a finer solution.

    python -m benchmarks.studies.fillets [--symmetric] FILE [FILE ...]

Each part is read with the defaults, clamped on the largest flat face that leaves it a fillet, and
loaded by its weight in an oblique direction. The *fillet* is the concave face with the highest von
Mises stress, among those that touch neither the clamp nor a sharp inner edge. A bore is taken only
if there is no other. If all concave faces end at such an edge, the search covers a ball around the
most stressed of their facets that keep their distance from it. The reference has degree 5, on the
last mesh after two more refinements around the peak.
"""

import contextlib
import sys
import time
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh
from scipy.spatial import KDTree

import pefem_dolfinx as pefem
from benchmarks.harness.report import table
from pefem_dolfinx._boundary.diagnosis.diagnosis import sample
from pefem_dolfinx._boundary.facets import tag_values
from pefem_dolfinx._boundary.true_boundary import unpack
from pefem_dolfinx._support.arrays import dot, matches, unit
from tests.support import known_answers as known
from tests.support import manufactured

HEADS = [
    "part",
    "fillet",
    "error of degree 3",
    "rounds",
    "degree",
    "dofs",
    "seconds",
    "estimate",
    "error",
]


def candidates(data, clamp):
    """The concave places with a finite stress, if the face with this tag is clamped.

    These are the tags of whole faces, and the centres and radii of balls.
    """
    record = unpack(data.boundary)
    facets = record.facets
    tags = tag_values(data.facet_tags, facets.indices)
    # All pairs of facets at one vertex, with their true normals there.
    normals = sample(record.eta).n[..., :3].reshape(3, -1)
    inward = unit(facets.vertices.mean(2, keepdims=True) - facets.vertices).reshape(3, -1)
    i, j = matches(facets.nodes.ravel(), facets.nodes.ravel())
    is_inner = (dot(normals[:, i], normals[:, j]) < 0.985) & (dot(normals[:, i], inward[:, j]) > 0)
    is_inner &= dot(normals[:, j], inward[:, i]) > 0
    singular = facets.nodes.ravel()[i[is_inner | (tags[i // 3] == clamp)]]
    is_concave = record.diagnosis.depth > 1e-3
    faces = np.setdiff1d(tags[is_concave], tags[np.isin(facets.nodes, singular).any(1)])
    centres = sample(record.eta).eta[..., -1].T
    distance = KDTree(data.mesh.geometry.x[singular]).query(centres)[0]
    is_clear = is_concave & (distance > 1.5 * facets.diameter)
    return faces.tolist(), centres[is_clear], 0.7 * facets.diameter[is_clear]


def flat_faces(data):
    """Their tags, from the largest to the smallest."""
    record = unpack(data.boundary)
    tags = tag_values(data.facet_tags, record.facets.indices)
    areas = np.bincount(tags, record.facets.jacobian * ~record.eta.curved)
    return np.argsort(-areas)[: np.count_nonzero(areas)].tolist()


def solve(data, degree, clamp, options=None):
    V, u, v = known.space(data, degree, True)
    a = ufl.inner(known.sigma(u), ufl.grad(v)) * ufl.dx
    L = ufl.inner(ufl.as_vector([1.0, 0.8, 0.6]), v) * ufl.dx
    bcs = [pefem.dirichletbc(0.0, data.faces(clamp), V)]
    return manufactured.problem(a, L, data.boundary, bcs, petsc_options=options).solve()


def clamp_of(data):
    """The tag of the clamped face, or ``None``, and the ``candidates`` that it leaves."""
    for clamp in flat_faces(data):
        faces, centres, radii = candidates(data, clamp)
        if faces or len(centres):
            return clamp, faces, centres, radii
    return None, [], [], []


def fillet_of(data, uh, faces, centres, radii):
    """A name, and the arguments of ``where``: the tag of a face, or 0 and a ball."""
    stress = known.von_mises(uh)
    fillets = [face for face in faces if "hole" not in str(data.faces(face))]
    if faces:
        face = max(
            fillets or faces,
            key=lambda face: pefem.maximum(stress, data.boundary, where=data.faces(face)).value,
        )
        return f"{'face' if fillets else 'bore'} {face}", face, None, 0.0
    i = np.nanargmax(pefem.evaluate(stress, centres, data.boundary, outside="nan"))
    return "ball", 0, centres[i], radii[i]


def where(data, face, centre, radius):
    """The fillet on any mesh."""
    return data.faces(face) if face else lambda x: np.linalg.norm(x.T - centre, axis=1) < radius


def finer_around(data, point):
    msh = data.mesh
    cells = np.arange(msh.topology.index_map(3).size_local, dtype=np.int32)
    distance = np.linalg.norm(mesh.compute_midpoints(msh, 3, cells) - point, axis=1)
    msh.topology.create_connectivity(3, 1)
    nearest = np.sort(np.argsort(distance)[:60]).astype(np.int32)
    return pefem.refine(data.boundary, mesh.compute_incident_entities(msh.topology, nearest, 3, 1))


def measure(path, symmetric):
    data = pefem.io.read_cad(path, MPI.COMM_SELF)
    clamp, *places = clamp_of(data)
    if clamp is None:
        return ["none"] + ["–"] * 7
    data = pefem.symmetrize(data.boundary) if symmetric else data
    uh = solve(data, 3, clamp)
    name, *fillet = fillet_of(data, uh, *places)
    first = pefem.maximum(known.von_mises(uh), data.boundary, where=where(data, *fillet)).value

    def model(data, degree, options=None):
        uh = solve(data, degree, clamp, options)
        peak = pefem.maximum(known.von_mises(uh), data.boundary, where=where(data, *fillet))
        return uh, {"peak": peak}

    start = time.perf_counter()
    with contextlib.redirect_stdout(sys.stderr):
        result = pefem.converge(model, data)
    seconds = time.perf_counter() - start
    point, value, last = result.extrema["peak"].point, result.values["peak"], result.rounds[-1]
    cost = [len(result.rounds), result.degree, f"{last['dofs']:,}", f"{seconds:.0f}"]
    if not result.converged["peak"]:
        return [name, "–", *cost, "singular" if result.singular["peak"] else "open", "–"]
    fine = finer_around(finer_around(result.data, point), point)
    del result
    reference = model(fine, 5, {"ksp_rtol": 1e-7})[1]["peak"].value
    percent = [first / reference - 1, last["errors"]["peak"], value / reference - 1]
    before, estimate, error = (f"{100 * abs(share):.2g} %" for share in percent)
    return [name, before, *cost, estimate, error]


if __name__ == "__main__":
    warnings.simplefilter("always", pefem.AccuracyWarning)
    rows = []
    symmetric = "--symmetric" in sys.argv
    for file in sys.argv[1 + symmetric :]:
        rows.append([Path(file).stem, *map(str, measure(file, symmetric))])
        print(*rows[-1], file=sys.stderr, flush=True)
    table("Peak stresses to 1 %", HEADS, rows)

"""Let ``converge`` find a fillet's peak stress on CAD parts, and check it against a finer solution.

    python -m benchmarks.studies.fillets FILE [FILE ...]

Each part is read with the defaults, clamped on its largest flat face, and loaded by its weight in
an oblique direction. The *fillet* is the concave face with the highest von Mises stress, among
those that touch neither the clamp nor a sharp inner edge. A bore is taken only if there is no
other. The reference has degree 5, on the last mesh after two more refinements around the peak.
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

import pefem_dolfinx as pefem
from benchmarks.harness.report import table
from pefem_dolfinx._boundary.diagnosis.diagnosis import sample
from pefem_dolfinx._boundary.facets import tag_values
from pefem_dolfinx._boundary.true_boundary import unpack
from pefem_dolfinx._support.arrays import dot, matches, unit
from tests.support import known_answers as known

HEADS = ["part", "face", "first error", "rounds", "degree", "dofs", "seconds", "estimate", "error"]


def clamp_and_candidates(data):
    """The tag of the largest flat face, and those of the concave faces with a finite stress."""
    record = unpack(data.boundary)
    facets = record.facets
    tags = tag_values(data.facet_tags, facets.indices)
    clamp = np.bincount(tags, facets.jacobian * ~record.eta.curved).argmax()
    # All pairs of facets at one vertex, with their true normals there.
    normals = sample(record.eta).n[..., :3].reshape(3, -1)
    inward = unit(facets.vertices.mean(2, keepdims=True) - facets.vertices).reshape(3, -1)
    i, j = matches(facets.nodes.ravel(), facets.nodes.ravel())
    is_inner = (dot(normals[:, i], normals[:, j]) < 0.985) & (dot(normals[:, i], inward[:, j]) > 0)
    is_inner &= dot(normals[:, j], inward[:, i]) > 0
    singular = facets.nodes.ravel()[i[is_inner | (tags[i // 3] == clamp)]]
    concave = np.unique(tags[record.diagnosis.depth > 1e-3])
    return int(clamp), np.setdiff1d(concave, tags[np.isin(facets.nodes, singular).any(1)]).tolist()


def solve(data, degree, clamp):
    V, u, v = known.space(data, degree, True)
    a = ufl.inner(known.sigma(u), ufl.grad(v)) * ufl.dx
    L = ufl.inner(ufl.as_vector([1.0, 0.8, 0.6]), v) * ufl.dx
    return known.solved(a, L, [pefem.dirichletbc(0.0, data.faces(clamp), V)], data)


def peak_on(face, uh, data):
    return pefem.maximum(known.von_mises(uh), data.boundary, where=data.faces(face))


def finer_around(data, point):
    msh = data.mesh
    cells = np.arange(msh.topology.index_map(3).size_local, dtype=np.int32)
    distance = np.linalg.norm(mesh.compute_midpoints(msh, 3, cells) - point, axis=1)
    msh.topology.create_connectivity(3, 1)
    nearest = np.sort(np.argsort(distance)[:60]).astype(np.int32)
    return pefem.refine(data.boundary, mesh.compute_incident_entities(msh.topology, nearest, 3, 1))


def measure(path):
    data = pefem.io.read_cad(path, MPI.COMM_SELF)
    clamp, faces = clamp_and_candidates(data)
    if not faces:
        return ["none"] + ["–"] * 7
    fillets = [face for face in faces if "hole" not in str(data.faces(face))]
    uh = solve(data, 3, clamp)
    first = {face: peak_on(face, uh, data).value for face in fillets or faces}
    face = max(first, key=first.get)

    def model(data, degree):
        uh = solve(data, degree, clamp)
        return uh, {"peak": peak_on(face, uh, data)}

    start = time.perf_counter()
    with contextlib.redirect_stdout(sys.stderr):
        result = pefem.converge(model, data)
    seconds = time.perf_counter() - start
    point, value, last = result.points["peak"], result.values["peak"], result.rounds[-1]
    cost = [len(result.rounds), result.degree, f"{last['dofs']:,}", f"{seconds:.0f}"]
    name = f"{face}{' (bore)' * (not fillets)}"
    if not result.converged["peak"]:
        return [name, "–", *cost, "singular" if result.singular["peak"] else "open", "–"]
    fine = finer_around(finer_around(result.data, point), point)
    del result
    reference = model(fine, 5)[1]["peak"].value
    percent = [first[face] / reference - 1, last["errors"]["peak"], value / reference - 1]
    before, estimate, error = (f"{100 * abs(share):.2g} %" for share in percent)
    return [name, before, *cost, estimate, error]


if __name__ == "__main__":
    warnings.simplefilter("always", pefem.AccuracyWarning)
    rows = []
    for file in sys.argv[1:]:
        rows.append([Path(file).stem, *map(str, measure(file))])
        print(*rows[-1], file=sys.stderr, flush=True)
    print(table(HEADS, rows))

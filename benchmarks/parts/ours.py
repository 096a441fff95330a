"""``read_cad`` and ``converge``. The variant is "defaults" or "symmetric"."""

from functools import partial

from mpi4py import MPI

import numpy as np
import ufl

import pefem_dolfinx as pefem
from benchmarks.parts.tasks import MODES, RIGID_MODES, TOLERANCES
from benchmarks.studies import fillets
from tests.support import known_answers as known


def stress(data, degree, place):
    uh = fillets.solve(data, degree, place.clamp)
    where = fillets.where(data, place.fillet, place.fillet_point, place.radius)
    return uh, {"answer": pefem.maximum(known.von_mises(uh), data.boundary, where=where)}


def modes(data, degree, place, is_free=True):
    skipped = RIGID_MODES * is_free
    V, u, v = known.space(data, degree, True)
    values, shapes = pefem.EigenProblem(
        ufl.inner(known.sigma(u), ufl.grad(v)) * ufl.dx,
        ufl.inner(u, v) * ufl.dx,
        bcs=[] if is_free else [pefem.dirichletbc(0.0, data.faces(place.clamp), V)],
        boundary=data.boundary,
        petsc_options_prefix="modes_",
    ).solve(skipped + MODES)
    return shapes[skipped:], {"answer": np.sqrt(values[skipped:].real)}


MODELS = {"stress": stress, "modes": modes, "clamped-modes": partial(modes, is_free=False)}


def race(path, task, variant, place):
    data = pefem.io.read_cad(path, MPI.COMM_SELF, symmetric=variant == "symmetric")
    result = pefem.converge(
        lambda data, degree: MODELS[task](data, degree, place), data, rtol=TOLERANCES[task]
    )
    return {
        "answer": np.ravel(result.values["answer"]).tolist(),
        "converged": bool(result.converged["answer"]),
        "rounds": [[one["degree"], one["dofs"], one["errors"]["answer"]] for one in result.rounds],
    }

"""Inscribe every CAD file of a folder for the symmetric form, and print a table in Markdown.

    python -m benchmarks.studies.inscribing FOLDER [FILE ...] [--dofs 150000]

"Flat" is the share of the flat facets that stayed in their plane. "Gram" is the least ratio, over
all cells, of ∫p² over the cell and its slivers to ∫p² over the cell alone, for polynomials p of
degree 2, 3, 4 and 5. "Negative" counts the negative pivots in MUMPS's Cholesky factors of the
scalar mass matrix, and of the stiffness matrix plus a little mass, summed over the "degrees" whose
spaces have at most --dofs dofs. The times are processor times; that of reading includes gmsh.
"""

import argparse
import resource
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

import pefem_dolfinx as pefem
from benchmarks.harness.report import table
from benchmarks.studies.parts import SUFFIXES
from pefem_dolfinx._boundary.true_boundary import unpack
from pefem_dolfinx._inscription.positivity import smallest_eigenvalues

DEGREES = [2, 3, 4, 5]
HEADS = ["part", "cells", "inscribed", "flat", "read", "inscribe", "Gram", "degrees", "negative"]


def processor_time():
    """Of this process and of its finished children, such as gmsh."""
    usage = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(used.ru_utime + used.ru_stime for used in usage)


def negative_pivots(a, boundary):
    A = pefem.petsc.assemble_matrix(pefem.form(a, boundary=boundary, bcs=[]))
    A.assemble()
    pc = PETSc.PC().create(A.comm)
    pc.setOperators(A)
    pc.setType("cholesky")
    pc.setFactorSolverType("mumps")
    pc.setUp()
    negative = pc.getFactorMatrix().getMumpsInfog(12)
    pc.destroy()
    A.destroy()
    return negative


def inertia(data, most_dofs):
    """The negative pivots of the mass and of the stiffness, by degree."""
    size = np.linalg.norm(np.ptp(data.mesh.geometry.x, axis=0))
    found = {}
    for k in DEGREES:
        V = fem.functionspace(data.mesh, ("Lagrange", k))
        if V.dofmap.index_map.size_global > most_dofs:
            break
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        mass = ufl.inner(u, v) * ufl.dx
        stiffness = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + size**-2 * mass
        found[k] = [negative_pivots(a, data.boundary) for a in (mass, stiffness)]
    return found


def row(path, most_dofs):
    start = processor_time()
    try:
        plain = pefem.io.read_cad(path, MPI.COMM_SELF)
        read = processor_time()
        data = pefem.symmetrize(plain.boundary)
    except (ValueError, RuntimeError) as error:
        return [path.stem, *[""] * 7, f"refused: {' '.join(str(error).split())}"]
    done = processor_time()
    record = unpack(data.boundary)
    eta = record.eta
    gram = smallest_eigenvalues(record.slivers, np.unique(eta.facets.cells[eta.moved]), DEGREES)
    found = inertia(data, most_dofs)
    flat = ~eta.unmoved.curved
    return [
        path.stem,
        *(d.mesh.topology.index_map(d.mesh.topology.dim).size_global for d in (plain, data)),
        f"{100 * np.mean(~eta.curved[flat]):.1f} %" if flat.any() else "",
        f"{read - start:.1f} s",
        f"{done - read:.1f} s",
        ", ".join(f"{least:.2f}" for least in gram.min(1, initial=1.0)),
        ", ".join(map(str, found)),
        ", ".join(map(str, np.sum(list(found.values()), axis=0))) if found else "",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("paths", nargs="+", type=Path, help="CAD files, or folders of them")
    parser.add_argument("--dofs", type=int, default=150_000, help="the largest space to factorise")
    arguments = parser.parse_args()
    inside = (sorted(path.rglob("*")) if path.is_dir() else [path] for path in arguments.paths)
    if not (files := [p for paths in inside for p in paths if p.suffix.lower() in SUFFIXES]):
        parser.error("found no CAD file")
    table("Inscribed CAD parts", HEADS, (row(path, arguments.dofs) for path in files))


if __name__ == "__main__":
    main()

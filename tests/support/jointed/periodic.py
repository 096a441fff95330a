"""Periodic cells and sectors with their pairs of faces, and independent values for them."""

from functools import cache
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from scipy.linalg import eigh
from scipy.special import comb, j1
from ufl import curl, div, dot, ds, dx, grad, inner

import pefem_dolfinx as pefem
from tests.support import manufactured
from tests.support.meshes import domains, periodic_cells
from tests.support.meshes.assemblies import glued

ANGLE = np.pi / 3


class Cell(NamedTuple):
    """A mesh, and for each pair of faces the target, the source and the motion between them."""

    data: pefem.MeshData
    pairs: list

    def conditions(self, V, **keywords):
        return [pefem.periodicbc(one, other, V, **keywords) for one, other, _ in self.pairs]

    @property
    def walls(self):
        walls = self.data.faces()
        for one, other, _ in self.pairs:
            walls = walls - one - other
        return walls


def alike(build, motions):
    """Add gmsh's own periodic meshing to a model."""

    def built(occ):
        build(occ)

        def after(model):
            dim = model.getDimension() - 1
            faces = [tag for _, tag in model.getEntities(dim)]
            centres = np.array([occ.getCenterOfMass(dim, tag) for tag in faces])
            for motion in motions:
                images = centres @ motion[:3, :3].T + motion[:3, 3]
                distance = np.linalg.norm(images[:, None] - centres, axis=2)
                for i, j in zip(*np.nonzero(distance < 1e-5), strict=True):
                    model.mesh.setPeriodic(dim, [faces[j]], [faces[i]], motion.ravel())

        return after

    return built


def build_rotor(dim, angle=ANGLE, hub=0.0):
    """A sector of a disk or a cylinder, with one hole in each sixth of the turn."""

    def build(occ):
        def round_part(x, y, radius, turn=2 * np.pi):
            if dim == 3:
                return 3, occ.addCylinder(x, y, 0, 0, 0, 0.4, radius, angle=turn)
            return 2, occ.addDisk(x, y, 0, radius, radius)

        body = [round_part(0, 0, 1, angle)]
        if dim == 2 and angle < 2 * np.pi:
            corners = [(0, 0), (3, 0), (3 * np.cos(angle), 3 * np.sin(angle))]
            points = [occ.addPoint(x, y, 0) for x, y in corners]
            lines = [occ.addLine(points[i], points[(i + 1) % 3]) for i in range(3)]
            body, _ = occ.intersect(body, [(2, occ.addPlaneSurface([occ.addCurveLoop(lines)]))])
        turns = 0.45 + ANGLE * np.arange(round(angle / ANGLE))
        holes = [round_part(0.65 * np.cos(t), 0.65 * np.sin(t), 0.15) for t in turns]
        occ.cut(body, [*holes, round_part(0, 0, hub)] if hub else holes)

    return build


def build_fibre(occ):
    occ.addRectangle(0, 0, 0, 1, 1)
    occ.addDisk(0.5, 0.5, 0, 0.3, 0.3)
    glued(occ)


_BUILDS = {
    "fibre": lambda dim: build_fibre,
    "crossed": lambda dim: periodic_cells.crossed(dim, (0.15, 0.85, 0.5)[:dim], 0.3),
    "void": lambda dim: periodic_cells.crossed(dim, (0.15, 0.5, 0.5)[:dim], 0.3, void=True),
    "array": lambda dim: periodic_cells.crossed(dim, (0.15, 0.5), (0.3 / np.pi) ** 0.5, void=True),
    "wavy": periodic_cells.wavy,
    "sector": build_rotor,
    "ring": lambda dim: build_rotor(dim, hub=0.3),
}


def motions_of(name, dim):
    if name in ("sector", "ring"):
        return [periodic_cells.turn(ANGLE)]
    return periodic_cells.box_motions(dim)[: 1 if name == "wavy" else dim]


def meshed(name, dim, h, comm=None, partitioner=None):
    """The mesh before any cut."""
    return domains.meshed(alike(_BUILDS[name](dim), motions_of(name, dim)), h, comm, partitioner)


@cache
def cell(name, dim, h, symmetric=False):
    data = meshed(name, dim, h)
    if name in ("fibre", "crossed"):
        data = pefem.split_regions(data.boundary, data.cell_tags)
    return with_pairs(pefem.symmetrize(data.boundary) if symmetric else data, name)


def with_pairs(data, name):
    dim = data.mesh.topology.dim
    if name in ("sector", "ring"):
        normal = [-np.sin(ANGLE), np.cos(ANGLE), 0][:dim]
        sides = [(data.faces(normal=normal), data.faces(y=0))]
    elif name == "wavy":
        sides = [[data.faces(where=lambda x, c=c: abs(x[0] - c) < 0.3) for c in (1, 0)]]
    else:
        sides = [[data.faces(**{axis: c}) for c in (1, 0)] for axis in "xyz"[:dim]]
    return Cell(data, [(*pair, m) for pair, m in zip(sides, motions_of(name, dim), strict=True)])


def in_the_fibre(data, inside, outside=1.0):
    """A coefficient of the cells "fibre" and "crossed", whose matrix is their largest region."""
    volumes = {
        tag: pefem.integrate(1 * data.regions(tag).dx, data.boundary) for tag in data.regions().tags
    }
    return data.coefficient(
        {max(volumes, key=lambda tag: volumes[tag].real): outside}, default=inside
    )


def rayleigh(radius, contrast, terms=12):
    """The conductivity of a square array of cylinders, by Rayleigh's multipole method."""
    z = (np.arange(-40, 41)[:, None] + 1j * np.arange(-40, 41)).ravel()
    z = z[z != 0]
    sums = {n: (z**-n).sum().real for n in range(6, 4 * terms, 2)} | {2: np.pi, 4: 3.1512120021539}
    odd = np.arange(1, 2 * terms, 2)
    beta = (contrast - 1) / (contrast + 1)
    A = np.array(
        [[-comb(n + m - 1, n) * sums[n + m] * radius ** (n + m) for m in odd] for n in odd]
    )
    B = np.linalg.solve(A + np.eye(terms) / beta, np.eye(terms)[0])
    return 1 + 2 * np.pi * radius**2 * B[0]


@cache
def plane_wave_bands(wave, radius, permittivity, count, order=14):
    """The lowest λ of ``−Δu = λ ε u`` in a square array of rods, for a Bloch vector ``wave``."""
    G = 2 * np.pi * np.mgrid[-order : order + 1, -order : order + 1].reshape(2, -1).T
    q = np.maximum(radius * np.linalg.norm(G[:, None] - G, axis=2), 1e-12)
    mass = np.eye(len(G)) + (permittivity - 1) * np.pi * radius**2 * 2 * j1(q) / q
    return eigh(np.diag(((G + wave) ** 2).sum(1)), mass, subset_by_index=[0, count - 1])[0]


def space(msh, equation, k):
    dim = msh.topology.dim
    elements = {"elastic": ("Lagrange", k, (dim,)), "curl": ("N1curl", k), "div": ("RT", k)}
    return fem.functionspace(msh, elements.get(equation, ("Lagrange", k)))


def polynomial(equation, k):
    """A solution that the elements of :func:`space` contain."""
    if equation == "heat":
        return lambda x: manufactured.polynomial(x, k)
    degree = k if equation == "elastic" else k - 1
    return lambda x: ufl.as_vector(
        [manufactured.polynomial((1 - 0.7 * i) * x, degree) + i * x[0] for i in range(len(x))]
    )


def forms(V, equation, exact):
    """A definite problem with natural conditions on all faces, and with this solution."""
    u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(V.mesh)
    volume = dx(degree=2 * V.ufl_element().embedded_superdegree + 2)
    if equation in ("heat", "elastic"):
        flux = grad if equation == "heat" else manufactured.stress
        a = inner(flux(u), grad(v)) + inner(u, v)
        return a * dx, inner(exact - div(flux(exact)), v) * volume + inner(
            dot(flux(exact), n), v
        ) * ds
    if equation == "div":
        L = inner(exact - grad(div(exact)), v) * volume + inner(div(exact) * n, v) * ds
        return (inner(div(u), div(v)) + inner(u, v)) * dx, L
    w = curl(exact)
    trace = w * ufl.perp(n) if len(n) == 2 else ufl.cross(w, n)
    L = inner(exact + curl(w), v) * volume + inner(trace, v) * ds
    return (inner(curl(u), curl(v)) + inner(u, v)) * dx, L


def with_offsets(periodic_cell, V, solution, phase=1.0, **keywords):
    """The periodic conditions whose offsets any given solution meets."""
    x = ufl.SpatialCoordinate(V.mesh)
    dim = len(x)
    bcs = []
    for one, other, motion in periodic_cell.pairs:
        R = manufactured.constant(V.mesh, motion[:dim, :dim])
        there = solution(dot(x - manufactured.constant(V.mesh, motion[:dim, 3]), R))
        offset = solution(x) - (dot(R, there) if there.ufl_shape else there) * phase
        bcs.append(pefem.periodicbc(one, other, V, phase=phase, offset=offset, **keywords))
    return bcs

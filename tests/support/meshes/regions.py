"""Meshes of several regions that the tests share, not yet cut."""

from functools import cache

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

import pefem_dolfinx as pefem
from pefem_dolfinx import geometry
from tests.support.meshes.domains import exterior, meshed, with_shape

MATRIX, INCLUSION = 1, 2
WALL, INTERFACE = 1, 2
RADIUS = 0.5


def build_inclusion(dim):
    """A disk or ball in the box [-1, 1]^dim."""

    def build(occ):
        if dim == 2:
            box, core = occ.addRectangle(-1, -1, 0, 2, 2), occ.addDisk(0, 0, 0, RADIUS, RADIUS)
        else:
            box, core = occ.addBox(-1, -1, -1, 2, 2, 2), occ.addSphere(0, 0, 0, RADIUS)
        both, (_, inner) = occ.fragment([(dim, box)], [(dim, core)])

        def groups(model):
            def faces(entities):
                return [tag for _, tag in model.getBoundary(entities, oriented=False)]

            model.addPhysicalGroup(dim, [e[1] for e in both if e not in inner], MATRIX, "matrix")
            model.addPhysicalGroup(dim, [inner[0][1]], INCLUSION, "inclusion")
            model.addPhysicalGroup(dim - 1, faces(both), WALL, "wall")
            model.addPhysicalGroup(dim - 1, faces(inner), INTERFACE, "interface")

        return groups

    return build


def round_shape(dim, radius):
    return geometry.Circle((0, 0), radius) if dim == 2 else geometry.Sphere((0, 0, 0), radius)


@cache
def inclusion(dim, h, alone=False):
    """With the shape given by tag."""
    return with_shape(
        meshed(build_inclusion(dim), h, MPI.COMM_SELF if alone else None),
        {INTERFACE: round_shape(dim, RADIUS)},
    )


def split(data):
    return pefem.split_regions(data.boundary, data.cell_tags)


@cache
def split_inclusion(dim, h):
    return split(inclusion(dim, h))


def plainly_cut(data):
    """Cut along all interfaces, but with all faces taken as flat, as plain elements have them."""
    msh = data.mesh
    facets = np.union1d(exterior(msh), np.asarray(data.between())).astype(np.int32)
    flat = pefem.TrueBoundary(msh, {1: None}, mesh.meshtags(msh, msh.topology.dim - 1, facets, 1))
    return pefem.split_regions(flat, data.cell_tags, cut="all")

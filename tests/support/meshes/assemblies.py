"""Parts of several regions, their volumes by OpenCASCADE, and checks of a cut mesh."""

from functools import cache

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.spatial import KDTree

import pefem_dolfinx as pefem
from pefem_dolfinx._boundary.true_boundary import unpack
from pefem_dolfinx._support import simplex
from tests.support.meshes import domains
from tests.support.meshes.domains import COMM


def glued(occ):
    parts = occ.getEntities(3) or occ.getEntities(2)
    occ.fragment(parts[:1], parts[1:])


def cable(occ):
    """A round wire and an oval one in a sheath, and a third that the sheath's rim cuts off."""
    sheath = occ.addDisk(0, 0, 0, 1, 1)
    occ.addDisk(-0.45, 0, 0, 0.3, 0.3)
    occ.addDisk(0.2, 0.45, 0, 0.35, 0.25)
    occ.intersect([(2, occ.addDisk(0.7, -0.6, 0, 0.5, 0.5))], [(2, sheath)], removeTool=False)
    glued(occ)


def sectors(occ):
    """A disk in a square, both crossed by two lines: junctions of four, and short arcs."""
    for x, y, dx, dy in [(-1, -1, 1.1, 1.47), (0.1, -1, 0.9, 1.47), (-1, 0.47, 2, 0.53)]:
        occ.addRectangle(x, y, 0, dx, dy)
    occ.addDisk(0, 0, 0, 0.5, 0.5)
    glued(occ)


def strand(occ):
    """Two wires that touch each other and the sheath."""
    for x, radius in [(0, 1), (0.5, 0.5), (-0.25, 0.25)]:
        occ.addDisk(x, 0, 0, radius, radius)
    glued(occ)


def coated(occ):
    """A fibre with a coating of a fiftieth of its radius."""
    occ.addRectangle(-1, -1, 0, 2, 2)
    occ.addDisk(0, 0, 0, 0.5, 0.5)
    occ.addDisk(0, 0, 0, 0.51, 0.51)
    glued(occ)


def loose_rod(occ):
    """Four solids that touch: a core in a tube, both cut by an oblique plane."""
    core, tube = (occ.addCylinder(0, 0, 0, 0, 0, 1.2, radius) for radius in (0.45, 0.9))
    occ.cut([(3, tube)], [(3, core)], removeTool=False)
    knife, both = occ.addBox(-5, -5, 0.6, 10, 10, 5), [(3, core), (3, tube)]
    occ.rotate([(3, knife)], 0, 0, 0.6, 0, 1, 0, -0.25)
    for solid in both:
        occ.intersect(occ.copy([solid]), occ.copy([(3, knife)]))
    occ.cut(both, [(3, knife)])


def rod(occ):
    loose_rod(occ)
    glued(occ)


def can(occ):
    """A box with two cavities, of which one is filled."""
    box = occ.addBox(-1, -1, -1, 2, 2, 2)
    occ.cut([(3, box)], [(3, occ.addBox(-0.8, -0.8, -0.8, 0.5, 0.5, 0.5))])
    occ.addCylinder(0, 0, 0, 0, 0, 0.5, 0.5)
    glued(occ)


def wire(occ):
    """A wire that touches its sheath along a line."""
    occ.addCylinder(0, 0, 0, 0, 0, 0.6, 1)
    occ.addCylinder(0.5, 0, 0, 0, 0, 0.6, 0.5)
    glued(occ)


EGG = 0.7, 0.6, 0.5


def egg(occ):
    """An eighth of an ellipsoid, in the corner of a cube."""
    ball, cube = (
        occ.addSphere(0, 0, 0, 1, -1, 0, np.pi / 2, np.pi / 2),
        occ.addBox(0, 0, 0, *[1] * 3),
    )
    occ.dilate([(3, ball)], 0, 0, 0, *EGG)
    occ.fragment([(3, cube)], [(3, ball)])


def grouped(build):
    """With physical groups that leave out the interior faces, so that no file has them."""

    def groups(model):
        dim = model.getDimension()
        parts = model.getEntities(dim)
        for _, tag in parts:
            model.addPhysicalGroup(dim, [tag], tag)
        for _, tag in model.getBoundary(parts, oriented=False):
            model.addPhysicalGroup(dim - 1, [tag], tag)

    return lambda occ: build(occ) or groups


@cache
def masses(build):
    """The volumes of the parts, sorted."""
    with domains.gmsh_model(build, None) as model:
        return sorted(model.occ.getMass(*part) for part in model.getEntities(model.getDimension()))


def tags_in(tags):
    return sorted(set().union(*COMM.allgather(tags.values.tolist())))


def volumes(data):
    """The true volumes of the regions, sorted. One form serves all."""
    tags, found = data.cell_tags, []
    inside = fem.Function(fem.functionspace(data.mesh, ("DG", 0)))
    for tag in tags_in(tags):
        inside.x.array[:] = 0
        inside.x.array[inside.function_space.dofmap.list[tags.find(tag), 0]] = 1
        inside.x.scatter_forward()
        found.append(pefem.integrate(inside * ufl.dx, data.boundary))
    return sorted(found)


def leak(data):
    """The largest difference of η between facets that share a point: twins, or neighbours."""
    eta = unpack(data.boundary).eta
    s, everywhere = simplex.lattice(eta.facets.tdim - 1, 12), np.arange(len(eta.facets))
    s = s[(simplex.barycentric(s).min(1) < 1e-12) | np.isclose(s, s.mean()).all(1)]  # rim, centre
    xi, points = (
        np.hstack(COMM.allgather(x.reshape(len(x), -1))).T
        for x in (eta.facets.xi(everywhere, s), eta.at(everywhere, s, watertight=True)[0])
    )
    i, j = KDTree(xi).query_pairs(1e-12, output_type="ndarray").T
    return np.abs(points[i] - points[j]).max()


def count(msh, dim):
    msh.topology.create_entities(dim)
    return msh.topology.index_map(dim).size_global


def by_midpoint(msh, region):
    """Cell tags from a function of the midpoints ``(3, cells)``."""
    tdim = msh.topology.dim
    cells = np.arange(msh.topology.index_map(tdim).size_local, dtype=np.int32)
    values = region(mesh.compute_midpoints(msh, tdim, cells).T)
    return mesh.meshtags(msh, tdim, cells, np.asarray(values).astype(np.int32))


def points_of(data, tag):
    """The vertices ``(n, 3)`` of all ranks' facets with a tag."""
    tags = data.facet_tags
    nodes = mesh.entities_to_geometry(data.mesh, tags.dim, tags.find(tag))
    return np.vstack(COMM.allgather(data.mesh.geometry.x[nodes.ravel()]))

"""Unit cells and sectors, and a check that their faces are alike."""

from itertools import product

import numpy as np
from dolfinx import mesh
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from pefem_dolfinx._boundary.true_boundary import unpack
from tests.support.meshes.assemblies import glued


def shift(*vector):
    motion = np.eye(4)
    motion[: len(vector), 3] = vector
    return motion


def turn(angle, axis=(0, 0, 1), through=(0, 0, 0)):
    motion = np.eye(4)
    motion[:3, :3] = Rotation.from_rotvec(angle * np.array(axis) / np.linalg.norm(axis)).as_matrix()
    return shift(*through) @ motion @ shift(*-np.array(through))


def box_motions(dim):
    return [shift(*row) for row in np.eye(dim)]


def crossed(dim, centre, radius, *, void=False):
    """A unit box with a round inclusion or void, and the pieces of it that come in again."""

    def build(occ):
        box = (
            (2, occ.addRectangle(0, 0, 0, 1, 1)) if dim == 2 else (3, occ.addBox(0, 0, 0, 1, 1, 1))
        )
        balls = []
        for x in np.add(centre, list(product((-1, 0, 1), repeat=dim))):
            if np.linalg.norm(x - np.clip(x, 0, 1)) < radius:
                ball = occ.addDisk(*x, 0, radius, radius) if dim == 2 else occ.addSphere(*x, radius)
                balls.append((dim, ball))
        if void:
            occ.cut([box], balls)
            return
        for ball in balls:
            occ.intersect([ball], [box], removeTool=False)
        glued(occ)

    return build


def wavy(dim):
    """A cell whose left and right sides are the same spline, drawn in opposite directions."""

    def build(occ):
        heights = np.linspace(0, 1, 5)
        left, right = (
            [
                occ.addPoint(x + bulge, y, 0)
                for bulge, y in zip([0, 0.1, 0, -0.15, 0], heights, strict=True)
            ]
            for x in (0, 1)
        )
        curves = [occ.addLine(left[0], right[0]), occ.addBSpline(right)]
        curves += [occ.addLine(right[-1], left[-1]), occ.addBSpline(left[::-1])]
        face = occ.addPlaneSurface([occ.addCurveLoop(curves)])
        if dim == 3:
            occ.extrude([(2, face)], 0, 0, 0.5)
        occ.remove([(0, point) for point in left[1:-1] + right[1:-1]])

    return build


def mismatch(data, motion):
    """Return the area that a motion pairs, and the largest misfits of its vertices and of η.

    The area is that of the straight facets, in the mesh before any move.
    """
    record = unpack(data.boundary)
    eta = record.eta.unmoved
    facets = eta.facets
    gdim = facets.tdim
    outer = np.flatnonzero(facets.side == 0)
    s = np.array([[0.2], [0.8]]) if gdim == 2 else np.array([[0.1, 0.1], [0.8, 0.1], [0.1, 0.8]])
    mine = [x.transpose(1, 2, 0) for x in (facets.vertices[:, outer], eta.at(outer, s)[0])]
    mine.append(facets.jacobian[outer] / (gdim - 1))
    *points, areas = (np.concatenate(data.mesh.comm.allgather(rows)) for rows in mine)
    images = [x @ motion[:gdim, :gdim].T + motion[:gdim, 3] for x in points]
    distance, twin = KDTree(points[0].mean(1)).query(images[0].mean(1))
    paired = distance < 1e-6 * areas.sum() ** (1 / (gdim - 1))
    misfits = [
        np.linalg.norm(image[paired, :, None] - x[twin[paired], None], axis=-1)
        .min(2)
        .max(initial=0)
        for image, x in zip(images, points, strict=True)
    ]
    return areas[paired].sum(), *misfits


def edges_near(data, point, radius):
    tdim = data.mesh.topology.dim
    cells = np.arange(data.mesh.topology.index_map(tdim).size_local, dtype=np.int32)
    x = mesh.compute_midpoints(data.mesh, tdim, cells)[:, :tdim]
    near = cells[np.linalg.norm(x - point[:tdim], axis=1) < radius]
    data.mesh.topology.create_connectivity(tdim, 1)
    return mesh.compute_incident_entities(data.mesh.topology, near, tdim, 1)


def assert_alike(data, motions, areas, rel=1e-12):
    """Each motion pairs facets of the given area, and their vertices and η agree."""
    for motion, expected in zip(motions, areas, strict=True):
        area, of_vertices, of_eta = mismatch(data, motion)
        assert abs(area - expected) <= rel * expected
        assert of_vertices < 1e-12 and of_eta < 1e-11

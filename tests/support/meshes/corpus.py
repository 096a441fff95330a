"""CAD parts with the features that trouble a projection."""

import numpy as np

from tests.support.meshes import domains


def fillet(occ):
    box = occ.addBox(0, 0, 0, 1.6, 1.2, 1)
    occ.fillet([box], [tag for _, tag in occ.getEntities(1)], [0.35])


def cone(occ):
    occ.addCone(0, 0, 0, 0, 0, 1.5, 1, 0)


def loft(occ):
    sections = [(0, 0, 1, 0.7), (0.2, 0.8, 0.7, 0.6), (0, 1.6, 0.9, 0.5)]
    occ.addThruSections(
        [occ.addCurveLoop([occ.addEllipse(x, 0, z, a, b)]) for x, z, a, b in sections]
    )


def pipe(occ):
    points = [(0, 0, 0), (0, 0.05, 0.8), (0.5, 0.2, 1.6), (1.3, 0.1, 2.0)]
    path = occ.addWire([occ.addSpline([occ.addPoint(*p) for p in points])])
    section = occ.addDisk(0, 0, 0, 0.35, 0.35)
    occ.addPipe([(2, section)], path)
    occ.remove([(2, section)])


def crossing_holes(occ):
    holes = occ.addCylinder(-2, 0, 0, 4, 0, 0, 0.5), occ.addCylinder(0, -2, 0.1, 0, 4, 0, 0.3)
    occ.cut([(3, occ.addBox(-1, -1, -1, 2, 2, 2))], [(3, hole) for hole in holes])


def thin_shell(occ, wall=0.05):
    occ.cut(
        [(3, occ.addCylinder(0, 0, 0, 0, 0, 1, 1))],
        [(3, occ.addCylinder(0, 0, 0, 0, 0, 1, 1 - wall))],
    )


def assembly(occ):
    """Two solids that touch and share no face."""
    occ.addCylinder(0, 0, 0, 0, 0, 0.6, 1)
    occ.addCylinder(0.2, 0, 0.6, 0, 0, 0.8, 0.5)


def ellipsoid(occ):
    """A B-spline surface with a seam and two poles."""
    occ.dilate([(3, occ.addSphere(0, 0, 0, 1))], 0, 0, 0, 1, 0.8, 0.65)


def spline(occ):
    points = [
        occ.addPoint(x, y, 0) for x, y in domains.around(9, lambda t: 1 + 0.2 * np.sin(2 * t + 1)).T
    ]
    occ.addPlaneSurface([occ.addCurveLoop([occ.addSpline([*points, points[0]])])])


PARTS = [fillet, cone, loft, pipe, crossing_holes, thin_shell, assembly, ellipsoid, spline]

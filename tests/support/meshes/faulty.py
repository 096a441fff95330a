"""Small CAD parts, each with one kind of fault that real files have."""

import re

import numpy as np

from tests.support.meshes import domains


def hollow_ball(occ):
    """The facets of the two sides cross, since the wall is thinner than their gaps."""
    inner = [(3, occ.addSphere(0, 0, 0, 0.985))]
    occ.rotate(inner, 0, 0, 0, 1, 2, 0, 1.0)
    occ.cut([(3, occ.addSphere(0, 0, 0, 1))], inner)


hollow_ball.volume = 4 * np.pi / 3 * (1 - 0.985**3)


def ball_with_rings(occ):
    """gmsh cannot make sense of the edges that wind around the sphere."""
    groove, bead = ([(3, occ.addTorus(0, 0, 0, 1, 0.15))] for _ in range(2))
    occ.rotate(groove, 0, 0, 0, 1, 0, 0, np.pi / 2)
    occ.translate(groove, 0.98, 0, 0)
    occ.translate(bead, 1, 0, 0)
    occ.fuse(occ.cut([(3, occ.addSphere(0, 0, 0, 1))], groove)[0], bead)


def bore_touching_the_sides(occ):
    """It is tangent to four flat faces, which have no edge there."""
    occ.cut([(3, occ.addBox(-1, -1, -1, 2, 2, 2))], [(3, occ.addCylinder(0, 0, -0.5, 0, 0, 3, 1))])


bore_touching_the_sides.volume = 8 - 1.5 * np.pi


def wrong_side_of_a_sphere(occ):
    """Half a ball of two faces, one of which is the rest of the sphere and not its quarter."""

    def lune(start, angle):
        solid = occ.addSphere(0, 0, 0, 1, angle3=angle)
        occ.rotate([(3, solid)], 0, 0, 0, 0, 0, 1, start)
        faces = sorted(occ.getSurfaceLoops(solid)[1][0], key=lambda face: occ.getMass(2, face))
        occ.remove([(3, solid)])
        return faces

    # The spherical face is the largest of each, and the others are half disks.
    quarter, rest, half = lune(0, np.pi / 2), lune(np.pi, 1.5 * np.pi), lune(0, np.pi)
    shell = occ.addSurfaceLoop([quarter[-1], rest[-1], *half[:-1]], sewing=True)
    occ.addVolume([shell])
    for dim in (2, 1, 0):
        occ.remove(occ.getEntities(dim))  # those that the solid does not use


wrong_side_of_a_sphere.volume = 2 * np.pi / 3


def touching_itself(occ):
    """A ring whose two ends meet along a line, each with an edge of its own."""
    outline = [(0, 0), (1, 0.4), (1, -1), (-1, -1), (-1, 0.4), (1e-7, 0), (-1.5, 1), (-1.5, -1.5)]
    outline += [(1.5, -1.5), (1.5, 1)]
    points = [occ.addPoint(x, y, 0) for x, y in outline]
    lines = [occ.addLine(a, b) for a, b in zip(points, np.roll(points, -1), strict=True)]
    occ.extrude([(2, occ.addPlaneSurface([occ.addCurveLoop(lines)]))], 0, 0, 1)
    occ.rotate(occ.getEntities(3), 0, 0, 0, 1, 2, 3, 0.7)


touching_itself.volume = 6.0 - 2.4


def rounded_plug(occ):
    plug = occ.addCylinder(0, 0, 0, 0, 0, 1, 1)
    occ.fillet(
        [plug], [t for _, t in occ.getEntities(1) if occ.getCenterOfMass(1, t)[2] > 0.9], [0.2]
    )


rounded_plug.volume = np.pi * (0.8 + 0.2 * 0.8**2 + 2 * 0.2**3 / 3) + np.pi**2 * 0.2**2 * 0.8 / 2


def with_a_tolerance(path, miss):
    """A STEP file of ``rounded_plug`` whose fillet misses its edges and its tangent neighbours."""
    domains.saved(rounded_plug, path)
    if domains.COMM.rank == 0:
        radius = r"(TOROIDAL_SURFACE\('',#\d+,0\.8,)0\.2\)"
        text, count = re.subn(radius, rf"\g<1>{0.2 - miss})", path.read_text())
        assert count == 1
        path.write_text(text)
    domains.COMM.barrier()
    return path


def beaded_plate(occ):
    """With cells that ignore curvature, facets stand square on the bead."""
    bead = occ.addCylinder(-0.6, 0, 0, 1.2, 0, 0, 0.02)
    occ.fuse([(3, occ.addBox(-1, -1, -0.5, 2, 2, 0.5))], [(3, bead)])


beaded_plate.volume = 2 + 0.6 * np.pi * 0.02**2


def nicked_coin(occ):
    """The short edges of the nick give a few flat cells, with wide gaps."""
    nick = occ.addBox(-1.9999, -0.5, 0.327, 1, 1, 1)
    occ.cut([(3, occ.addCylinder(0, 0, 0, 0, 0, 0.33, 1))], [(3, nick)])


def slender_frame(occ):
    """Sheet metal, whose cells are a hundred times as long as it is thick."""
    section = occ.addBox(0, 0, 0, 20, 1, 1), occ.addBox(-1, 0.01, 0.01, 22, 2, 2)
    occ.cut([(3, section[0])], [(3, section[1])])


def finely_rounded_block(occ):
    box = occ.addBox(0, 0, 0, 1, 1, 0.25)
    along_x = [t for _, t in occ.getEntities(1) if np.isclose(occ.getCenterOfMass(1, t)[0], 0.5)]
    occ.fillet([box], along_x, [0.0075])


finely_rounded_block.volume = 0.25 - (4 - np.pi) * 0.0075**2


def long_needle(occ):
    occ.addCylinder(0, 0, 0, 0, 0, 1000, 0.01)

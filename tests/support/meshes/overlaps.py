"""Overlapping bodies within the first of them. A region's tag has a bit for each that covers it."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from pefem_dolfinx import geometry
from tests.support.meshes.domains import meshed, with_shape


class Body(NamedTuple):
    add: Callable  # to a model of OpenCASCADE
    level: Callable  # negative inside, at points (3, n)
    shape: object = None


def ball(centre, r):
    c, dim = np.pad(centre, (0, 3 - len(centre))), len(centre)
    return Body(
        lambda occ: occ.addDisk(*c, r, r) if dim == 2 else occ.addSphere(*c, r),
        lambda x: np.linalg.norm(x.T - c, axis=1) - r,
        geometry.Circle(centre, r) if dim == 2 else geometry.Sphere(centre, r),
    )


def box(dim):
    return Body(
        lambda occ: (
            occ.addRectangle(-1, -1, 0, 2, 2) if dim == 2 else occ.addBox(-1, -1, -1, 2, 2, 2)
        ),
        lambda x: np.abs(x).max(0) - 1,
    )


def can():
    return Body(
        lambda occ: occ.addCylinder(0, 0, -1, 0, 0, 2, 1),
        lambda x: np.maximum(np.hypot(x[0], x[1]), np.abs(x[2])) - 1,
        geometry.Cylinder((0, 0, 0), (0, 0, 1), 1),
    )


def half_space(dim, start, angle, axis=(0, 0, 1)):
    """x > start, turned about an axis that is at right angles to x."""

    def add(occ):
        tag = (
            occ.addRectangle(start, -4, 0, 8, 8) if dim == 2 else occ.addBox(start, -4, -4, 8, 8, 8)
        )
        occ.rotate([(dim, tag)], 0, 0, 0, *axis, angle)
        return tag

    n = np.cos(angle) * np.eye(3)[0] + np.sin(angle) * np.cross(axis, np.eye(3)[0])
    return Body(add, lambda x: start - n @ x)


CASES = {
    "lenses": (
        2,
        0.3,
        [ball((0, 0), 1), ball((-0.3, 0), 0.45), ball((0.2, 0.1), 0.4), ball((0.6, -0.8), 0.45)],
    ),
    "chord": (2, 0.3, [ball((0, 0), 1), ball((0.3, 0), 0.5), half_space(2, 0.55, 0.3)]),
    "coating": (2, 0.27, [box(2), ball((0, 0), 0.51), ball((0, 0), 0.5)]),
    "bubbles": (3, 0.4, [box(3), ball((0.1, 0, 0.7), 0.65), ball((0, 0.1, -0.1), 0.6)]),
    "slanted": (3, 0.5, [can(), half_space(3, 0.1, 1.1, (0, 1, 0))]),
    "lengthwise": (3, 0.5, [can(), half_space(3, 0.6, 0.3)]),
}


def region_at(name, x):
    """The tag at points (3, n). It is even outside the domain."""
    return sum(2**i * (body.level(x) < 0) for i, body in enumerate(CASES[name][2]))


@cache
def whole(name):
    """The mesh before the cut. A curved facet's tag is the number of its body, from 1."""
    dim, h, bodies = CASES[name]

    def build(occ):
        given = [(dim, body.add(occ)) for body in bodies]
        pieces, of_body = occ.fragment(given[:1], given[1:])
        occ.remove([piece for piece in pieces if piece not in of_body[0]], recursive=True)

        def centre(model, face):
            return model.getValue(
                dim - 1, face, np.mean(model.getParametrizationBounds(dim - 1, face), 0)
            )

        def groups(model):
            tags = {
                p[1]: sum(2**i * (p in own) for i, own in enumerate(of_body)) for p in of_body[0]
            }
            for tag in set(tags.values()):
                model.addPhysicalGroup(dim, [p for p in tags if tags[p] == tag], tag)
            faces = [f for _, f in model.getEntities(dim - 1)]
            curved = [f for f in faces if model.getType(dim - 1, f) not in ("Line", "Plane")]
            for i, body in enumerate(bodies):
                on = [f for f in curved if abs(body.level(centre(model, f)[:, None])[0]) < 1e-9]
                if on and body.shape:
                    model.addPhysicalGroup(dim - 1, on, i + 1)

        return groups

    shapes = {i + 1: body.shape for i, body in enumerate(bodies) if body.shape}
    return with_shape(meshed(build, h), shapes)

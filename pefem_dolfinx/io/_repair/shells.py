"""Sew loose faces, as found in IGES files, into solids.

Sewing all faces at once fails where solids touch, and keeps only one shell where they do not. But a
file lists its faces shell by shell, so each consecutive run of faces that forms a closed shell is
sewn separately.
"""

import tempfile
from pathlib import Path

import numpy as np

from ..._support.arrays import Array, components
from .._gmsh.extents import sides_of
from .._gmsh.session import Gmsh, Model

# The sewing tolerances, tried in turn. The circles of an IGES file can need the second.
_GAPS = (1e-6, 1e-5)
_SAME = 1e-5  # two curves are one edge if they agree within this fraction of the model's size

Entities = list[tuple[int, int]]


def sew(gmsh: Gmsh) -> bool:
    """Sew the model's faces into solids. Return True if every shell could be sewn.

    A shell that lies inside the preceding solid becomes a cavity of that solid.
    """
    model = gmsh.model
    shells = _shells(gmsh.model)
    if len(shells) < 2:
        return _sew_all(model)
    with tempfile.TemporaryDirectory() as folder:
        paths = [str(Path(folder) / f"{i}.brep") for i in range(len(shells))]
        if not _sew_apart(gmsh, shells, paths):
            return False
        solid: Entities = []
        for path in paths:
            filled = [entity for entity in model.occ.importShapes(path) if entity[0] == 3]
            is_cavity = solid and _contains(model, solid, filled)
            solid = model.occ.cut(solid, filled)[0] if is_cavity else filled
    model.occ.synchronize()
    return True


def _sew_all(model: Model) -> bool:
    """Sew all faces of the model at once. Return True if that gives a solid."""
    for tolerance in _GAPS:
        model.occ.healShapes([], tolerance, True, False, False, True, True)
        model.occ.synchronize()
        if model.getEntities(3):
            return True
    return False


def _sew_apart(gmsh: Gmsh, shells: list[Entities], paths: list[str]) -> bool:
    """Sew each shell into a solid, save it to its path, and clear the model.

    The files are needed because gmsh can only sew a whole model. Returns True on success.
    """
    model = gmsh.model
    gmsh.option.setNumber("Geometry.OCCExportOnlyVisible", 1)
    model.setVisibility(model.getEntities(), 0)
    for faces, path in zip(shells, paths, strict=True):
        model.setVisibility(faces, 1)
        gmsh.write(path)
        model.setVisibility(faces, 0)
    gmsh.option.setNumber("Geometry.OCCExportOnlyVisible", 0)
    for path in paths:
        gmsh.clear()
        gmsh.merge(path)
        if not _sew_all(model):
            return False
        gmsh.write(path)
    gmsh.clear()
    return True


def _shells(model: Model) -> list[Entities]:
    """Split the faces into consecutive runs that are closed: each edge occurs twice in a run.

    The result is empty if the last run stays open.
    """
    faces = model.getEntities(2)
    tolerance = _SAME * sides_of(model).max()
    rims = [_rim(model, face, tolerance) for face in faces]
    edges = _edges(model, [curve for rim in rims for curve in rim], tolerance)
    shells: list[Entities] = [[]]
    open_edges: set[int] = set()
    for face, of_face in zip(faces, np.split(edges, np.cumsum([*map(len, rims)])), strict=False):
        shells[-1].append(face)
        for edge in of_face.tolist():
            open_edges ^= {edge}
        if not open_edges:
            shells.append([])
    return [] if open_edges else shells[:-1]


def _rim(model: Model, face: tuple[int, int], tolerance: float) -> list[int]:
    """Return the curves around a face, without its poles. A seam occurs twice or not at all."""
    curves = [abs(tag) for _, tag in model.getBoundary([face], True, False)]
    return [curve for curve in curves if model.occ.getMass(1, curve) > tolerance]


def _edges(model: Model, curves: list[int], tolerance: float) -> Array:
    """Return an edge index for each curve. Curves with equal centre and length share an index."""
    from scipy.spatial import KDTree  # slow to import

    marks = [[*model.occ.getCenterOfMass(1, tag), model.occ.getMass(1, tag)] for tag in curves]
    pairs = KDTree(np.reshape(marks, (-1, 4))).query_pairs(tolerance, output_type="ndarray")
    return components(pairs.T, len(curves))


def _contains(model: Model, outer: Entities, inner: Entities) -> bool:
    """Return whether the solid ``inner`` lies within the solid ``outer``."""
    occ = model.occ
    (low, high), (inner_low, inner_high) = (
        np.reshape(occ.getBoundingBox(*solid[0]), (2, 3)) for solid in (outer, inner)
    )
    if (inner_low <= low).any() or (inner_high >= high).any():
        return False
    common = occ.intersect(occ.copy(outer), occ.copy(inner))[0]
    volume = sum(occ.getMass(*part) for part in common)
    occ.remove(common, True)
    return volume > 0.999 * occ.getMass(*inner[0])


def share_faces(model: Model, dim: int) -> None:
    """Make parts that touch share their faces, so that they share their mesh there.

    Parts that overlap are cut into pieces, which keep their names. A piece of several parts gets
    the name of the one with the least volume, such as an inclusion in a block without a cavity.
    """
    parts = model.getEntities(dim)
    if len(parts) < 2:
        return
    names = [model.getEntityName(*part) for part in parts]
    pieces = model.occ.fragment(parts[:1], parts[1:])[1]
    model.occ.synchronize()
    named = list(zip(names, pieces, strict=True))
    if any(len(own) > 1 for own in pieces):
        named.sort(key=lambda part: -sum(abs(model.occ.getMass(*piece)) for piece in part[1]))
    for name, own in named:
        for piece in own:
            model.setEntityName(*piece, name)

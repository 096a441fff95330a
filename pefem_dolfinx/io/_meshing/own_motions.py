"""Read the motions between the faces that a gmsh model itself declares periodic."""

import re
from mmap import ACCESS_READ, mmap
from pathlib import Path

import numpy as np

from ..._boundary.alike.matrices import as_matrix, is_rigid, rescaled, without_repeats
from ..._support.arrays import Array
from ..._support.motions import fitted_motion
from .._gmsh.files import FilePath, clean_copy
from .._gmsh.session import Gmsh, GmshError, Model, gmsh_session
from .meshing import load, scaling_factor

_MAY_BE_PERIODIC = re.compile(rb"\b(?:Periodic|Include)\b|\.geo\"")


def motions_of_model(model: Model, dim: int) -> tuple[Array, ...]:
    """Return the rigid motions between the periodic faces of a meshed 2D or 3D model."""
    tags = [tag for _, tag in model.getEntities(dim - 1)]
    masters = model.mesh.getPeriodic(dim - 1, tags) if tags else []
    found = [_motion(model, dim, t) for t, master in zip(tags, masters, strict=True) if t != master]
    return without_repeats(m for m in found if m is not None and is_rigid(m, dim))


def _motion(model: Model, dim: int, tag: int) -> Array | None:
    """Return the motion from a face's master, which gmsh knows or its nodes show."""
    _, nodes, of_master, affine = model.mesh.getPeriodicNodes(dim - 1, tag)
    if len(affine) == 16:
        return np.reshape(affine, (4, 4))
    if len(nodes) < dim:
        return None
    tags, x, _ = model.mesh.getNodes()
    by_tag = np.zeros((int(tags.max()) + 1, dim))
    by_tag[tags] = np.reshape(x, (-1, 3))[:, :dim]
    return as_matrix(*fitted_motion(by_tag[of_master], by_tag[nodes]))


def motions_of_file(gmsh: Gmsh, path: str, dim: int) -> tuple[Array, ...]:
    """Return the motions of a ``.msh`` file that gmsh has read. This may discard the model.

    By default, gmsh skips the periodic entities of version 2.2. They may not fit the file's cells.
    """
    if (motions := motions_of_model(gmsh.model, dim)) or not _has_periodic_section(path):
        return motions
    try:
        gmsh.clear()
        gmsh.option.setNumber("Mesh.IgnorePeriodicity", 0)
        gmsh.merge(path)
        return motions_of_model(gmsh.model, dim)
    except GmshError:
        return ()


def _has_periodic_section(path: str) -> bool:
    with open(path, "rb") as file, mmap(file.fileno(), 0, access=ACCESS_READ) as content:
        return content.rfind(b"$Periodic") >= 0


def motions_of_script(path: FilePath, scale: float) -> tuple[Array, ...]:
    """Return the motions of a script's ``Periodic`` statements, for a mesh with this ``scale``."""
    label = Path(path).name
    with clean_copy(path, "geo", compounds=False) as copy:
        if not _MAY_BE_PERIODIC.search(Path(copy).read_bytes()):
            return ()
        with gmsh_session(label) as gmsh:
            dim = load(gmsh, copy, "geo", label)
            model = gmsh.model
            curves = [tag for _, tag in model.getEntities(1)]
            if dim == 2 and list(model.mesh.getPeriodic(1, curves)) != curves:
                model.mesh.generate(1)  # gmsh has no motion for `Periodic Curve{1} = {3};`
            factor = scale * scaling_factor(gmsh, label)
            return tuple(rescaled(motion, factor) for motion in motions_of_model(model, dim))

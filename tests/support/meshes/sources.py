"""An assembly by way of each source of a true boundary."""

from dataclasses import replace

import pefem_dolfinx as pefem
from tests.support.meshes import assemblies as parts
from tests.support.meshes import domains
from tests.support.meshes.assemblies import grouped
from tests.support.meshes.domains import COMM

SIZE = {parts.rod: 0.4, parts.wire: 0.3}


def read(source, build, folder, partitioner=None):
    """A part by way of one source. Only "saved faces" has interior facets in its file."""
    h = SIZE.get(build, 0.12)
    if source == "model":
        return domains.meshed(grouped(build), h)
    if source in ("step", "brep", "iges"):
        return pefem.io.read_cad(domains.saved(build, folder / f"part.{source}"), COMM, h=h)
    if source in ("from_mesh", "from_cad"):
        data = domains.meshed(build, h)
        if source == "from_mesh":
            return replace(data, boundary=pefem.TrueBoundary.from_mesh(data.mesh))
        cad = domains.saved(build, folder / "part.brep")
        return replace(data, boundary=pefem.io.boundary_from_cad(data.mesh, cad))
    meshed = build if source == "saved faces" else grouped(build)
    path = domains.saved(meshed, folder / "part.msh", h, order=4 if source == "curved" else 1)
    cad = domains.saved(build, folder / "part.brep") if source == "matched" else None
    return pefem.io.read_from_msh(path, COMM, COMM.size - 1, partitioner=partitioner, cad=cad)

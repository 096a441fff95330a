"""The benchmark problems, and their meshes as plain arrays."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[2]
OUTPUT = ROOT / "output" / "bench"
TOLERANCE = 1e-10


@dataclass(frozen=True)
class Case:
    """``-Δu = f`` with Dirichlet data, ``-Δu + u = f`` with Neumann data, or elasticity."""

    domain: str  # "disk", "ball", "channel", or the path of a STEP file
    h: float
    k: int
    condition: str  # "dirichlet", "neumann", "elasticity", or the name of a workload

    @property
    def dim(self):
        return 2 if self.domain in ("disk", "channel") else 3

    def stem(self, kind):
        OUTPUT.mkdir(parents=True, exist_ok=True)
        return OUTPUT / f"{Path(self.domain).stem}-{self.h:.5g}-{kind}"


def scalar_solution(math, x):
    """The exact solution ``u``, and ``-Δu / u``. ``math`` has cos and exp."""
    u = math.cos(3 * x[0]) * math.cos(3 * x[1])
    return (u, 18) if len(x) == 2 else (u * math.exp(x[2] / 2), 17.75)


def displacement(math, x, length):
    """An exact displacement with ``div u = 0`` and ``-Δu = 2 u / length²``."""
    return [math.cos(x[(i + 1) % 3] / length) * math.cos(x[(i + 2) % 3] / length) for i in range(3)]


def mesh_arrays(case, order):
    """The nodes and cells of gmsh's mesh of a domain of the demos, in gmsh's node order."""
    path = Path(f"{case.stem(order)}.npz")
    if not path.exists():
        import gmsh

        gmsh.initialize()
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.merge(str(ROOT / "demos" / "geometry" / f"{case.domain}.geo"))
        # The channel has graded cells of its own, and h is a factor on them.
        for size in ["Factor"] if case.domain == "channel" else ["Min", "Max"]:
            gmsh.option.setNumber(f"Mesh.MeshSize{size}", case.h)
        gmsh.model.mesh.generate(case.dim)
        gmsh.model.mesh.setOrder(order)
        tags, x, _ = gmsh.model.mesh.getNodes()
        (kind,), (cells,), (nodes,) = gmsh.model.mesh.getElements(case.dim)
        gmsh.finalize()
        x = x.reshape(-1, 3)[np.argsort(tags), : case.dim]
        np.savez(path, x=x, cells=nodes.reshape(len(cells), -1).astype(np.int64) - 1, kind=kind)
    return np.load(path)

"""The workloads' names and sizes, and the peers' best settings for each."""

from dataclasses import dataclass

SCALAR, VECTOR = 0.09, 0.138  # cell sizes for 100,000 to 150,000 dofs


@dataclass(frozen=True)
class Workload:
    title: str
    h: float
    release_h: float  # the cell size for the comparison with another commit

    @property
    def warm_up_h(self):
        """Coarse, but still beyond the size up to which our default is LU."""
        return 2.2 * self.h


WORKLOADS = {
    "poisson": Workload("Poisson", SCALAR, SCALAR),
    "coefficient": Workload("a variable coefficient", SCALAR, SCALAR),
    "convection": Workload("strong convection", SCALAR, SCALAR),
    "elasticity": Workload("elasticity", VECTOR, VECTOR),
    "incompressible": Workload("elasticity, ν = 0.499", VECTOR, VECTOR),
    "stokes": Workload("Stokes, a mixed element", VECTOR, VECTOR),
    "stokes_blocks": Workload("Stokes, block forms", VECTOR, VECTOR),
    "neo_hooke": Workload("neo-Hooke", VECTOR, 0.2),
    "heat": Workload("heat, 50 steps", SCALAR, 0.118),
    "modes": Workload("six elastic modes", VECTOR, 0.175),
}
